// The inner loops of linear algebra.
#pragma once

#include "runtime/buffer.hpp"
#include "runtime/dispatch.hpp"

namespace nlident {

// v = A u - keep * v on some rows, and z += A'v over those rows.
struct Pass {
  size_t first_row, end_row, columns;
  const double* u;
  double keep;
  double* v;
  double* z;
};

struct LinearKernels {
  // Reflects a column-major tile of a padded() height into a row-major upper triangle.
  void (*absorb)(double* triangle, size_t columns, double* tile, size_t height);

  double (*dot)(const double* a, const double* b, size_t count);
  void (*add_scaled)(double factor, const double* from, size_t count, double* to);
  // to = factor * from. They may be the same array.
  void (*scale)(double factor, const double* from, size_t count, double* to);
  // to -= the sum of factors[k] * columns[k], over `count` rows from `first`.
  void (*subtract_columns)(const double* const* columns, const double* factors, size_t size,
                           size_t first, size_t count, double* to);
  void (*multiply)(const double* factor, size_t count, double* to);
  void (*rotate)(double cosine, double sine, double* a, double* b, size_t count);
  void (*pass_by_rows)(const Pass& pass, const double* a, size_t stride);
  void (*pass_by_columns)(const Pass& pass, const double* a, size_t stride);
};

NLIDENT_KERNELS(LinearKernels, linear_kernels)

}  // namespace nlident
