// Inner products of one vector with many product terms, none of which is ever stored.
#pragma once

#include "runtime/simd/vector.hpp"
#include "selection/kernels.hpp"

namespace nlident {
namespace {

// The vector times a family's common factors stays in registers, so that each term costs one
// multiply-add a row, whatever its degree. `partial` keeps the leading products for the next
// family.
inline void correlate(const Families& families, const double* variables, const double* vector,
                      double* partial, double* sums, Upcoming upcoming) {
  constexpr size_t kHeld = kWidth == 8 ? 24 : 12, kStride = kTermTile / kWidth;
  Vector* __restrict totals = as<Vector>(sums);
  size_t column = 0, row = 0;
  // A few lines for each term, so that the wait for memory hides behind the arithmetic.
  const auto fetch_some = [&] {
    constexpr size_t kLines = kWidth == 8 ? 3 : 1;
    if (column == upcoming.count) return;
    for (size_t i = 0; i < kLines; ++i, row += kMaxLanes)
      __builtin_prefetch(upcoming.columns[column] + upcoming.first + row, 0, 2);
    if (row == kTermTile) row = 0, ++column;
  };
  for (size_t offset = 0; offset < kStride; offset += kHeld) {
    const Vector* const tile = as<Vector>(variables) + offset;
    copy(as<Vector>(vector) + offset, kHeld, as<Vector>(partial));
    for (size_t f = 0; f < families.count; ++f) {
      size_t depth = families.inherited[f];
      Vector held[kHeld];
#pragma GCC unroll 24
      for (size_t i = 0; i < kHeld; ++i) held[i] = as<Vector>(partial)[depth * kHeld + i];
      for (size_t k = families.factor_starts[f]; k < families.factor_starts[f + 1]; ++k) {
        const Vector* factor = tile + families.factors[k] * kStride;
#pragma GCC unroll 24
        for (size_t i = 0; i < kHeld; ++i) held[i] *= factor[i];
        if (++depth > families.inherited[f + 1]) continue;
        Vector* level = as<Vector>(partial) + depth * kHeld;
#pragma GCC unroll 24
        for (size_t i = 0; i < kHeld; ++i) level[i] = held[i];
      }
      const size_t end = families.member_starts[f + 1];
      for (size_t member = families.member_starts[f]; member < end; ++member) {
        fetch_some();
        const Vector* last = tile + families.last_factors[member] * kStride;
        Vector chains[3] = {totals[member] + held[0] * last[0], held[1] * last[1],
                            held[2] * last[2]};
#pragma GCC unroll 24
        for (size_t i = 3; i < kHeld; ++i) chains[i % 3] += held[i] * last[i];
        totals[member] = chains[0] + (chains[1] + chains[2]);
      }
    }
  }
}

}  // namespace
}  // namespace nlident
