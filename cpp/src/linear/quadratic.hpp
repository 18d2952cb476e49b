// The dense algebra of a trust-region step, for which calls of NumPy cost more than the work.
#pragma once

#include <cstddef>

namespace nlident {

// A row-major matrix M with M'M = [J r]'[J r].
struct SmallFactor {
  const double* values;
  std::size_t rows, unknowns;

  const double* row(std::size_t i) const { return values + i * (unknowns + 1); }
};

// Of J's columns. Returns whether all are finite.
bool column_norms(const SmallFactor& factor, double* norms);

// Writes J with each column divided by its scale, and the gradient in those units.
void linearise(const SmallFactor& factor, const double* scale, double* matrix, double* gradient);

// What solvers/curvature.py knows of the unknowns. `sizes` are the largest so far, and are updated.
struct Unknowns {
  std::size_t count;
  const double *theta, *norms, *per_width;
  const bool* is_logarithm;
  double* sizes;
};

// See Curvature.rescale. Returns whether some unknown with a range has less effect than its floor.
bool rescale(const Unknowns& unknowns, double residual_norm, bool cautious, double* scale);

// Minimises a quadratic with these curvatures and slopes along its axes, within about the radius.
void step_within(const double* curvatures, const double* slopes, std::size_t count, double radius,
                 double* step);

}  // namespace nlident
