#include "nlident/qr.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <stdexcept>

#include "linear/kernels.hpp"
#include "linear/triangular.hpp"
#include "runtime/parallel.hpp"

namespace nlident {
namespace {

// [A b]
struct Augmented {
  double operator()(size_t i, size_t j) const {
    if (j + 1 == columns) return b[i];
    return a.values[a.row_major ? i * a.stride + j : j * a.stride + i];
  }

  DenseMatrix a;
  const double* b;
  size_t rows, columns;
};

void gram_schmidt(const Augmented& a, bool is_classical, double* r, Pacer& pacer) {
  const LinearKernels& simd = linear_kernels();
  const size_t m = a.rows, n = a.columns;
  const Buffer q(m * n);
  std::vector<double> along(n);
  std::vector<size_t> basis;
  for (size_t j = 0; j < n; ++j) {
    pacer.check();
    double* column = q.data + j * m;
    for (size_t i = 0; i < m; ++i) column[i] = a(i, j);
    const double whole = std::sqrt(simd.dot(column, column, m));
    for (int round = 0; round < (is_classical ? 2 : 1); ++round) {
      if (is_classical) {
        for (size_t k : basis) along[k] = simd.dot(q.data + k * m, column, m);
      }
      for (size_t k : basis) {
        if (!is_classical) along[k] = simd.dot(q.data + k * m, column, m);
        simd.add_scaled(-along[k], q.data + k * m, m, column);
        r[k * n + j] += along[k];
      }
    }
    const double length = r[j * n + j] = std::sqrt(simd.dot(column, column, m));
    // What is left of a dependent column is rounding, and not orthogonal to the others.
    if (length <= 4 * std::numeric_limits<double>::epsilon() * whole) continue;
    for (size_t i = 0; i < m; ++i) column[i] /= length;
    basis.push_back(j);
  }
}

void givens(const Augmented& a, double* r, Pacer& pacer) {
  const size_t n = a.columns;
  std::vector<double> row(n);
  for (size_t i = 0; i < a.rows; ++i) {
    pacer.check();
    for (size_t j = 0; j < n; ++j) row[j] = a(i, j);
    for (size_t j = 0; j < n; ++j) {
      if (row[j] == 0) continue;
      double* top = r + j * n + j;
      const double length = std::hypot(*top, row[j]);
      linear_kernels().rotate(*top / length, row[j] / length, top, &row[j], n - j);
    }
  }
}

}  // namespace

void triangular_factor(const Matrix& matrix, const double* b, QrMethod method, double* r,
                       const Execution& execution) {
  const auto* dense = std::get_if<DenseMatrix>(&matrix.entries);
  if (dense == nullptr) throw std::invalid_argument("this method needs a dense matrix");
  const Augmented a{*dense, b, matrix.rows, matrix.columns + 1};
  if (method == QrMethod::kHouseholder) {
    const auto fill = [&](size_t column, size_t first, size_t count, double* to) {
      for (size_t i = 0; i < count; ++i) to[i] = a(first + i, column);
    };
    return reduce_rows(a.rows, a.columns, fill, r, execution);
  }
  std::fill_n(r, a.columns * a.columns, 0.0);
  Pacer pacer(execution);
  if (method == QrMethod::kGivens) return givens(a, r, pacer);
  gram_schmidt(a, method == QrMethod::kClassicalGramSchmidt, r, pacer);
}

}  // namespace nlident
