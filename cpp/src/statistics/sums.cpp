#include "statistics/sums.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <numeric>

namespace nlident {
namespace {

using std::size_t;

constexpr double kLongestGap = 10;      // usual gaps; a longer one is an outage
constexpr size_t kFewestCompared = 30;  // measurements in an experiment

int bin_of(double relative) {
  const double square = relative * relative;
  std::uint64_t bits;
  std::memcpy(&bits, &square, sizeof bits);
  const int exponent = static_cast<int>(bits >> 52 & 0x7ff) - 1023;
  return std::clamp(exponent - kLowestBin, 0, kBins - 1);
}

// The series is followed by kLags zeros.
void add_lagged(const double* series, size_t count, double* lagged) {
  double sums[kLags + 1] = {};
  for (size_t i = 0; i < count; ++i) {
    for (size_t lag = 0; lag <= kLags; ++lag) sums[lag] += series[i] * series[i + lag];
  }
  for (size_t lag = 0; lag < kLags; ++lag) lagged[lag] += sums[lag];
}

// A Haar transform in place.
void add_details(double* series, size_t count, ResidualSums& sums) {
  for (size_t octave = 0; octave < kOctaves && (count /= 2) > 0; ++octave) {
    double squares = 0;
    for (size_t i = 0; i < count; ++i) {
      const double first = series[2 * i], second = series[2 * i + 1];
      squares += (first - second) * (first - second);
      series[i] = first + second;
    }
    sums.details[octave] += std::ldexp(squares, -1 - static_cast<int>(octave));
    sums.detail_counts[octave] += static_cast<double>(count);
  }
}

// In samples, between one measurement and the next.
double usual_gap(Signal given, size_t samples) {
  std::vector<double> gaps;
  for (size_t row = 0, last = samples; row < samples; ++row) {
    if (!(given[row] > 0)) continue;
    if (last < row) gaps.push_back(static_cast<double>(row - last));
    last = row;
  }
  if (gaps.empty()) return 1;
  std::sort(gaps.begin(), gaps.end());
  const double median = (gaps[(gaps.size() - 1) / 2] + gaps[gaps.size() / 2]) / 2;
  double sum = 0;
  for (const double gap : gaps) sum += std::min(gap, kLongestGap * median);
  return sum / static_cast<double>(gaps.size());
}

}  // namespace

Moments moments(const std::vector<double>& values) {
  const double count = static_cast<double>(values.size());
  const double mean = std::reduce(values.begin(), values.end()) / std::max(count, 1.0);
  double squares = 0;
  for (const double value : values) squares += (value - mean) * (value - mean);
  return {count, mean, squares};
}

ResidualSums residual_sums(const OutputSignals& output, const std::vector<size_t>& lengths,
                           double size, double* levels) {
  const size_t samples = std::accumulate(lengths.begin(), lengths.end(), size_t{0});
  ResidualSums sums{};
  std::vector<double> series;
  series.reserve(samples + kLags);
  size_t row = 0;
  for (const size_t length : lengths) {
    series.clear();
    for (const size_t end = row + length; row < end; ++row) {
      if (!(output.given[row] > 0)) continue;
      const double error = output.model[row] - output.measured[row], weight = output.weights[row];
      const double residual = weight * error, relative = std::abs(output.model[row]) / size;
      const int bin = bin_of(relative);
      sums.errors += error * error;
      sums.squares += residual * residual;
      sums.inverse_weights += 1 / (weight * weight);
      sums.stiffness += output.stiffness.first ? output.stiffness[row] : 1;
      sums.bins[0][bin] += 1;
      sums.bins[1][bin] += relative;
      sums.bins[2][bin] += residual * residual;
      series.push_back(output.pulls.first ? output.pulls[row] : residual);
    }
    const size_t count = series.size();
    const double before = sums.lagged[0];
    series.resize(count + kLags);
    add_lagged(series.data(), count, sums.lagged);
    *levels++ = count < kFewestCompared ? 0 : (sums.lagged[0] - before) / count;
    add_details(series.data(), count, sums);
  }
  series.clear();
  for (row = 0; row < samples; ++row) {
    if (output.given[row] > 0) series.push_back(output.measured[row]);
  }
  sums.measured = moments(series);
  sums.count = sums.measured.count;
  sums.spacing = sums.count * (series.size() < samples ? usual_gap(output.given, samples) : 1);
  return sums;
}

Difference difference(Signal own, Signal other, Signal measured, Signal weights, size_t samples) {
  Difference sums{};
  std::vector<double> values(samples);
  for (size_t row = 0; row < samples; ++row) {
    if (!std::isfinite(own[row]) && !std::isfinite(other[row])) {
      ++sums.undefined;
      continue;
    }
    const double error = own[row] - other[row];
    const double weight = std::isfinite(weights[row]) ? weights[row] : 0;
    values[row] = own[row];
    sums.squares += error * error;
    sums.weighted_squares += weight * error * (weight * error);
    sums.of_cost += weight * error * (weight * (own[row] - measured[row] - error / 2));
  }
  sums.own = moments(values);
  return sums;
}

std::vector<double> levinson(const double* lagged, size_t most, std::vector<double>& shares) {
  std::vector<double> coefficients;
  shares.assign(1, 1.0);
  for (size_t order = 1; order <= most; ++order) {
    double left = lagged[order];
    for (size_t k = 1; k < order; ++k) left -= coefficients[k - 1] * lagged[order - k];
    const double last = left / (shares.back() * lagged[0]);
    if (!(std::abs(last) < 1)) break;
    const std::vector<double> reversed(coefficients.rbegin(), coefficients.rend());
    for (size_t k = 0; k + 1 < order; ++k) coefficients[k] -= last * reversed[k];
    coefficients.push_back(last);
    shares.push_back(shares.back() * (1 - last * last));
  }
  return coefficients;
}

}  // namespace nlident
