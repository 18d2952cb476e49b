#include "linear/singular.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace nlident {
namespace {

constexpr int kMostSweeps = 40;

double dot(const double* a, const double* b, std::size_t count) {
  return std::inner_product(a, a + count, b, 0.0);
}

void rotate(double* a, double* b, std::size_t count, double cosine, double sine) {
  for (std::size_t i = 0; i < count; ++i) {
    const double first = a[i];
    a[i] = cosine * first - sine * b[i];
    b[i] = sine * first + cosine * b[i];
  }
}

// Makes each pair of left vectors orthogonal in turn. Returns whether any was not.
bool sweep(std::size_t rows, std::size_t columns, double* left, double* right) {
  bool has_rotated = false;
  for (std::size_t i = 0; i < columns; ++i) {
    for (std::size_t j = i + 1; j < columns; ++j) {
      double *a = left + i * rows, *b = left + j * rows;
      const double aa = dot(a, a, rows), bb = dot(b, b, rows), ab = dot(a, b, rows);
      if (!(ab * ab > 1e-30 * aa * bb && std::min(aa, bb) > 1e-60)) continue;
      const double ratio = (bb - aa) / (2 * ab);
      const double tangent =
          std::copysign(1, ratio) / (std::abs(ratio) + std::sqrt(1 + ratio * ratio));
      const double cosine = 1 / std::sqrt(1 + tangent * tangent);
      rotate(a, b, rows, cosine, cosine * tangent);
      rotate(right + i * columns, right + j * columns, columns, cosine, cosine * tangent);
      has_rotated = true;
    }
  }
  return has_rotated;
}

}  // namespace

void singular_triplets(const double* matrix, std::size_t rows, std::size_t columns, double* left,
                       double* values, double* right) {
  double largest = 1e-300;
  for (std::size_t at = 0; at < rows * columns; ++at)
    largest = std::max(largest, std::abs(matrix[at]));
  for (std::size_t j = 0; j < columns; ++j) {
    for (std::size_t i = 0; i < rows; ++i) left[j * rows + i] = matrix[i * columns + j] / largest;
    for (std::size_t i = 0; i < columns; ++i) right[j * columns + i] = i == j;
  }
  for (int count = 0; count < kMostSweeps && sweep(rows, columns, left, right);) ++count;
  for (std::size_t j = 0; j < columns; ++j) {
    double* const vector = left + j * rows;
    const double norm = std::sqrt(dot(vector, vector, rows));
    for (std::size_t i = 0; i < rows && norm > 0; ++i) vector[i] /= norm;
    values[j] = norm * largest;
  }
  for (std::size_t j = 0; j < columns; ++j) {
    const std::size_t k = std::max_element(values + j, values + columns) - values;
    if (k == j) continue;
    std::swap(values[j], values[k]);
    std::swap_ranges(left + j * rows, left + (j + 1) * rows, left + k * rows);
    std::swap_ranges(right + j * columns, right + (j + 1) * columns, right + k * columns);
  }
}

}  // namespace nlident
