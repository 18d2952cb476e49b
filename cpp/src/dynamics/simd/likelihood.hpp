// The likelihoods of nlident/loss.hpp, a sample in each lane at a time.
#pragma once

#include "nlident/loss.hpp"
#include "runtime/simd/vector.hpp"

namespace nlident {
namespace {

template <class V>
class LikelihoodSum {
 public:
  LikelihoodSum(Likelihood kind, size_t outputs, size_t plain_outputs)
      : kind_(kind),
        outputs_(outputs),
        first_plain_(outputs - plain_outputs),
        means_(kind == Likelihood::kNormal ? first_plain_ / 2 : first_plain_) {}

  bool applies() const { return kind_ != Likelihood::kNone; }

  // A normal likelihood's terms may be negative, so a partial sum is no bound on the whole.
  bool only_grows() const { return kind_ != Likelihood::kNormal; }

  // Turns the outputs y into residuals, and writes their slopes unless that pointer is null.
  // `measured` and `weight` are functions of an output's index.
  template <class Measured, class Weight>
  void add(Measured measured, Weight weight, V* y, V* slopes) {
    V unused{};
    const auto slope = [&](size_t i) -> V& { return slopes ? slopes[i] : unused; };
    for (size_t i = 0; i < means_; ++i) {
      if (kind_ == Likelihood::kNormal) {
        add_normal(measured(i), weight(i), y[i], y[means_ + i], slope(i), slope(means_ + i));
      } else {
        add_poisson(measured(i), weight(i), y[i], slope(i));
      }
    }
    for (size_t i = first_plain_; i < outputs_; ++i) {
      y[i] = weighted(slope(i) = weight(i), y[i] - measured(i));
      cost_ += y[i] * y[i] / 2;
    }
  }

  // Each lane's cost since the last call.
  V take() {
    if (kind_ == Likelihood::kNormal) take_logarithm();
    const V cost = cost_;
    cost_ = V{};
    return cost;
  }

 private:
  static constexpr double kRootTwo = 1.4142135623730951;
  // Without a floor, the information in a count of 0 would pin its mean to 0.
  static constexpr double kLeastVariance = 1e-6;

  void add_normal(V measured, V weight, V& mean, V& deviation, V& mean_slope, V& deviation_slope) {
    const V one = V{} + 1;
    const V s = weight != 0 ? (deviation > 0 ? deviation : V{} + __builtin_nan("")) : one;
    const V inverse = 1 / s;
    const V precision = mean_slope = weight * inverse;
    mean = weighted(precision, mean - measured);
    deviation_slope = weight != 0 ? kRootTwo * inverse : V{};
    deviation = weight != 0 ? (1 - mean * mean) * (kRootTwo / 2) : V{};
    cost_ += mean * mean / 2;
    // One logarithm of a product serves for many samples.
    precisions_ *= weight != 0 ? precision : one;
    if (total(precisions_ < 1e100 && precisions_ > 1e-100 ? V{} : one) != 0) take_logarithm();
  }

  void take_logarithm() {
    for (size_t lane = 0; lane < kLanes<V>; ++lane) {
      lane_of(cost_, lane) -= __builtin_log(lane_of(precisions_, lane));
    }
    precisions_ = V{} + 1;
  }

  void add_poisson(V counts, V weight, V& mean, V& slopes) {
    for (size_t lane = 0; lane < kLanes<V>; ++lane) {
      const double y = lane_of(counts, lane), m = lane_of(mean, lane);
      double residual = 0, slope = 0, cost = 0;
      if (lane_of(weight, lane) != 0 && y == 0) {
        cost = __builtin_fabs(m);
        const double root = __builtin_sqrt(cost < kLeastVariance ? kLeastVariance : cost);
        residual = m < 0 ? -root : root;
        slope = 1 / root;
      } else if (lane_of(weight, lane) != 0) {
        cost = m - y - y * (m > y / 2 ? __builtin_log1p((m - y) / y) : __builtin_log(m / y));
        slope = 1 / __builtin_sqrt(m);
        residual = (m - y) * slope;
      }
      lane_of(cost_, lane) += cost;
      lane_of(mean, lane) = residual;
      lane_of(slopes, lane) = slope;
    }
  }

  const Likelihood kind_;
  const size_t outputs_, first_plain_, means_;
  V cost_{};
  V precisions_ = V{} + 1;  // the product of w / s that is not yet in the cost
};

}  // namespace
}  // namespace nlident
