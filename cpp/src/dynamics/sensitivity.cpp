#include "nlident/sensitivity.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "dynamics/planner.hpp"
#include "linear/triangular.hpp"

namespace nlident {
namespace {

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
