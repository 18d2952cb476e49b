// Householder reflections that fold a tile of rows into an upper triangle.
//
// Reflection k is I - tau h h', where h is 1 at the triangle's row k, `scale` times column k in
// the tile, and 0 elsewhere. They are applied a panel at a time, to load each column once for all.
#pragma once

#include "linear/simd/products.hpp"

namespace nlident {
namespace {

constexpr size_t kPanel = 4;
constexpr size_t kColumnsAtOnce = kWidth == 8 ? 4 : 2;  // as many sums as there are registers

inline double dot(const Vector* a, const Vector* b, size_t length) {
  return inner_product(raw(a), raw(b), length * kWidth);
}

class Panel {
 public:
  Panel(double* triangle, size_t columns, Vector* tile, size_t length, size_t first)
      : rows_(triangle + first * columns),
        columns_(columns),
        tile_(tile),
        length_(length),
        first_(first) {}

  void reflect() {
    const size_t count = columns_ - first_ < kPanel ? columns_ - first_ : kPanel;
    bool any = false;
    for (size_t k = 0; k < count; ++k) any |= reflect_within(k, count);
    size_t j = first_ + count;
    if (!any || j == columns_) return;
    for (size_t k = 1; k < kPanel; ++k) {
      for (size_t l = 0; l < k; ++l) {
        overlap_[k][l] =
            scale_[k] * scale_[l] * dot(column(first_ + k), column(first_ + l), length_);
      }
    }
    for (; j + kColumnsAtOnce <= columns_; j += kColumnsAtOnce) reflect_beyond<kColumnsAtOnce>(j);
    for (; j < columns_; ++j) reflect_beyond<1>(j);
  }

 private:
  Vector* column(size_t index) const { return tile_ + index * length_; }

  bool reflect_within(size_t k, size_t count) {
    const Vector* h = column(first_ + k);
    const double squares = dot(h, h, length_);
    if (squares == 0) return false;
    double* row = rows_ + k * columns_;
    const double old = row[first_ + k];
    const double diagonal = -__builtin_copysign(__builtin_sqrt(old * old + squares), old);
    row[first_ + k] = diagonal;
    scale_[k] = 1 / (old - diagonal);
    tau_[k] = (diagonal - old) / diagonal;
    for (size_t j = first_ + k + 1; j < first_ + count; ++j) {
      const double along = tau_[k] * (row[j] + scale_[k] * dot(h, column(j), length_));
      row[j] -= along;
      add_scaled(Vector{} - along * scale_[k], h, length_, column(j));
    }
    return true;
  }

  template <size_t kCount>
  void reflect_beyond(size_t first_column) {
    const size_t length = length_;
    const Vector* __restrict h = column(first_);
    Vector* __restrict a = column(first_column);
    Vector sums[kCount][kPanel] = {};
    for (size_t i = 0; i < length; ++i) {
      for (size_t j = 0; j < kCount; ++j) {
        for (size_t k = 0; k < kPanel; ++k) sums[j][k] += h[k * length + i] * a[j * length + i];
      }
    }
    double factors[kCount][kPanel];
    for (size_t j = 0; j < kCount; ++j) {
      double along[kPanel];
      for (size_t k = 0; k < kPanel; ++k) {
        double& top = rows_[k * columns_ + first_column + j];
        double product = top + scale_[k] * total(sums[j][k]);
        for (size_t l = 0; l < k; ++l) product -= overlap_[k][l] * along[l];
        along[k] = tau_[k] * product;
        top -= along[k];
        factors[j][k] = along[k] * scale_[k];
      }
    }
    for (size_t i = 0; i < length; ++i) {
      Vector panel[kPanel];
      for (size_t k = 0; k < kPanel; ++k) panel[k] = h[k * length + i];
      for (size_t j = 0; j < kCount; ++j) {
        Vector value = a[j * length + i];
        for (size_t k = 0; k < kPanel; ++k) value -= factors[j][k] * panel[k];
        a[j * length + i] = value;
      }
    }
  }

  double* const rows_;
  const size_t columns_;
  Vector* const tile_;
  const size_t length_, first_;
  double scale_[kPanel] = {}, tau_[kPanel] = {}, overlap_[kPanel][kPanel] = {};
};

inline void absorb(double* triangle, size_t columns, double* tile, size_t height) {
  for (size_t first = 0; first < columns; first += kPanel) {
    Panel(triangle, columns, as<Vector>(tile), height / kWidth, first).reflect();
  }
}

}  // namespace
}  // namespace nlident
