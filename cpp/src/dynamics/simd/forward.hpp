// Simulation: states, then outputs and cost, a bundle at a time.
#pragma once

#include "dynamics/simd/likelihood.hpp"
#include "dynamics/simd/section.hpp"
#include "dynamics/simd/sweep.hpp"
#include "dynamics/softening.hpp"

namespace nlident {
namespace {

// The relative gap in every state within which two simulations differ only by their rounding.
constexpr double kJoined = 32 * 2.220446049250313e-16;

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

  double sweep(const double* ahead, Watch& watch) {
    const size_t run_ahead = s_.run.sections * kLanes<V> * s_.run.stretch;
    double cost = 0;
    for (const Bundle* bundle = s_.run.begin; bundle != s_.run.end; ++bundle) {
      watch.check();
      const size_t index = bundle - s_.run.begin;
      if (index < run_ahead && gap(0, index) <= kJoined) {
        const double* kept = ahead + place(index);
        for (size_t i = 0; i < s_.nx; ++i) lane_of(carry_[i], 0) = kept[i];
        cost += kept[2 * s_.nx];
        continue;
      }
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
    return cost;
  }

  // Keeps for each bundle the state at its end, that state the first time, and its cost.
  void run_ahead(const Section& section, bool again, double* ahead, Watch& watch) {
    const Scratch<V> drive(section.samples * s_.nv), states(section.samples * s_.nx);
    for (size_t lane = 0; again && lane < kLanes<V>; ++lane) {
      if (section.bundle(0, lane) == 0) continue;
      const double* before = ahead + place(section.bundle(0, lane) - 1) + s_.nx;
      for (size_t i = 0; i < s_.nx; ++i) lane_of(carry_[i], lane) = before[i];
    }
    for (size_t round = 0; round < section.rounds; ++round) {
      watch.check();
      if (again && !is_closing_in(section, round)) return;
      section.gather(round, s_.frame.drive, s_.nv, raw(drive.get()));
      copy(carry_, s_.nx, states.get());
      advance(s_.step.value, raw(states.get()), raw(drive.get()), section.samples);
      section.scatter(round, raw(states.get()), s_.nx, s_.frame.states);
      for (size_t lane = 0; lane < kLanes<V>; ++lane) {
        double* kept = ahead + place(section.bundle(round, lane));
        for (size_t i = 0; i < s_.nx; ++i) kept[i] = lane_of(carry_[i], lane);
        if (!again) copy(kept, s_.nx, kept + s_.nx);
        kept[2 * s_.nx] = observe(s_.run.begin[section.bundle(round, lane)]);
      }
    }
  }

 private:
  size_t place(size_t bundle) const { return bundle * (2 * s_.nx + 1); }

  // Between a lane's state and the first one of a bundle; 1 if either is not finite.
  double gap(size_t lane, size_t bundle) const {
    V* stored = s_.states(s_.run.begin[bundle].first_block);
    double worst = 0;
    for (size_t i = 0; i < s_.nx; ++i) {
      const double a = lane_of(carry_[i], lane), b = lane_of(stored[i], 0);
      const double size = __builtin_fabs(a) + __builtin_fabs(b);
      if (!(size < __builtin_inf())) return 1;
      if (__builtin_fabs(a - b) > worst * size) worst = __builtin_fabs(a - b) / size;
    }
    return worst;
  }

  // Whether some lane has yet to join its first simulation, and is on course to within two
  // stretches.
  bool is_closing_in(const Section& section, size_t round) const {
    const double widest = __builtin_pow(kJoined, 0.5 * round / section.rounds);
    for (size_t lane = 0; lane < kLanes<V>; ++lane) {
      const double left = gap(lane, section.bundle(round, lane));
      if (left > kJoined && left <= widest) return true;
    }
    return false;
  }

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

  // Returns the bundle's cost.
  double observe(const Bundle& bundle) const {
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
    return total((squares + poison) / 2 + likelihood.take());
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
double forward(const Frame& frame, const Run& run, const double* ahead, Watch& watch) {
  return Forward<V>(frame, run).sweep(ahead, watch);
}

inline void run_ahead(const Frame& frame, const Run& run, size_t section, bool again, double* ahead,
                      Watch& watch) {
  Forward<Vector>(frame, run).run_ahead(Section(run, section), again, ahead, watch);
}

}  // namespace
}  // namespace nlident
