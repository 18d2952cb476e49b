#include "linear/triangular.hpp"

#include <algorithm>

#include "linear/kernels.hpp"
#include "runtime/shards.hpp"

namespace nlident {

void Triangle::absorb(double* tile, size_t height) {
  linear_kernels().absorb(values_.data(), columns_, tile, height);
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

void merge(std::vector<Triangle>& triangles, double* r, const Execution& execution) {
  Triangle& first = triangles[0];
  parallel_for(1, execution, [&](size_t, Watch& watch) {
    for (size_t i = 1; i < triangles.size(); ++i) first.absorb_corner(triangles[i], watch);
  });
  std::copy_n(first.row(0), first.columns() * first.columns(), r);
}

void reduce_rows(size_t rows, size_t columns, const ColumnPiece& fill, double* r,
                 const Execution& execution) {
  // An odd number of vectors high, so that the columns do not compete for the same cache sets.
  constexpr size_t kHeight = 33 * kMaxLanes;
  const RowShards shards(rows, std::max<size_t>(4096, 16 * columns), kHeight);
  std::vector<Triangle> triangles(shards.count(), Triangle(columns));
  parallel_for(shards.count(), execution, [&](size_t shard, Watch& watch) {
    const Buffer tile(kHeight * columns);
    const size_t end = shards.first(shard + 1);
    for (size_t first = shards.first(shard); first < end; first += kHeight) {
      watch.check();
      const size_t count = std::min(kHeight, end - first), height = padded(count);
      for (size_t j = 0; j < columns; ++j) {
        fill(j, first, count, tile.data + j * height);
        std::fill(tile.data + j * height + count, tile.data + (j + 1) * height, 0.0);
      }
      triangles[shard].absorb(tile.data, height);
    }
  });
  merge(triangles, r, execution);
}

}  // namespace nlident
