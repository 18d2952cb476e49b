#include "linear/matrix_pass.hpp"

#include <algorithm>
#include <stdexcept>

#include "linear/kernels.hpp"

namespace nlident {
namespace {

constexpr size_t kLeastShardEntries = 1 << 17;
constexpr size_t kSparseAhead = 256;  // entries
constexpr size_t kChunkRows = 8192;   // v and r of a chunk stay in cache

template <class Index>
size_t checked_entries(const Matrix& matrix, const SparseMatrix<Index>& a) {
  const Index* end = a.row_starts + matrix.rows;
  const auto is_column = [&](Index j) { return static_cast<size_t>(j) < matrix.columns; };
  if (a.row_starts[0] < 0 || !std::is_sorted(a.row_starts, end + 1) ||
      !std::all_of(a.columns + a.row_starts[0], a.columns + *end, is_column)) {
    throw std::invalid_argument("the sparse matrix has an index out of range");
  }
  return *end;
}

size_t checked_entries(const Matrix& matrix, const DenseMatrix&) {
  return matrix.rows * matrix.columns;
}

size_t checked_entries(const Matrix& matrix, const MatrixProducts&) {
  return std::max<size_t>(matrix.rows + matrix.columns, 1 << 20);
}

void multiply(const DenseMatrix& a, const Pass& pass) {
  (a.row_major ? linear_kernels().pass_by_rows : linear_kernels().pass_by_columns)(pass, a.values,
                                                                                   a.stride);
}

template <class Index>
void multiply(const SparseMatrix<Index>& a, const Pass& pass) {
  const double* __restrict values = a.values;
  const double* __restrict u = pass.u;
  const Index* __restrict columns = a.columns;
  double* __restrict z = pass.z;
  const auto product = [&](size_t k) { return values[k] * u[columns[k]]; };
  // Entries go in pairs, since on short rows the loops' own instructions are half of the work.
  for (size_t row = pass.first_row; row < pass.end_row; ++row) {
    const size_t begin = a.row_starts[row], end = a.row_starts[row + 1];
    __builtin_prefetch(values + begin + kSparseAhead);
    __builtin_prefetch(columns + begin + kSparseAhead);
    double v = -pass.keep * pass.v[row];
    size_t k = begin;
    for (; k + 2 <= end; k += 2) v += product(k) + product(k + 1);
    if (k < end) v += product(k);
    pass.v[row] = v;
    const auto scatter = [&](size_t entry) { z[columns[entry]] += values[entry] * v; };
    for (k = begin; k + 2 <= end; k += 2) scatter(k), scatter(k + 1);
    if (k < end) scatter(k);
  }
}

void multiply(const MatrixProducts& a, const Pass& pass) {
  std::vector<double> product(pass.end_row);
  a.multiply(pass.u, product.data());
  for (size_t i = 0; i < pass.end_row; ++i) pass.v[i] = product[i] - pass.keep * pass.v[i];
  a.multiply_transposed(pass.v, pass.z);
}

// Each shard has a z of its own, which must be little work beside its rows.
size_t least_shard_rows(const Matrix& matrix, size_t entries) {
  const double wanted = std::max(kLeastShardEntries, 48 * matrix.columns);
  return static_cast<size_t>(wanted * matrix.rows / std::max<size_t>(entries, 1)) + 1;
}

}  // namespace

MatrixPass::MatrixPass(const Matrix& matrix, const Execution& execution)
    : matrix_(matrix),
      execution_(execution),
      entries_(std::visit([&](auto& a) { return checked_entries(matrix, a); }, matrix.entries)),
      shards_(matrix.rows, least_shard_rows(matrix, entries_), kMaxLanes) {}

MatrixPass::Sums MatrixPass::operator()(const double* u, double along, double keep, double* v,
                                        double* r) const {
  const size_t n = matrix_.columns;
  const LinearKernels& simd = linear_kernels();
  const auto add_rows = [&](size_t first, size_t end, double* sums) {
    const size_t count = end - first;
    simd.add_scaled(-along, v + first, count, r + first);
    const Pass pass{first, end, n, u, keep, v, sums};
    std::visit([&](const auto& a) { multiply(a, pass); }, matrix_.entries);
    sums[n] += simd.dot(v + first, v + first, count);
    sums[n + 1] += simd.dot(v + first, r + first, count);
    sums[n + 2] += simd.dot(r + first, r + first, count);
  };
  std::vector<double> sums(n + 3);
  if (std::holds_alternative<MatrixProducts>(matrix_.entries)) {
    add_rows(0, matrix_.rows, sums.data());
  } else {
    sums = shards_.sum(n + 3, execution_, [&](size_t first, size_t end, double* own, Watch& watch) {
      for (; first < end; first += kChunkRows) {
        watch.check();
        add_rows(first, std::min(first + kChunkRows, end), own);
      }
    });
  }
  const double vv = sums[n], vr = sums[n + 1], rr = sums[n + 2];
  sums.resize(n);
  return {std::move(sums), vv, vr, rr};
}

}  // namespace nlident
