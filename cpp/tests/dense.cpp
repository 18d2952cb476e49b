#include "dense.hpp"

#include <numeric>
#include <random>

namespace nlident::tests {

Values noise(size_t count, unsigned seed) {
  std::mt19937 bits(seed);
  Values values(count);
  for (double& value : values) value = (static_cast<double>(bits()) + 0.5) * 0x1p-31 - 1;
  return values;
}

double dot(const Values& a, const Values& b) {
  return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

Dense::Dense(size_t row_count, size_t column_count, Values entries)
    : rows(row_count), columns(column_count), values(std::move(entries)) {
  values.resize(rows * columns);
}

Values Dense::column(size_t j) const { return block(0, j, rows, 1).values; }

Dense Dense::block(size_t first_row, size_t first_column, size_t height, size_t width) const {
  Dense part(height, width);
  for (size_t i = 0; i < height; ++i) {
    for (size_t j = 0; j < width; ++j) part(i, j) = (*this)(first_row + i, first_column + j);
  }
  return part;
}

Dense Dense::transposed() const {
  Dense result(columns, rows);
  for (size_t i = 0; i < rows; ++i) {
    for (size_t j = 0; j < columns; ++j) result(j, i) = (*this)(i, j);
  }
  return result;
}

Dense Dense::gram() const {
  Dense result(columns, columns);
  double* sums = result.values.data();
  for (size_t k = 0; k < rows; ++k) {
    const double* row = values.data() + k * columns;
    for (size_t i = 0; i < columns; ++i) {
      for (size_t j = 0; j < columns && row[i] != 0; ++j) sums[i * columns + j] += row[i] * row[j];
    }
  }
  return result;
}

Values Dense::times(const Values& x) const {
  Values result(rows);
  for (size_t i = 0; i < rows; ++i) {
    result[i] = std::inner_product(x.data(), x.data() + columns, &values[i * columns], 0.0);
  }
  return result;
}

bool Dense::is_upper_triangular() const {
  for (size_t i = 0; i < rows; ++i) {
    for (size_t j = 0; j < i; ++j) {
      if ((*this)(i, j) != 0) return false;
    }
  }
  return true;
}

Values solve_dense(Dense a, Values b) {
  for (size_t k = 0; k < a.rows; ++k) {
    for (size_t i = 0; i < a.rows; ++i) {
      if (i == k) continue;
      const double multiple = a(i, k) / a(k, k);
      for (size_t j = k; j < a.columns; ++j) a(i, j) -= multiple * a(k, j);
      b[i] -= multiple * b[k];
    }
  }
  for (size_t i = 0; i < a.rows; ++i) b[i] /= a(i, i);
  return b;
}

Values least_squares(const Dense& rows, const Values& damping) {
  const size_t n = rows.columns - 1;
  Dense gram = rows.gram();
  for (size_t i = 0; i < damping.size(); ++i) gram(i, i) += damping[i] * damping[i];
  return solve_dense(gram.block(0, 0, n, n), gram.block(0, n, n, 1).values);
}

Dense differences(const std::function<Values(const Values&)>& function, const Values& x) {
  constexpr double kStep = 1e-6;
  Dense jacobian(function(x).size(), x.size());
  for (size_t j = 0; j < x.size(); ++j) {
    Values up = x, down = x;
    up[j] += kStep;
    down[j] -= kStep;
    const Values high = function(up), low = function(down);
    for (size_t i = 0; i < jacobian.rows; ++i) jacobian(i, j) = (high[i] - low[i]) / (2 * kStep);
  }
  return jacobian;
}

}  // namespace nlident::tests
