// Loops over arrays of any alignment.
#pragma once

#include "linear/kernels.hpp"
#include "runtime/simd/vector.hpp"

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

inline void scale_into(double factor, const double* from, size_t count, double* to) {
  size_t i = 0;
  for (; i + kWidth <= count; i += kWidth) store(factor * load(from + i), to + i);
  for (; i < count; ++i) to[i] = factor * from[i];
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

// Walks down kStreams stretches of `height` rows at once, which lets the processor fetch ahead in
// each. A row comes from memory for its product with u, while the row before, in cache, adds to z.
// Columns past the last whole vector are covered by one that overlaps it, with sums in `tail`.
template <size_t kStreams>
void pass_row_streams(const Pass& pass, const double* a, size_t stride, size_t first, size_t height,
                      Vector u_tail, Vector& tail) {
  if (height == 0) return;
  const size_t whole = (pass.columns - 1) / kWidth * kWidth, last = pass.columns - kWidth;
  const size_t apart = height * stride;
  const double* __restrict u = pass.u;
  double* __restrict z = pass.z;
  const double* behind = a + first * stride;
  double v[kStreams] = {};
  const auto with_behind = [&](Vector sum, size_t j) {
    for (size_t i = 0; i < kStreams; ++i) sum += v[i] * load(behind + i * apart + j);
    return sum;
  };
  for (size_t row = first; row < first + height; ++row) {
    const double* ahead = a + row * stride;
    Vector sums[kStreams];
    for (size_t i = 0; i < kStreams; ++i) sums[i] = load(ahead + i * apart + last) * u_tail;
    for (size_t j = 0; j < whole; j += kWidth) {
      for (size_t i = 0; i < kStreams; ++i) sums[i] += load(ahead + i * apart + j) * load(u + j);
      store(with_behind(load(z + j), j), z + j);
    }
    tail = with_behind(tail, last);
    for (size_t i = 0; i < kStreams; ++i) {
      double& own = pass.v[row + i * height];
      own = v[i] = total(sums[i]) - pass.keep * own;
    }
    behind = ahead;
  }
  for (size_t j = 0; j < whole; j += kWidth) store(with_behind(load(z + j), j), z + j);
  tail = with_behind(tail, last);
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
  const size_t count = pass.end_row - row;
  pass_row_streams<4>(pass, a, stride, row, count / 4, u_tail, tail);
  pass_row_streams<1>(pass, a, stride, pass.end_row - count % 4, count % 4, u_tail, tail);
  for (size_t lane = covered; lane < kWidth; ++lane) pass.z[n - kWidth + lane] += tail[lane];
}

// Adds to v for `height` rows from `ahead`, which come from memory, while taking z from as many
// rows from `behind`, which are in cache. Either may be left out.
template <size_t kColumns, bool kAhead, bool kBehind>
void pass_column_group(const Pass& pass, const double* a, size_t stride, size_t column,
                       size_t ahead, size_t behind, size_t height) {
  const double* const next = a + column * stride + ahead;
  const double* const last = a + column * stride + behind;
  double* const v = pass.v;
  Vector sums[kColumns] = {};
  double u[kColumns];
  copy(pass.u + column, kColumns, u);
  for (size_t line = 0; line < height; line += kMaxLanes) {
    for (size_t j = 0; kAhead && j < kColumns; ++j)
      __builtin_prefetch(next + (kColumns + j) * stride + line, 0, 2);
    for (size_t k = 0; k < kMaxLanes / kWidth; ++k) {
      const size_t i = line + k * kWidth;
      Vector sum = load(v + ahead + i);
      const Vector done = load(v + behind + i);
      for (size_t j = 0; j < kColumns; ++j) {
        if (kAhead) sum += u[j] * load(next + j * stride + i);
        if (kBehind) sums[j] += done * load(last + j * stride + i);
      }
      if (kAhead) store(sum, v + ahead + i);
    }
  }
  for (size_t j = 0; kBehind && j < kColumns; ++j) pass.z[column + j] += total(sums[j]);
}

template <bool kAhead, bool kBehind>
void pass_block(const Pass& pass, const double* a, size_t stride, size_t ahead, size_t behind,
                size_t height) {
  size_t j = 0;
  for (; j + 4 <= pass.columns; j += 4)
    pass_column_group<4, kAhead, kBehind>(pass, a, stride, j, ahead, behind, height);
  for (; j < pass.columns; ++j)
    pass_column_group<1, kAhead, kBehind>(pass, a, stride, j, ahead, behind, height);
}

inline void pass_by_columns(const Pass& pass, const double* a, size_t stride) {
  const size_t n = pass.columns, first = pass.first_row, end = pass.end_row;
  // Two blocks stay in cache, and a column's part of one is long enough to be fetched ahead.
  // The shared cache will do on AMD's AVX2 processors, but is too slow on Intel's AVX-512 servers.
  const size_t fitting = (kWidth == 8 ? 24576 : 98304) / n;
  const size_t most = (fitting < 64 ? 64 : fitting < 1024 ? fitting : 1024) + 32;
  const size_t blocks = (end - first) / most + 1;
  const size_t height = (end - first) / blocks / kMaxLanes * kMaxLanes;
  for (size_t i = first; i < end; ++i) pass.v[i] *= -pass.keep;
  size_t row = first;
  if (height > 0) {
    pass_block<true, false>(pass, a, stride, row, row, height);
    for (row += height; row + height <= end; row += height)
      pass_block<true, true>(pass, a, stride, row, row - height, height);
    pass_block<false, true>(pass, a, stride, row - height, row - height, height);
  }
  if (row == end) return;
  for (size_t j = 0; j < n; ++j)
    add_scaled(pass.u[j], a + j * stride + row, end - row, pass.v + row);
  for (size_t j = 0; j < n; ++j)
    pass.z[j] += inner_product(a + j * stride + row, pass.v + row, end - row);
}

}  // namespace
}  // namespace nlident
