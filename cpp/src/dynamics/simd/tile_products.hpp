// Products of a column-major tile with kDirectionGroup vectors at once.
#pragma once

#include "dynamics/kernels.hpp"
#include "linear/simd/products.hpp"

namespace nlident {
namespace {

template <size_t kRows>
void combine_rows(const Vector* tile, size_t length, size_t columns, const double* factors,
                  Vector* combined) {
  Vector sums[kDirectionGroup][kRows] = {};
  for (size_t j = 0; j < columns; ++j, tile += length, factors += kDirectionGroup) {
    for (size_t d = 0; d < kDirectionGroup; ++d) {
      for (size_t i = 0; i < kRows; ++i) sums[d][i] += factors[d] * tile[i];
    }
  }
  for (size_t d = 0; d < kDirectionGroup; ++d) {
    for (size_t i = 0; i < kRows; ++i) combined[d * length + i] += sums[d][i];
  }
}

inline void combine_columns(const double* tile, size_t height, size_t columns,
                            const double* factors, double* combined) {
  constexpr size_t kRows = kWidth == 8 ? 4 : 2, kColumns = 24;  // these stay in the L1 cache
  const size_t length = height / kWidth;
  for (size_t j = 0; j < columns; j += kColumns) {
    const size_t count = columns - j < kColumns ? columns - j : kColumns;
    const Vector* from = as<Vector>(tile) + j * length;
    const double* own = factors + j * kDirectionGroup;
    size_t i = 0;
    for (; i + kRows <= length; i += kRows) {
      combine_rows<kRows>(from + i, length, count, own, as<Vector>(combined) + i);
    }
    for (; i < length; ++i) combine_rows<1>(from + i, length, count, own, as<Vector>(combined) + i);
  }
}

template <size_t kColumns>
void project_some(const Vector* tile, size_t length, const Vector* onto, double* sums) {
  Vector partial[kColumns][kDirectionGroup] = {};
  for (size_t i = 0; i < length; ++i) {
    for (size_t j = 0; j < kColumns; ++j) {
      for (size_t d = 0; d < kDirectionGroup; ++d) {
        partial[j][d] += tile[j * length + i] * onto[d * length + i];
      }
    }
  }
  for (size_t j = 0; j < kColumns; ++j) {
    for (size_t d = 0; d < kDirectionGroup; ++d) {
      sums[j * kDirectionGroup + d] += total(partial[j][d]);
    }
  }
}

inline void project_columns(const double* tile, size_t height, size_t columns, const double* onto,
                            double* sums) {
  constexpr size_t kColumns = kWidth == 8 ? 4 : 2;
  const size_t length = height / kWidth;
  size_t j = 0;
  for (; j + kColumns <= columns; j += kColumns) {
    project_some<kColumns>(as<Vector>(tile) + j * length, length, as<Vector>(onto),
                           sums + j * kDirectionGroup);
  }
  for (; j < columns; ++j) {
    project_some<1>(as<Vector>(tile) + j * length, length, as<Vector>(onto),
                    sums + j * kDirectionGroup);
  }
}

}  // namespace
}  // namespace nlident
