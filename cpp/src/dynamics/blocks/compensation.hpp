// The two levels of objective compensation. Neither holds the Jacobian J.
#pragma once

#include <vector>

#include "nlident/sensitivity.hpp"

namespace nlident {

// A vector of unknowns has the chosen parameters, then each experiment's chosen initial states.
// The parameters form consecutive blocks, and each experiment's states are one more.
struct Products {
  std::vector<std::size_t> block_sizes;  // of the parameters
  std::size_t count = 0;
  const double* directions = nullptr;  // `count` vectors v
  double* images = nullptr;            // gets J'J v for each, and then the gradient J'r
  double* grams = nullptr;             // unless null, gets J'J's diagonal blocks, one after another
};

// What the coordinator needs, from one pass. Returns the cost; if that is not finite, what it wrote
// means nothing.
double products(const nlident_model& model, Problem& problem, const Point& point,
                const Columns& columns, const Products& wanted, const Execution& execution = {});

// Minimises, over the step d of one block of parameters within its bounds,
//
//     (the cost on its own samples) + c'd + d'W d / 2,
//
// where the compensation c is the gradient on all other samples at d = 0. W is their J'J if `gram`
// is given, and else the identity.
struct Subproblem {
  Problem* samples = nullptr;  // null: it has none
  const double* initial_states = nullptr;
  std::vector<int> parameters;
  const double* lower = nullptr;
  const double* upper = nullptr;
  const double* gradient = nullptr;  // on all samples
  const double* gram = nullptr;      // on all samples
  double* step = nullptr;
  double* hessian = nullptr;  // gets its own J'J plus W
};

struct SubproblemOptions {
  int substeps = 1;
  int iterations = 50;
  double tolerance = 1e-24;  // on the promised decrease, relative to the first
};

// Solves them independently, by Gauss-Newton steps that are halved until they help.
void solve(const nlident_model& model, const double* parameters,
           const std::vector<Subproblem>& subproblems, const SubproblemOptions& options = {},
           const Execution& execution = {});

}  // namespace nlident
