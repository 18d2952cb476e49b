#pragma once

#include <vector>

#include "buffer.hpp"
#include "watch.hpp"

namespace nlident {

// The factor R of a QR decomposition, updated as rows arrive.
class Triangle {
 public:
  explicit Triangle(size_t columns) : columns_(columns), values_(columns * columns) {}

  // The tile is column-major and aligned, with a padded() height. It is overwritten.
  void absorb(double* tile, size_t height);

  // Absorbs the last rows and columns of a triangle that is at least as large.
  void absorb_corner(const Triangle& other, Watch& watch);

  const double* row(size_t index) const { return values_.data() + index * columns_; }

 private:
  size_t columns_;
  std::vector<double> values_;
};

}  // namespace nlident
