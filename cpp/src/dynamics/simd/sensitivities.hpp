// The sensitivity recursion:  S(k+1) = step_x S(k) + step_p,  J(k) = w (output_x S(k) + output_p).
//
// S has columns for initial states and then for parameters. In a stitched lane the former are all
// the states at the start of its piece, and `stitch` turns them into what the caller chose.
#pragma once

#include "dynamics/simd/sweep.hpp"

namespace nlident {
namespace {

// Multiplies S by the derivative of one map.
template <class V>
class Linearisation {
 public:
  Linearisation(const Sweep<V>& sweep, const nlident_map& map, const Pattern& pattern, size_t rows,
                size_t kept_rows)
      : s_(sweep),
        map_(map),
        pattern_(pattern),
        rows_(rows),
        kept_rows_(kept_rows),
        values_(map.jacobian ? map.entries : rows * (sweep.nx + map.slots)),
        seed_(rows) {}

  void evaluate(const V* x, const double* v, double from, V* value, bool want_value) const {
    if (map_.jacobian) {
      return map_.jacobian(s_.c, raw(x), v, from, s_.span, raw(value), raw(values_.get()));
    }
    if (want_value) map_.value(s_.c, raw(x), v, from, s_.span, raw(value));
    for (size_t row = 0; row < rows_; ++row) {
      V* dx = values_ + row * (s_.nx + map_.slots);
      fill(dx + s_.nx, map_.slots);
      seed_[row] += 1;
      map_.adjoint(s_.c, raw(x), v, from, s_.span, raw(seed_.get()), raw(dx), raw(dx + s_.nx));
      seed_[row] = V{};
    }
  }

  void apply(const V* sensitivity, size_t columns, size_t first_parameter, V* result) const {
    size_t first = 0;
    if constexpr (kLanes<V> == 1) {  // the vector lanes are free to take columns
      for (; first + 4 * kWidth <= columns; first += 4 * kWidth)
        multiply<4, Vector>(sensitivity + first, columns, result + first);
      for (; first + kWidth <= columns; first += kWidth)
        multiply<1, Vector>(sensitivity + first, columns, result + first);
    }
    for (; first + 8 <= columns; first += 8)
      multiply<8>(sensitivity + first, columns, result + first);
    const V* from = sensitivity + first;
    V* to = result + first;
    switch (columns - first) {
      case 1:
        multiply<1>(from, columns, to);
        break;
      case 2:
        multiply<2>(from, columns, to);
        break;
      case 3:
        multiply<3>(from, columns, to);
        break;
      case 4:
        multiply<4>(from, columns, to);
        break;
      case 5:
        multiply<5>(from, columns, to);
        break;
      case 6:
        multiply<6>(from, columns, to);
        break;
      case 7:
        multiply<7>(from, columns, to);
        break;
    }
    for (size_t i = 0; i < pattern_.by_parameter_count; ++i) {
      const Entry& entry = pattern_.by_parameter[i];
      result[entry.row * columns + first_parameter + entry.column] += values_[entry.value];
    }
  }

 private:
  // As many groups of columns at a time as stay in registers. Rows need not be aligned for a Group.
  template <size_t kGroups, class Group = V>
  void multiply(const V* __restrict from, size_t stride, V* __restrict to) const {
    constexpr size_t kColumns = kLanes<Group> / kLanes<V>;
    const V* const values = values_;
    const Entry* entry = pattern_.by_state;
    const Entry* const end = entry + pattern_.by_state_count;
    for (size_t row = 0; row < kept_rows_; ++row, to += stride) {
      Group sums[kGroups] = {};
      for (; entry != end && entry->row == row; ++entry) {
        const V* source = from + entry->column * stride;
        for (size_t j = 0; j < kGroups; ++j) {
          sums[j] += values[entry->value] * load<Group>(source + j * kColumns);
        }
      }
      for (size_t j = 0; j < kGroups; ++j) store(sums[j], to + j * kColumns);
    }
  }

  template <class Group>
  static Group load(const V* from) {
    Group group;
    __builtin_memcpy(&group, from, sizeof group);
    return group;
  }

  template <class Group>
  static void store(Group group, V* to) {
    __builtin_memcpy(to, &group, sizeof group);
  }

  const Sweep<V>& s_;
  const nlident_map& map_;
  const Pattern pattern_;
  const size_t rows_, kept_rows_;
  const Scratch<V> values_, seed_;
};

template <class V>
class Sensitivities {
 public:
  Sensitivities(const Frame& frame, const Run& run, const SensitivityPlan& plan)
      : s_(frame, run),
        plan_(plan),
        ns_(plan.reached),
        state_columns_(s_.stitched ? ns_ : plan.state_count),
        columns_(state_columns_ + plan.parameter_count),
        chosen_(plan.state_count + plan.parameter_count),
        directions_(s_.step.tangent ? s_.step.directions : 0),
        step_(s_, s_.step, plan.step, s_.step.tangent || s_.integrated ? 0 : s_.nx, ns_),
        output_(s_, s_.output, plan.output, s_.ny, s_.ny),
        matrices_(2 * ns_ * columns_),
        rows_(s_.ny * columns_),
        between_(2 * s_.nx),
        outputs_(s_.ny),
        tile_(longest_column() * (chosen_ + 1)),
        piece_rows_(s_.stitched ? longest_column() * ns_ : 0),
        piece_starts_(s_.stitched ? ns_ * chosen_ : 0),
        edge_(s_.stitched ? 2 * ns_ * chosen_ : 0),
        tangents_(directions_ * (2 * ns_ + frame.model->shape.parameters)),
        trajectory_(*frame.model, s_.c, frame.parameters) {
    if (s_.integrated) {
      trajectory_.differentiate(plan.states, plan.state_count, plan.parameters,
                                plan.parameter_count);
      s_.begin(trajectory_);
    }
    for (size_t j = 0; j < plan.state_count; ++j) {
      if (s_.stitched) {
        edge_[plan.states[j] * chosen_ + j] = 1;
      } else {
        now_[plan.states[j] * columns_ + j] += 1;
      }
    }
  }

  void sweep(TileSink& sink, Watch& watch) {
    for (const Bundle* bundle = s_.run.begin; bundle != s_.run.end; ++bundle) {
      const size_t rows = bundle->blocks * s_.ny;
      height_ = padded(rows * kLanes<V>) / kLanes<V>;
      if (s_.stitched) open_pieces();
      for (size_t t = 0; t < bundle->blocks; ++t) {
        if (t % 16 == 0) watch.check();
        write_rows(bundle->first_block + t, t * s_.ny);
        if (s_.integrated && t < bundle->common_steps) integrate(bundle->first_block + t, watch);
        if (ns_ > 0 && !s_.integrated) push_step(bundle->first_block + t);
      }
      if (s_.stitched) stitch(*bundle);
      copy(s_.results(bundle->first_block), rows, tile_ + chosen_ * height_);
      for (size_t j = 0; j <= chosen_; ++j) fill(tile_ + j * height_ + rows, height_ - rows);
      sink.take(*bundle, raw(tile_.get()), height_ * kLanes<V>);
    }
  }

 private:
  size_t longest_column() const { return padded(s_.run.begin->blocks * s_.ny); }

  void write_rows(size_t block, size_t first_row) {
    s_.prefetch_drive(block + 1);
    output_.evaluate(s_.states(block), s_.drive(block), 0, outputs_, false);
    output_.apply(now_, columns_, state_columns_, rows_);
    for (size_t i = 0; i < s_.ny; ++i) {
      const V weight = s_.slope(block)[i];
      const V* from = rows_ + i * columns_;
      V* to = (s_.stitched ? piece_rows_ : tile_) + first_row + i;
      for (size_t j = 0; j < state_columns_; ++j) to[j * height_] = weighted(weight, *from++);
      to = tile_ + first_row + i;
      for (size_t j = plan_.state_count; j < chosen_; ++j) {
        to[j * height_] = weighted(weight, *from++);
      }
    }
  }

  void integrate(size_t block, Watch& watch) {
    trajectory_.advance(s_.drive(block), raw(between_.get()), watch);
    trajectory_.sensitivities(raw(now_));
  }

  void push_step(size_t block) {
    const V* x = s_.states(block);
    for (int j = 0; j < s_.substeps; ++j) {
      V* next = between_ + (j & 1) * s_.nx;
      if (directions_ > 0) {
        push_tangents(raw(x), s_.drive(block), j * s_.span, raw(next));
      } else {
        step_.evaluate(x, s_.drive(block), j * s_.span, next, j + 1 < s_.substeps);
        step_.apply(now_, columns_, state_columns_, after_);
      }
      exchange(now_, after_);
      x = next;
    }
  }

  // For a model with one lane, whose tangent function has the columns of S in its vector lanes.
  void push_tangents(const double* x, const double* v, double from, double* next) {
    double* const dx = tangents_;
    double* const dnext = dx + ns_ * directions_;
    double* const dp = dnext + ns_ * directions_;
    for (size_t first = 0; first < columns_; first += directions_) {
      const size_t count = columns_ - first < directions_ ? columns_ - first : directions_;
      const auto set_parameter_seeds = [&](double seed) {
        for (size_t d = 0; d < count; ++d) {
          if (first + d < state_columns_) continue;
          dp[plan_.parameters[first + d - state_columns_] * directions_ + d] = seed;
        }
      };
      for (size_t i = 0; i < ns_; ++i) {
        copy(raw(now_) + i * columns_ + first, count, dx + i * directions_);
      }
      set_parameter_seeds(1);
      s_.step.tangent(s_.c, x, v, from, s_.span, dx, dp, next, dnext);
      set_parameter_seeds(0);
      for (size_t i = 0; i < ns_; ++i) {
        copy(dnext + i * directions_, count, raw(after_) + i * columns_ + first);
      }
    }
  }

  void open_pieces() {
    fill(now_, ns_ * columns_);
    for (size_t i = 0; i < ns_; ++i) now_[i * columns_ + i] += 1;
  }

  // Carries the true S, `edge_`, from piece to piece, and then corrects each lane's rows by it.
  void stitch(const Bundle& bundle) {
    const size_t size = ns_ * chosen_;
    double* const next = edge_ + size;
    for (size_t lane = 0; lane < kLanes<V>; ++lane) {
      const bool idle = bundle.lane[lane].samples == 0;
      for (size_t i = 0; i < size; ++i) lane_of(piece_starts_[i], lane) = idle ? 0 : edge_[i];
      for (size_t i = 0; i < ns_; ++i) {
        V* const across = now_ + i * columns_;
        double* const row = next + i * chosen_;
        fill(row, plan_.state_count);
        for (size_t j = 0; j < plan_.parameter_count; ++j) {
          row[plan_.state_count + j] = lane_of(across[ns_ + j], lane);
        }
        for (size_t k = 0; k < ns_; ++k) {
          add_scaled(lane_of(across[k], lane), edge_ + k * chosen_, chosen_, row);
        }
      }
      copy(next, size, edge_.get());
    }
    const size_t rows = bundle.blocks * s_.ny;
    fill(tile_.get(), plan_.state_count * height_);
    for (size_t j = 0; j < chosen_; ++j) {
      for (size_t k = 0; k < ns_; ++k) {
        add_scaled(piece_starts_[k * chosen_ + j], piece_rows_ + k * height_, rows,
                   tile_ + j * height_);
      }
    }
  }

  const Sweep<V> s_;
  const SensitivityPlan plan_;
  const size_t ns_, state_columns_, columns_;  // of S
  const size_t chosen_;                        // columns of J
  const size_t directions_;
  const Linearisation<V> step_, output_;
  const Scratch<V> matrices_, rows_, between_, outputs_, tile_, piece_rows_, piece_starts_;
  const Scratch<double> edge_, tangents_;
  Trajectory trajectory_;
  V* now_ = matrices_;
  V* after_ = now_ + ns_ * columns_;
  size_t height_ = 0;  // of the tile, in units of V
};

template <class V>
void sensitivities(const Frame& frame, const Run& run, const SensitivityPlan& plan, TileSink& sink,
                   Watch& watch) {
  Sensitivities<V>(frame, run, plan).sweep(sink, watch);
}

}  // namespace
}  // namespace nlident
