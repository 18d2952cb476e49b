// Gradients by the adjoint recursion, at a price that does not grow with the parameter count.
#pragma once

#include "nlident/execution.hpp"
#include "nlident/problem.hpp"

namespace nlident {

struct Gradient {
  double* parameters = nullptr;
  double* initial_states = nullptr;  // a row for each experiment
};

// Returns the cost and writes its gradient J'r, which is NaN if the cost is not finite. If
// `cotangent` (shaped as the residuals) is not null, it takes the place of r in the gradient.
double gradient(const nlident_model& model, Problem& problem, const Point& point,
                const double* cotangent, const Gradient& result, const Execution& execution = {});

}  // namespace nlident
