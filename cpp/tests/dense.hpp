// Textbook algebra for the tests to compare with. It calls no kernel.
#pragma once

#include "check.hpp"

namespace nlident::tests {

// Uniform in (-1, 1), and the same on every platform.
Values noise(size_t count, unsigned seed);

double dot(const Values& a, const Values& b);

// Row-major.
struct Dense {
  Dense(size_t row_count, size_t column_count, Values entries = {});

  double& operator()(size_t i, size_t j) { return values[i * columns + j]; }
  double operator()(size_t i, size_t j) const { return values[i * columns + j]; }
  Values column(size_t j) const;
  Dense block(size_t first_row, size_t first_column, size_t height, size_t width) const;
  Dense transposed() const;
  Dense gram() const;  // A'A
  Values times(const Values& x) const;
  bool is_upper_triangular() const;

  size_t rows, columns;
  Values values;
};

// Solves a x = b, for a positive definite matrix.
Values solve_dense(Dense a, Values b);

// For the rows [A b], the x that minimises |A x - b|^2 + |damping * x|^2.
Values least_squares(const Dense& rows, const Values& damping = {});

// The Jacobian by central differences.
Dense differences(const std::function<Values(const Values&)>& function, const Values& x);

}  // namespace nlident::tests
