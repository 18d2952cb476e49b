#include "triangular.hpp"

#include <algorithm>

#include "kernels.hpp"

namespace nlident {

void Triangle::absorb(double* tile, size_t height) {
  kernels().absorb(values_.data(), columns_, tile, height);
}

void Triangle::absorb_corner(const Triangle& other, Watch& watch) {
  const size_t skip = other.columns_ - columns_;
  const size_t height = padded(std::min<size_t>(columns_, 128));
  const Buffer tile(height * columns_);
  for (size_t first = 0; first < columns_; first += height) {
    watch.check();
    std::fill_n(tile.data, height * columns_, 0.0);
    for (size_t i = first; i < std::min(first + height, columns_); ++i) {
      const double* source = other.row(skip + i) + skip;
      for (size_t j = i; j < columns_; ++j) tile.data[j * height + i - first] = source[j];
    }
    absorb(tile.data, height);
  }
}

}  // namespace nlident
