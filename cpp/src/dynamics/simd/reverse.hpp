// The adjoint recursion:  a(k) = step_x' a(k+1) + output_x' w r(k),  backwards from a = 0.
//
// A stitched lane does not know the adjoint at the end of its piece. The recursion is linear, so
// the lane carries direction 0, driven by the residuals, and one undriven direction for each
// state, which `stitch` then combines. In a section a lane has a whole stretch, on which the
// undriven directions of a stable system soon die away and are dropped.
#pragma once

#include "dynamics/simd/section.hpp"
#include "dynamics/simd/sweep.hpp"

namespace nlident {
namespace {

template <class V>
class Reverse {
 public:
  Reverse(const Frame& frame, const Run& run)
      : s_(frame, run),
        directions_(s_.stitched ? s_.nx + 1 : 1),
        slots_(s_.nx > 0 ? s_.step.slots : 0),
        adjoints_(2 * directions_ * s_.nx),
        step_sums_(directions_ * slots_),
        output_sums_(s_.output.slots),
        between_((s_.substeps - 1) * s_.nx),
        seed_(s_.ny),
        pulled_(s_.nx),
        edge_(2 * s_.nx),
        dropped_(directions_),
        trajectory_(*frame.model, s_.c, frame.parameters) {}

  void sweep(const V* pulled, double* dp, double* dx0, Watch& watch) {
    if (s_.integrated) record(watch);
    const Bundle* const first = s_.run.begin + s_.run.sections * kLanes<V> * s_.run.stretch;
    for (const Bundle* bundle = s_.run.end; bundle-- != first;) {
      watch.check();
      if (s_.stitched) open_pieces();
      for (size_t t = bundle->blocks; t-- > 0;) {
        const bool ragged = t >= bundle->common_steps;
        if (s_.integrated && !ragged) trajectory_.pull(raw(now_), dp, watch);
        if (s_.nx > 0 && !s_.integrated) pull_step(bundle->first_block + t);
        if (ragged) forget_steps_past_the_end(*bundle, t);
        pull_output(bundle->first_block + t);
        if (ragged) forget_outputs_past_the_end(*bundle, t);
      }
      if (s_.stitched) stitch();
    }
    for (size_t section = s_.run.sections; section-- > 0;) {
      take_up(pulled + section * section_size());
      stitch();
    }
    if (s_.nx > 0) collect(s_.step, step_sums_, dp);
    collect(s_.output, output_sums_, dp);
    for (size_t lane = 0; lane < s_.run.experiments; ++lane) {
      double* row = dx0 + s_.run.begin->lane[lane].experiment * s_.nx;
      for (size_t i = 0; i < s_.nx; ++i) {
        row[i] = s_.stitched ? edge_[i] : lane_of(now_[i], lane);
      }
    }
  }

  // The frame's arrays are room for one round, and `stored` has the real ones.
  void pull_section(const Frame& stored, const Run& run, size_t index, V* pulled, Watch& watch) {
    const Section section(run, index);
    const Scratch<V> peaks(directions_ * s_.nx);
    open_pieces();
    for (size_t round = section.rounds; round-- > 0;) {
      watch.check();
      section.gather(round, stored.drive, s_.nv, s_.frame.drive);
      section.gather(round, stored.states, s_.nx, s_.frame.states);
      section.gather(round, stored.slope, s_.ny, s_.frame.slope);
      section.gather(round, stored.results, s_.ny, s_.frame.results);
      for (size_t block = section.samples; block-- > 0;) {
        if (block % 32 == 0) drop_faded(peaks);
        pull_step(block);
        pull_output(block);
      }
    }
    pulled += index * section_size();
    copy(now_, directions_ * s_.nx, pulled);
    copy(step_sums_.get(), directions_ * slots_, pulled += directions_ * s_.nx);
    copy(output_sums_.get(), s_.output.slots, pulled + directions_ * slots_);
  }

 private:
  size_t section_size() const { return directions_ * (s_.nx + slots_) + s_.output.slots; }

  // Goes on as if the section's stretches were the pieces of a bundle that has just been pulled.
  void take_up(const V* pulled) {
    const V* sums = pulled + directions_ * s_.nx;
    copy(pulled, directions_ * s_.nx, now_);
    add_scaled(V{} + 1, sums, slots_, step_sums_.get());
    copy(sums + slots_, s_.nx * slots_, step_sums_ + slots_);
    add_scaled(V{} + 1, sums + directions_ * slots_, s_.output.slots, output_sums_.get());
  }

  // Each element is compared with its own peak, so the states' units do not matter.
  void drop_faded(V* peaks) {
    for (size_t d = 1; d < directions_; ++d) {
      if (dropped_[d]) continue;
      V remains{};
      for (size_t i = d * s_.nx; i < (d + 1) * s_.nx; ++i) {
        peaks[i] = larger(peaks[i], magnitude(now_[i]));
        remains += magnitude(now_[i]) - 1e-16 * peaks[i] <= 0 ? V{} : V{} + 1;
      }
      if (total(remains) > 0) continue;
      dropped_[d] = true;
      fill(now_ + d * s_.nx, s_.nx);
      fill(before_ + d * s_.nx, s_.nx);
    }
  }

  // Integrates again, since derivatives may need shorter steps than the states did.
  void record(Watch& watch) {
    trajectory_.record();
    s_.begin(trajectory_);
    const size_t end = s_.run.end[-1].first_block + s_.run.end[-1].common_steps;
    for (size_t block = s_.run.begin->first_block; block < end; ++block) {
      trajectory_.advance(s_.drive(block), raw(pulled_.get()), watch);
    }
  }

  void pull_step(size_t block) {
    const double* v = s_.drive(block);
    const auto state = [&](int j) {
      return raw(j == 0 ? s_.states(block) : between_ + (j - 1) * s_.nx);
    };
    for (int j = 1; j < s_.substeps; ++j) {
      s_.step.value(s_.c, state(j - 1), v, (j - 1) * s_.span, s_.span, state(j));
    }
    for (int j = s_.substeps; j-- > 0;) {
      for (size_t d = 0; d < directions_; ++d) {
        if (dropped_[d]) continue;
        s_.step.adjoint(s_.c, state(j), v, j * s_.span, s_.span, raw(now_ + d * s_.nx),
                        raw(before_ + d * s_.nx), raw(step_sums_ + d * slots_));
      }
      exchange(now_, before_);
    }
  }

  void pull_output(size_t block) {
    for (size_t i = 0; i < s_.ny; ++i) seed_[i] = s_.slope(block)[i] * s_.results(block)[i];
    s_.output.adjoint(s_.c, raw(s_.states(block)), s_.drive(block), 0, 1, raw(seed_.get()),
                      raw(pulled_.get()), raw(output_sums_.get()));
    for (size_t i = 0; i < s_.nx; ++i) now_[i] += pulled_[i];
  }

  static void clear_lane(V* values, size_t count, size_t lane) {
    for (size_t i = 0; i < count; ++i) lane_of(values[i], lane) = 0;
  }

  // Past the end of its experiment a lane computes on padding, which may well be NaN.
  void forget_steps_past_the_end(const Bundle& bundle, size_t t) {
    for (size_t lane = 0; lane < kLanes<V>; ++lane) {
      if (bundle.lane[lane].steps != t) continue;
      clear_lane(now_, directions_ * s_.nx, lane);
      clear_lane(step_sums_, directions_ * slots_, lane);
    }
  }

  void forget_outputs_past_the_end(const Bundle& bundle, size_t t) {
    for (size_t lane = 0; lane < kLanes<V>; ++lane) {
      if (bundle.lane[lane].samples != t) continue;
      clear_lane(now_, s_.nx, lane);
      clear_lane(output_sums_, s_.output.slots, lane);
    }
  }

  void open_pieces() {
    fill(now_, directions_ * s_.nx);
    for (size_t i = 0; i < s_.nx; ++i) now_[(i + 1) * s_.nx + i] += 1;
    fill(step_sums_ + slots_, s_.nx * slots_);
  }

  // Carries the true adjoint `edge_` from the end of the bundle's last piece to its first sample.
  void stitch() {
    V* const at_end = before_;
    double* const at_start = edge_ + s_.nx;
    for (size_t lane = kLanes<V>; lane-- > 0;) {
      for (size_t i = 0; i < s_.nx; ++i) at_start[i] = lane_of(now_[i], lane);
      for (size_t d = 0; d < s_.nx; ++d) {
        lane_of(at_end[d], lane) = edge_[d];
        for (size_t i = 0; i < s_.nx; ++i) {
          at_start[i] += weighted(edge_[d], lane_of(now_[(d + 1) * s_.nx + i], lane));
        }
      }
      copy(at_start, s_.nx, edge_.get());
    }
    for (size_t d = 0; d < s_.nx; ++d) {
      const V* sums = step_sums_ + (d + 1) * slots_;
      for (size_t i = 0; i < slots_; ++i) step_sums_[i] += weighted(at_end[d], sums[i]);
    }
  }

  void collect(const nlident_map& map, const V* sums, double* dp) {
    for (int slot = 0; slot < map.slots; ++slot) {
      if (map.slot_parameter[slot] >= 0) dp[map.slot_parameter[slot]] += total(sums[slot]);
    }
  }

  const Sweep<V> s_;
  const size_t directions_, slots_;
  const Scratch<V> adjoints_, step_sums_, output_sums_, between_, seed_, pulled_;
  const Scratch<double> edge_, dropped_;
  Trajectory trajectory_;
  V* now_ = adjoints_;
  V* before_ = now_ + directions_ * s_.nx;
};

template <class V>
void reverse(const Frame& frame, const Run& run, const double* pulled, double* dp, double* dx0,
             Watch& watch) {
  Reverse<V>(frame, run).sweep(as<V>(pulled), dp, dx0, watch);
}

inline void pull_section(const Frame& frame, const Run& run, size_t section, double* pulled,
                         Watch& watch) {
  const nlident_shape& shape = frame.model->shape;
  const size_t values = Section(run, section).samples * kWidth;
  const Buffer drive(values * shape.drives), states(values * shape.states);
  const Buffer slope(values * shape.outputs), results(values * shape.outputs);
  Frame round = frame;
  round.drive = drive.data;
  round.states = states.data;
  round.slope = slope.data;
  round.results = results.data;
  Reverse<Vector>(round, run).pull_section(frame, run, section, as<Vector>(pulled), watch);
}

}  // namespace
}  // namespace nlident
