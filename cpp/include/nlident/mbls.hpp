// Modified bidiagonalization least squares, with one pass over the matrix an iteration.
#pragma once

#include "nlident/execution.hpp"
#include "nlident/matrix.hpp"

namespace nlident {

struct MblsOptions {
  double damp = 0;
  double tolerance = 1e-16;  // on |A'r| / (|A| |r|), and on |r| / (|A| |x| + |b|)
  std::size_t max_iterations = 1000;
};

enum class MblsStop { kSolved, kLeastSquares, kIterationLimit, kNotFinite };

// With damping, A and r include the rows of damp * I.
struct MblsReport {
  MblsStop stop = MblsStop::kIterationLimit;
  std::size_t iterations = 0;
  double residual_norm = 0;   // |b - A x|, without the damping
  double backward_error = 0;  // |r|, or if not solved |A'r| / |A|, relative to the data
  double condition = 1;       // a lower bound, over the directions that were explored
};

// Minimises |A x - b|^2 + damp^2 |x|^2, starting from the x given. Of several minimisers it finds
// the one nearest to that start. Throws std::invalid_argument for a malformed sparse matrix.
MblsReport mbls(const Matrix& a, const double* b, double* x, const MblsOptions& options,
                const Execution& execution = {});

}  // namespace nlident
