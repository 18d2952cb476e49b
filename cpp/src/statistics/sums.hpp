// Sums over a simulation's samples, from which its noise and its integration error are judged.
#pragma once

#include <cstddef>
#include <vector>

namespace nlident {

// One column of a row-major matrix.
struct Signal {
  const double* first;
  std::size_t stride;

  double operator[](std::size_t row) const { return first[row * stride]; }
};

struct Moments {
  double count, mean, squares;  // the last about the mean
};

Moments moments(const std::vector<double>& values);

constexpr std::size_t kLags = 13, kOctaves = 24;
constexpr int kBins = 64, kLowestBin = -40;  // half octaves about an output's usual size

// Of one output. A sample is measured where its `given` weight is positive. A pull is a weighted
// residual as the loss tempers it; with null `pulls` and `stiffness`, it does not.
struct OutputSignals {
  Signal model, measured, given, weights, pulls, stiffness;
};

// Python reads these two as rows of numbers; see analysis/residuals.py for the members.
struct ResidualSums {
  double count, errors, squares, inverse_weights, stiffness, spacing;
  Moments measured;
  double lagged[kLags], details[kOctaves], detail_counts[kOctaves];
  double bins[3][kBins];  // counts, sums of |output| / size, and squares of the residuals
};

// Also writes each experiment's mean square pull, or 0 for a short one.
ResidualSums residual_sums(const OutputSignals& output, const std::vector<std::size_t>& lengths,
                           double size, double* levels);

struct Difference {
  Moments own;
  double squares, weighted_squares, of_cost;
  double undefined;  // samples that are not finite in either run, which count as 0
};

// Of two simulations of one output. A weight that is not finite counts as 0.
Difference difference(Signal own, Signal other, Signal measured, Signal weights,
                      std::size_t samples);

// The autoregression of the highest order up to `most` that is stable. Returns its coefficients,
// and for each order the share of the variance that it leaves.
std::vector<double> levinson(const double* lagged, std::size_t most, std::vector<double>& shares);

}  // namespace nlident
