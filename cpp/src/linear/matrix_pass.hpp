#pragma once

#include <vector>

#include "nlident/execution.hpp"
#include "nlident/matrix.hpp"
#include "runtime/shards.hpp"

namespace nlident {

// All the work of one MBLS iteration that is proportional to the rows, in one pass over them.
class MatrixPass {
 public:
  MatrixPass(const Matrix& matrix, const Execution& execution);

  struct Sums {
    std::vector<double> z;  // A'v
    double vv, vr, rr;
  };

  // r -= along * v, and then v = A u - keep * v.
  Sums operator()(const double* u, double along, double keep, double* v, double* r) const;

  // The entries that one pass reads; for MatrixProducts, a guess.
  size_t entries() const { return entries_; }

 private:
  const Matrix& matrix_;
  const Execution& execution_;
  const size_t entries_;
  const RowShards shards_;
};

}  // namespace nlident
