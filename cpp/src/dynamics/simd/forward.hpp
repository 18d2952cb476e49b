// Simulation: states, then outputs and cost, a bundle at a time.
#pragma once

#include "dynamics/simd/likelihood.hpp"
#include "dynamics/simd/sweep.hpp"
#include "dynamics/softening.hpp"

namespace nlident {
namespace {

template <class V>
class Forward {
 public:
  Forward(const Frame& frame, const Run& run)
      : s_(frame, run), memory_(3 * s_.nx), trajectory_(*frame.model, s_.c, frame.parameters) {
    for (size_t lane = 0; lane < kLanes<V>; ++lane) {
      const double* x0 = frame.initial_states + run.begin->lane[lane].experiment * s_.nx;
      for (size_t i = 0; i < s_.nx; ++i) lane_of(carry_[i], lane) = x0[i];
    }
    if (s_.integrated) s_.begin(trajectory_);
  }

  double sweep(Watch& watch) {
    V cost{};
    for (const Bundle* bundle = s_.run.begin; bundle != s_.run.end; ++bundle) {
      watch.check();
      if (s_.nx > 0) {
        if (all_diverged()) return abandon(*bundle);
        if (s_.integrated) {
          integrate(*bundle, watch);
        } else {
          s_.stitched ? advance_in_turn(*bundle) : advance_together(*bundle);
        }
      }
      cost += observe(*bundle);
    }
    return total(cost) / 2;
  }

 private:
  // Crosses `count` sample intervals from x. Each state but the last goes to the next block.
  void advance(nlident_value step, double* x, const double* v, size_t count) const {
    const size_t x_stride = s_.nx * kLanes<V>, v_stride = s_.nv * kLanes<V>;
    const double* const c = s_.c;
    const double span = s_.span;
    const int last = s_.substeps - 1;
    for (size_t t = 1; t <= count; ++t, x += x_stride, v += v_stride) {
      const double* from = x;
      for (int j = 0; j < last; ++j) {
        double* to = raw(between_) + (j & 1) * x_stride;
        step(c, from, v, j * span, span, to);
        from = to;
      }
      step(c, from, v, last * span, span, t < count ? x + x_stride : raw(carry_));
    }
  }

  void integrate(const Bundle& bundle, Watch& watch) {
    for (size_t t = 0, block = bundle.first_block; t < bundle.blocks; ++t, ++block) {
      copy(carry_, s_.nx, s_.states(block));
      trajectory_.delay_inputs(s_.drive(block));
      if (t < bundle.common_steps) trajectory_.advance(s_.drive(block), raw(carry_), watch);
    }
    s_.frame.reports[s_.experiment()] = trajectory_.report();
    trajectory_.peaks(s_.frame.peaks + s_.experiment() * s_.nx);
  }

  void advance_together(const Bundle& bundle) const {
    V* x = s_.states(bundle.first_block);
    copy(carry_, s_.nx, x);
    advance(s_.step.value, raw(x), s_.drive(bundle.first_block), bundle.blocks);
  }

  void advance_in_turn(const Bundle& bundle) const {
    V* x = s_.states(bundle.first_block);
    for (size_t lane = 0; lane < kLanes<V>; ++lane) {
      for (size_t i = 0; i < s_.nx; ++i) lane_of(x[i], lane) = lane_of(carry_[i], 0);
      advance(s_.step.value_lane, raw(x) + lane, s_.drive(bundle.first_block) + lane,
              bundle.lane[lane].samples);
    }
  }

  V observe(const Bundle& bundle) const {
    V samples{}, squares{}, poison{};
    LikelihoodSum<V> likelihood(s_.frame.likelihood, s_.ny, s_.frame.plain_outputs);
    for (size_t lane = 0; lane < kLanes<V>; ++lane) {
      lane_of(samples, lane) = static_cast<double>(bundle.lane[lane].samples);
    }
    for (size_t t = 0; t < bundle.blocks; ++t, samples -= 1) {
      const size_t block = bundle.first_block + t;
      const V* x = s_.states(block);
      V* y = s_.results(block);
      s_.prefetch_drive(block + 1);
      s_.output.value(s_.c, raw(x), s_.drive(block), 0, 1, raw(y));
      // NaN if a state is not finite, which an output such as where(x > 0, 1, 0) would hide.
      V check{};
      for (size_t i = 0; i < s_.nx; ++i) check += x[i] * 0;
      poison += samples > 0 ? check : V{};
      for (size_t i = 0; i < s_.ny; ++i) {
        y[i] += check;
        if (s_.frame.keep_outputs || likelihood.applies()) continue;
        y[i] = weighted(s_.weight(block)[i], y[i] - s_.measured(block)[i]);
        if (s_.frame.loss != LossKind::kLinear) {
          V& slope = s_.slope(block)[i] = s_.weight(block)[i];
          soften(s_.frame.loss, s_.frame.loss_scales[i], kLanes<V>, raw(y + i), raw(&slope));
        }
        squares += y[i] * y[i];
      }
      if (likelihood.applies() && !s_.frame.keep_outputs) {
        likelihood.add([&](size_t i) { return s_.measured(block)[i]; },
                       [&](size_t i) { return s_.weight(block)[i]; }, y, s_.slope(block));
      }
    }
    return squares + poison + 2 * likelihood.take();
  }

  bool all_diverged() const {
    V check{};
    for (size_t i = 0; i < s_.nx; ++i) check += carry_[i] * 0;
    for (size_t lane = 0; lane < s_.run.experiments; ++lane) {
      if (lane_of(check, lane) == 0) return false;
    }
    return true;
  }

  // Skips the rest of the run. The first state stays as it was, to show which one failed.
  double abandon(const Bundle& bundle) const {
    const Bundle& last = s_.run.end[-1];
    const size_t blocks = last.first_block + last.blocks - bundle.first_block;
    const double nan = __builtin_nan("");
    fill(s_.states(bundle.first_block), blocks * s_.nx, V{} + nan);
    fill(s_.results(bundle.first_block), blocks * s_.ny, V{} + nan);
    for (size_t lane = 0; lane < s_.run.experiments; ++lane) {
      for (size_t i = 0; i < s_.nx; ++i) {
        lane_of(s_.states(bundle.first_block)[i], lane) = lane_of(carry_[i], lane);
      }
    }
    return nan;
  }

  const Sweep<V> s_;
  const Scratch<V> memory_;
  Trajectory trajectory_;
  V* const carry_ = memory_;  // the state that the next piece starts from
  V* const between_ = carry_ + s_.nx;
};

template <class V>
double forward(const Frame& frame, const Run& run, Watch& watch) {
  return Forward<V>(frame, run).sweep(watch);
}

}  // namespace
}  // namespace nlident
