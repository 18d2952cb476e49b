// Forward sensitivities: the Jacobian J of the residuals r, whole or as a triangular factor.
//
// These kernels reuse the problem's last trajectory if it was computed at the same point. They
// return the cost; if that is not finite, what they wrote means nothing.
#pragma once

#include <vector>

#include "nlident/execution.hpp"
#include "nlident/problem.hpp"

namespace nlident {

// Rows have the columns [these initial states of the row's own experiment, these parameters, r].
struct Columns {
  std::vector<int> states;
  std::vector<int> parameters;

  std::size_t size() const { return states.size() + parameters.size() + 1; }
};

// Reduces [J r] by orthogonal transformations, a tile of rows at a time, without ever holding J.
// `own` gets states.size() rows for each experiment. `shared` gets the square upper triangle that
// remains, over the parameters and r alone. Both are row-major. If `cotangent` is not null, it
// takes the place of r, and goes through the same transformations.
double factor(const nlident_model& model, Problem& problem, const Point& point,
              const Columns& columns, const double* cotangent, double* own, double* shared,
              const Execution& execution = {});

// Residuals e whose outputs each follow e(t) = sum of a(k) e(t + k) + w(t), for k from 1 to
// `order`. Time runs backward here. That leaves each output's a(k) as it is, but not the covariance
// of w between outputs.
struct NoiseModel {
  std::size_t order = 0;
  const double* coefficients = nullptr;  // a row for each output
  const double* root = nullptr;          // a square matrix M; M'M is the covariance of w
  std::size_t tail = 0;                  // samples in which the response to w dies away
  const double* levels = nullptr;        // a factor on each residual's noise, by sample and output
};

// As `factor`, for a matrix whose Gram matrix is the covariance of J'e. It runs on one thread.
double coloured_factor(const nlident_model& model, Problem& problem, const Point& point,
                       const Columns& columns, const NoiseModel& noise, double* own, double* shared,
                       const Execution& execution = {});

// Writes [J r], row-major, with a row for each output of each sample.
double jacobian(const nlident_model& model, Problem& problem, const Point& point,
                const Columns& columns, double* rows, const Execution& execution = {});

}  // namespace nlident
