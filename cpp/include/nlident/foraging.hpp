// E. coli foraging: each member of a swarm tumbles, swims on while that helps, and tracks others.
#pragma once

#include <memory>

#include "nlident/search.hpp"

namespace nlident {

struct ForagingOptions {
  std::size_t population = 20;
  std::size_t swims = 4;

  // Steps follow the swarm's own spread, a member moves only to a better place, and a swarm that
  // has gathered is replaced by a new one.
  bool adaptive = true;
  double tolerance = 1e-8;  // it has gathered when most values are relatively this close
  std::size_t run_evaluations = SIZE_MAX;  // it is replaced after this many in any case
  std::size_t restarts = SIZE_MAX;

  // The published form, if not adaptive.
  std::size_t rounds = 500;
  double step = 0.01;  // in fractions of each bound's width
  double own_weight = 0.2, swarm_weight = 0.2;
};

// Needs finite bounds and a population of at least 4; else throws std::invalid_argument.
std::unique_ptr<Search> foraging(SearchSpace space, const ForagingOptions& options);

}  // namespace nlident
