#include "nlident/sensitivity.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "evaluation.hpp"
#include "triangular.hpp"

namespace nlident {
namespace {

// The entries of a map's derivative that the chosen columns need.
class Entries {
 public:
  Entries(const nlident_map& map, int rows, int states, const std::vector<int>& place) {
    const auto add = [&](size_t value, size_t row, int column) {
      if (column < states) {
        by_state_.push_back({value, row, static_cast<size_t>(column)});
      } else if (place.at(column - states) >= 0) {
        by_parameter_.push_back({value, row, static_cast<size_t>(place[column - states])});
      }
    };
    if (map.tangent) return;
    if (map.jacobian) {
      for (int i = 0; i < map.entries; ++i) add(i, map.entry_row[i], map.entry_column[i]);
      std::stable_sort(by_state_.begin(), by_state_.end(),
                       [](const Entry& a, const Entry& b) { return a.row < b.row; });
      return;
    }
    require(rows == 0 || map.adjoint, "the model lacks a derivative function");
    // One adjoint call for each row gives [dx, slots].
    size_t value = 0;
    for (int row = 0; row < rows; ++row) {
      for (int i = 0; i < states; ++i) add(value++, row, i);
      for (int slot = 0; slot < map.slots; ++slot, ++value) {
        if (map.slot_parameter[slot] >= 0) add(value, row, states + map.slot_parameter[slot]);
      }
    }
  }

  // Of a step: marks the states that depend on a chosen parameter or on a marked state.
  void spread(std::vector<bool>& reached) const {
    for (const Entry& entry : by_parameter_) reached[entry.row] = true;
    for (bool grew = true; std::exchange(grew, false);) {
      for (const Entry& entry : by_state_) {
        if (reached[entry.column] && !reached[entry.row]) reached[entry.row] = grew = true;
      }
    }
  }

  // Renumbers the states, dropping those with no number.
  void renumber(const std::vector<int>& number, bool rows_are_states) {
    const auto is_dropped = [&](const Entry& entry) { return number[entry.column] < 0; };
    by_state_.erase(std::remove_if(by_state_.begin(), by_state_.end(), is_dropped),
                    by_state_.end());
    for (Entry& entry : by_state_) entry.column = number[entry.column];
    for (auto* entries : {&by_state_, &by_parameter_}) {
      for (Entry& entry : *entries) entry.row = rows_are_states ? number[entry.row] : entry.row;
    }
  }

  Pattern pattern() const {
    return {by_state_.data(), by_state_.size(), by_parameter_.data(), by_parameter_.size()};
  }

 private:
  std::vector<Entry> by_state_, by_parameter_;
};

std::vector<int> places(const std::vector<int>& chosen, int count) {
  std::vector<int> place(count, -1);
  for (size_t i = 0; i < chosen.size(); ++i) {
    require(chosen[i] >= 0 && chosen[i] < count && place[chosen[i]] < 0,
            "a column is out of range or repeated");
    place[chosen[i]] = static_cast<int>(i);
  }
  return place;
}

class Planner {
 public:
  Planner(const nlident_model& model, const Columns& columns)
      : place_(places(columns.parameters, model.shape.parameters)),
        step_(model.step, model.shape.states, model.shape.states, place_),
        output_(model.output, model.shape.outputs, model.shape.states, place_) {
    require(!model.output.tangent && (!model.step.tangent || model.shape.lanes == 1),
            "only the step of a model with one lane may have a tangent function");
    std::vector<bool> reached;
    for (int place : places(columns.states, model.shape.states)) {
      reached.push_back(place >= 0 || model.step.tangent);
    }
    step_.spread(reached);
    std::vector<int> number;
    int count = 0;
    for (bool is_reached : reached) number.push_back(is_reached ? count++ : -1);
    step_.renumber(number, true);
    output_.renumber(number, false);
    for (int state : columns.states) states_.push_back(number[state]);
    plan_ = {
        static_cast<size_t>(count), states_.data(),  states_.size(),   columns.parameters.data(),
        columns.parameters.size(),  step_.pattern(), output_.pattern()};
  }

  void run(const Evaluation& evaluation, const Run& run, TileSink& sink, Watch& watch) const {
    evaluation.recursions.sensitivities(evaluation.frame, run, plan_, sink, watch);
  }

 private:
  std::vector<int> place_;
  Entries step_, output_;
  std::vector<int> states_;
  SensitivityPlan plan_;
};

// Reduces the rows of one run. Experiments with columns of their own need a triangle each.
class Reducer final : public TileSink {
 public:
  Reducer(const Frame& frame, const Run& run, const Columns& columns, Triangle& shared)
      : run_(run),
        lanes_(frame.model->shape.lanes),
        outputs_(frame.model->shape.outputs),
        columns_(columns.size()),
        own_columns_(columns.states.size()),
        shared_(shared),
        lane_tile_(run.experiments > 1 ? padded(frame.max_blocks * outputs_) * columns_ : 0) {
    if (own_columns_ > 0) own_.assign(run.experiments, Triangle(columns_));
  }

  void take(const Bundle& bundle, double* tile, size_t height) override {
    if (own_.size() <= 1) return (own_.empty() ? shared_ : own_[0]).absorb(tile, height);
    for (size_t lane = 0; lane < own_.size(); ++lane) {
      const size_t rows = bundle.lane[lane].samples * outputs_, lane_height = padded(rows);
      for (size_t column = 0; column < columns_; ++column) {
        double* to = lane_tile_.data + column * lane_height;
        for (size_t i = 0; i < rows; ++i) to[i] = tile[column * height + i * lanes_ + lane];
        std::fill(to + rows, to + lane_height, 0.0);
      }
      own_[lane].absorb(lane_tile_.data, lane_height);
    }
  }

  void finish(double* own_rows, Watch& watch) {
    const size_t size = own_columns_ * columns_;
    for (size_t lane = 0; lane < own_.size(); ++lane) {
      std::copy_n(own_[lane].row(0), size, own_rows + run_.begin->lane[lane].experiment * size);
      shared_.absorb_corner(own_[lane], watch);
    }
  }

 private:
  const Run& run_;
  const size_t lanes_, outputs_, columns_, own_columns_;
  Triangle& shared_;
  std::vector<Triangle> own_;
  Buffer lane_tile_;
};

class RowWriter final : public TileSink {
 public:
  RowWriter(const Problem::Storage& storage, size_t columns, double* rows)
      : storage_(storage), columns_(columns), rows_(rows) {}

  void take(const Bundle& bundle, double* tile, size_t height) override {
    const size_t outputs = storage_.shape.outputs;
    const size_t first = bundle.first_block * outputs * storage_.shape.lanes;
    storage_.for_each_value(bundle, outputs, [&](size_t row, size_t channel, size_t index) {
      double* to = rows_ + (row * outputs + channel) * columns_;
      for (size_t j = 0; j < columns_; ++j) to[j] = tile[j * height + index - first];
    });
  }

 private:
  const Problem::Storage& storage_;
  const size_t columns_;
  double* rows_;
};

}  // namespace

double factor(const nlident_model& model, Problem& problem, const Point& point,
              const Columns& columns, const double* cotangent, double* own, double* shared,
              const Execution& execution) {
  Evaluation evaluation(model, problem, point);
  evaluation.cotangent = cotangent;
  const Planner planner(model, columns);
  const size_t size = columns.parameters.size() + 1;
  std::vector<Triangle> triangles(evaluation.storage.schedule.shards.size(), Triangle(size));
  const auto reduce = [&](size_t shard, const Run& run, Watch& watch) {
    Reducer reducer(evaluation.frame, run, columns, triangles[shard]);
    planner.run(evaluation, run, reducer, watch);
    reducer.finish(own, watch);
  };
  const double total = evaluation.sweep(execution, reduce, /*reuse=*/true);
  if (std::isfinite(total)) merge(triangles, shared, execution);
  return total;
}

double jacobian(const nlident_model& model, Problem& problem, const Point& point,
                const Columns& columns, double* rows, const Execution& execution) {
  Evaluation evaluation(model, problem, point);
  const Planner planner(model, columns);
  RowWriter writer(evaluation.storage, columns.size(), rows);
  const auto write = [&](size_t, const Run& run, Watch& watch) {
    planner.run(evaluation, run, writer, watch);
  };
  return evaluation.sweep(execution, write, /*reuse=*/true);
}

}  // namespace nlident
