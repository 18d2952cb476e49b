// Loops over arrays of any alignment.
#pragma once

#include "kernels.hpp"
#include "simd/vector.hpp"

namespace nlident {
namespace {

inline Vector load(const double* from) {
  Vector value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

inline void store(Vector value, double* to) { __builtin_memcpy(to, &value, sizeof value); }

inline double inner_product(const double* a, const double* b, size_t count) {
  Vector sums[4] = {};
  size_t i = 0;
  for (; i + 4 * kWidth <= count; i += 4 * kWidth) {
    for (size_t k = 0; k < 4; ++k) sums[k] += load(a + i + k * kWidth) * load(b + i + k * kWidth);
  }
  for (; i + kWidth <= count; i += kWidth) sums[0] += load(a + i) * load(b + i);
  double sum = total((sums[0] + sums[1]) + (sums[2] + sums[3]));
  for (; i < count; ++i) sum += a[i] * b[i];
  return sum;
}

inline void subtract_columns(const double* const* columns, const double* factors, size_t size,
                             size_t first, size_t count, double* __restrict to) {
  size_t k = 0;
  for (; k + 4 <= size; k += 4) {
    const double *a = columns[k] + first, *b = columns[k + 1] + first;
    const double *c = columns[k + 2] + first, *d = columns[k + 3] + first, *f = factors + k;
    for (size_t i = 0; i < count; ++i)
      to[i] -= (f[0] * a[i] + f[1] * b[i]) + (f[2] * c[i] + f[3] * d[i]);
  }
  for (; k < size; ++k) add_scaled(-factors[k], columns[k] + first, count, to);
}

inline void multiply_by(const double* __restrict factor, size_t count, double* __restrict to) {
  for (size_t i = 0; i < count; ++i) to[i] *= factor[i];
}

inline void rotate(double cosine, double sine, double* __restrict a, double* __restrict b,
                   size_t count) {
  for (size_t i = 0; i < count; ++i) {
    const double first = a[i];
    a[i] = cosine * first + sine * b[i];
    b[i] = cosine * b[i] - sine * first;
  }
}

// Each group of rows is read from memory for its products with u, and from cache for z. Columns
// past the last whole vector are covered by one that overlaps it, whose sums go to `tail`.
template <size_t kRows>
void pass_row_group(const Pass& pass, const double* a, size_t stride, size_t row, Vector u_tail,
                    Vector& tail) {
  const size_t whole = (pass.columns - 1) / kWidth * kWidth, last = pass.columns - kWidth;
  const double* __restrict u = pass.u;
  double* __restrict z = pass.z;
  Vector sums[kRows];
  for (size_t i = 0; i < kRows; ++i) sums[i] = load(a + i * stride + last) * u_tail;
  for (size_t j = 0; j < whole; j += kWidth) {
    for (size_t i = 0; i < kRows; ++i) sums[i] += load(a + i * stride + j) * load(u + j);
  }
  double v[kRows];
  for (size_t i = 0; i < kRows; ++i) v[i] = total(sums[i]) - pass.keep * pass.v[row + i];
  copy(v, kRows, pass.v + row);
  const auto combined = [&](size_t j) {
    Vector halves[2] = {};
    for (size_t i = 0; i < kRows; ++i) {
      __builtin_prefetch(a + (kRows + i) * stride + j);
      halves[i % 2] += v[i] * load(a + i * stride + j);
    }
    return halves[0] + halves[1];
  };
  for (size_t j = 0; j < whole; j += kWidth) store(load(z + j) + combined(j), z + j);
  tail += combined(last);
}

inline void pass_by_rows(const Pass& pass, const double* a, size_t stride) {
  const size_t n = pass.columns;
  size_t row = pass.first_row;
  for (; n < kWidth && row < pass.end_row; ++row) {
    double v = -pass.keep * pass.v[row];
    for (size_t j = 0; j < n; ++j) v += a[row * stride + j] * pass.u[j];
    for (size_t j = 0; j < n; ++j) pass.z[j] += a[row * stride + j] * v;
    pass.v[row] = v;
  }
  if (n < kWidth) return;
  const size_t covered = kWidth - 1 - (n - 1) % kWidth;  // lanes of the overlapping vector
  Vector u_tail = load(pass.u + n - kWidth), tail = {};
  for (size_t lane = 0; lane < covered; ++lane) u_tail[lane] = 0;
  for (; row + 8 <= pass.end_row; row += 8)
    pass_row_group<8>(pass, a + row * stride, stride, row, u_tail, tail);
  for (; row < pass.end_row; ++row)
    pass_row_group<1>(pass, a + row * stride, stride, row, u_tail, tail);
  for (size_t lane = covered; lane < kWidth; ++lane) pass.z[n - kWidth + lane] += tail[lane];
}

// Adds to v for the rows ahead, from memory, while taking z from the rows behind, from cache.
template <size_t kColumns>
void pass_column_group(const Pass& pass, const double* a, size_t stride, size_t column, size_t row,
                       size_t height) {
  const double* const ahead = a + column * stride + row;
  const double* const behind = ahead - height;
  double* __restrict v = pass.v + row;
  Vector sums[kColumns] = {};
  double u[kColumns];
  copy(pass.u + column, kColumns, u);
  for (size_t i = 0; i < height; i += kWidth) {
    Vector sum = load(v + i);
    const Vector done = load(v + i - height);
    for (size_t j = 0; j < kColumns; ++j) {
      __builtin_prefetch(ahead + (kColumns + j) * stride + i, 0, 2);
      sum += u[j] * load(ahead + j * stride + i);
      sums[j] += done * load(behind + j * stride + i);
    }
    store(sum, v + i);
  }
  for (size_t j = 0; j < kColumns; ++j) pass.z[column + j] += total(sums[j]);
}

inline void pass_by_columns(const Pass& pass, const double* a, size_t stride) {
  const size_t n = pass.columns, end = pass.end_row;
  const size_t height = (32768 / n < 1024 ? 24576 / n : 1024) / 32 * 32 + 32;  // two fit in L2
  const auto forward = [&](size_t row, size_t count) {
    for (size_t j = 0; j < n; ++j) add_scaled(pass.u[j], a + j * stride + row, count, pass.v + row);
  };
  const auto backward = [&](size_t row, size_t count) {
    for (size_t j = 0; j < n; ++j)
      pass.z[j] += inner_product(a + j * stride + row, pass.v + row, count);
  };
  for (size_t i = pass.first_row; i < end; ++i) pass.v[i] *= -pass.keep;
  size_t row = pass.first_row, behind = 0;
  if (end - row >= 2 * height) {
    forward(row, height);
    behind = height;
    for (row += height; row + height <= end; row += height) {
      size_t j = 0;
      for (; j + 8 <= n; j += 8) pass_column_group<8>(pass, a, stride, j, row, height);
      for (; j < n; ++j) pass_column_group<1>(pass, a, stride, j, row, height);
    }
  }
  forward(row, end - row);
  backward(row - behind, end - row + behind);
}

}  // namespace
}  // namespace nlident
