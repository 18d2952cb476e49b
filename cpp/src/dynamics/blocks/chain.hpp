// Linear least squares for multiple shooting, in time linear in the number of segments.
#pragma once

#include <cstddef>

#include "nlident/execution.hpp"

namespace nlident {

// The rows [J r], row-major, for the unknowns [parameters, each segment's first state].
struct Chain {
  std::size_t segments = 0;
  std::size_t states = 0;
  std::size_t parameters = 0;
  // 2 * states rows for each segment, over [its state, the next one's, parameters, r]. The last
  // segment has no next one, and must have zeros there.
  const double* own = nullptr;
  std::size_t shared_rows = 0;
  const double* shared = nullptr;  // over [parameters, r]
};

// Writes the d that minimises |J d + r|^2 + |damping * d|^2, for positive damping, and returns
// |damping * d|^2 + |J d|^2. Unless null, `transitions` gets `states` rows for each segment: the
// derivative of its best state with respect to [the state of the one before, parameters].
double solve(const Chain& chain, const double* damping, double* step, double* transitions = nullptr,
             const Execution& execution = {});

}  // namespace nlident
