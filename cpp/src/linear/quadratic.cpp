#include "linear/quadratic.hpp"

#include <algorithm>
#include <cmath>

namespace nlident {

using std::size_t;

bool column_norms(const SmallFactor& factor, double* norms) {
  std::fill_n(norms, factor.unknowns, 0.0);
  for (size_t i = 0; i < factor.rows; ++i) {
    const double* row = factor.row(i);
    for (size_t j = 0; j < factor.unknowns; ++j) norms[j] += row[j] * row[j];
  }
  for (size_t j = 0; j < factor.unknowns; ++j) norms[j] = std::sqrt(norms[j]);
  return std::all_of(norms, norms + factor.unknowns, [](double x) { return std::isfinite(x); });
}

void linearise(const SmallFactor& factor, const double* scale, double* matrix, double* gradient) {
  const size_t n = factor.unknowns;
  std::fill_n(gradient, n, 0.0);
  for (size_t i = 0; i < factor.rows; ++i, matrix += n) {
    const double *row = factor.row(i), residual = row[n];
    for (size_t j = 0; j < n; ++j) gradient[j] += residual * (matrix[j] = row[j] / scale[j]);
  }
}

bool rescale(const Unknowns& unknowns, double residual_norm, bool cautious, double* scale) {
  bool is_any_weak = false;
  for (size_t j = 0; j < unknowns.count; ++j) {
    const double norm = unknowns.norms[j], per_width = unknowns.per_width[j];
    const double size = unknowns.sizes[j] =
        std::max(unknowns.sizes[j], std::abs(unknowns.theta[j]));
    const bool has_effect = norm > 0;
    // A value so small that it does nothing is no guide to its size.
    const bool is_idle = (has_effect && size * norm <= 1e-8 * residual_norm) || size == 0;
    double floor = residual_norm * std::max(0.01 / std::max(size, 1.0 * is_idle), per_width);
    if (has_effect && (size == 0 || !cautious)) floor = 0;
    if (unknowns.is_logarithm[j]) floor = residual_norm;
    scale[j] = std::max(norm, floor);
    is_any_weak |= has_effect && norm < floor && (unknowns.is_logarithm[j] || per_width > 0);
  }
  return is_any_weak;
}

// Newton's method on 1 / |step(shift)| - 1 / radius, which rises to its root from a shift of 0.
void step_within(const double* curvatures, const double* slopes, size_t count, double radius,
                 double* step) {
  double shift = 0;
  for (int round = 0; round < 50; ++round) {
    double squares = 0, change = 0;
    for (size_t j = 0; j < count; ++j) {
      step[j] = -slopes[j] / (curvatures[j] + shift);
      squares += step[j] * step[j];
    }
    const double length = std::sqrt(squares);
    if (length <= 1.01 * radius) return;
    for (size_t j = 0; j < count; ++j) {
      const double unit = step[j] / length;
      change += unit * (unit / (curvatures[j] + shift));
    }
    shift += (length / radius - 1) / change;
  }
}

}  // namespace nlident
