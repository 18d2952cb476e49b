#pragma once

#include <vector>

#include "nlident/execution.hpp"
#include "runtime/buffer.hpp"
#include "runtime/watch.hpp"

namespace nlident {

// The factor R of a QR decomposition, updated as rows arrive.
class Triangle {
 public:
  explicit Triangle(size_t columns) : columns_(columns), values_(columns * columns) {}

  // The tile is column-major and aligned, with a padded() height. It is overwritten.
  void absorb(double* tile, size_t height);

  // Absorbs the last rows and columns of a triangle that is at least as large.
  void absorb_corner(const Triangle& other, Watch& watch);

  size_t columns() const { return columns_; }
  const double* row(size_t index) const { return values_.data() + index * columns_; }
  double* row(size_t index) { return values_.data() + index * columns_; }

 private:
  size_t columns_;
  std::vector<double> values_;
};

// Merges the triangles in order, and writes the row-major result.
void merge(std::vector<Triangle>& triangles, double* r, const Execution& execution);

// Writes the triangular factor of a matrix that `fill` gives in pieces of columns, on any thread.
using ColumnPiece = std::function<void(size_t column, size_t first_row, size_t count, double* to)>;
void reduce_rows(size_t rows, size_t columns, const ColumnPiece& fill, double* r,
                 const Execution& execution);

}  // namespace nlident
