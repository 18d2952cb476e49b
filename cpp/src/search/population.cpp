#include "nlident/population.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "dynamics/softening.hpp"
#include "dynamics/storage.hpp"
#include "runtime/parallel.hpp"
#include "runtime/require.hpp"
#include "search/checked_cost.hpp"
#include "search/kernels.hpp"

namespace nlident {
namespace {

// Spreads points over lanes. Each group of them is a task, with a workspace of its own.
class InLanes : public BatchFunction {
 public:
  size_t dimensions() const override { return varied_.size(); }

  void evaluate(const double* points, const double* ceilings, size_t count,
                double* values) override {
    const size_t groups = (count + lanes_ - 1) / lanes_, tasks = std::min(groups, most_tasks_);
    while (workspaces_.size() < tasks) workspaces_.push_back(new_workspace());
    parallel_for(tasks, execution_, [&](size_t task, Watch& watch) {
      Workspace& own = workspaces_[task];
      for (size_t first = task * lanes_; first < count; first += tasks * lanes_) {
        for (size_t lane = 0; lane < lanes_; ++lane) {
          const size_t member = std::min(first + lane, count - 1);
          own.ceilings.data[lane] = ceilings[member];
          for (size_t j = 0; j < varied_.size(); ++j) {
            own.values.data[varied_[j] * lanes_ + lane] = points[member * varied_.size() + j];
          }
        }
        if (model_.prepare) model_.prepare(own.values.data, own.constants.data, model_.context);
        compute(own, model_.prepare ? own.constants.data : own.values.data, watch);
        std::copy_n(own.results.data, std::min(lanes_, count - first), values + first);
      }
    });
  }

 protected:
  struct Workspace {
    Buffer values, constants, scratch, state, ceilings, results;
  };

  InLanes(const nlident_model& model, std::vector<double> values, std::vector<size_t> varied,
          Execution execution)
      : model_(model),
        lanes_(model.shape.lanes),
        values_(std::move(values)),
        varied_(std::move(varied)),
        execution_(std::move(execution)),
        most_tasks_(execution_.threads > 1 ? 4 * execution_.threads : 1) {
    check_shape(model.shape);
    require(model.output.value && (model.step.value || !model.shape.states),
            "the model lacks a value function");
    for (size_t index : varied_) require(index < values_.size(), "a varied entry is out of range");
  }

  virtual void compute(Workspace& own, const double* constants, Watch& watch) const = 0;

  const nlident_model& model_;
  const size_t lanes_;

 private:
  Workspace new_workspace() const {
    const nlident_shape& shape = model_.shape;
    Workspace own{Buffer(values_.size() * lanes_),
                  Buffer(model_.prepare ? model_.constants * lanes_ : 0),
                  Buffer((size_t{0} + shape.states + shape.drives + shape.outputs) * lanes_),
                  Buffer(shape.states * lanes_),
                  Buffer(lanes_),
                  Buffer(lanes_)};
    for (size_t i = 0; i < values_.size(); ++i)
      std::fill_n(own.values.data + i * lanes_, lanes_, values_[i]);
    return own;
  }

  const std::vector<double> values_;
  const std::vector<size_t> varied_;
  const Execution execution_;
  const size_t most_tasks_;
  std::vector<Workspace> workspaces_;
};

class ModelCost final : public InLanes {
 public:
  ModelCost(const nlident_model& model, std::vector<Experiment> experiments,
            std::vector<double> values, std::vector<size_t> varied, int substeps,
            Execution execution, const Loss& loss)
      : InLanes(model, std::move(values), std::move(varied), std::move(execution)),
        experiments_(std::move(experiments)),
        substeps_(substeps),
        loss_(checked(loss, model.shape.outputs)) {}

  void check_steps(StepErrors allowed, BatchFunction& exact) {
    allowed_ = allowed;
    exact_ = &exact;
  }

  void evaluate(const double* points, const double* ceilings, size_t count,
                double* values) override {
    InLanes::evaluate(points, ceilings, count, values);
    std::vector<size_t> failed;
    std::vector<double> again, limits;
    for (size_t i = 0; exact_ && i < count; ++i) {
      if (std::isfinite(values[i])) continue;
      failed.push_back(i);
      again.insert(again.end(), points + i * dimensions(), points + (i + 1) * dimensions());
      limits.push_back(ceilings[i]);
    }
    if (failed.empty()) return;
    std::vector<double> found(failed.size());
    exact_->evaluate(again.data(), limits.data(), failed.size(), found.data());
    for (size_t i = 0; i < failed.size(); ++i) values[failed[i]] = found[i];
  }

 private:
  void compute(Workspace& own, const double* constants, Watch& watch) const override {
    const auto add_costs = lanes_ == 1 ? search_kernels().one_lane : search_kernels().all_lanes;
    const Members members{
        &model_,          constants,           substeps_,       own.ceilings.data,
        own.results.data, own.scratch.data,    loss_.kind,      loss_.scales.data(),
        loss_.likelihood, loss_.plain_outputs, own.values.data, exact_ ? &allowed_ : nullptr};
    const size_t size = model_.shape.states * lanes_;
    const double* initial = own.values.data + model_.shape.parameters * lanes_;
    std::fill_n(own.results.data, lanes_, 0.0);
    for (const Experiment& each : experiments_) {
      std::copy_n(initial, size, own.state.data);
      initial += size;
      const Samples samples{each.samples, each.drive, each.measured, each.weight};
      if (!add_costs(members, samples, own.state.data, watch)) return;
    }
  }

  const std::vector<Experiment> experiments_;
  const int substeps_;
  const Loss loss_;
  StepErrors allowed_{};
  BatchFunction* exact_ = nullptr;
};

std::vector<size_t> all_of(size_t count) {
  std::vector<size_t> indices(count);
  std::iota(indices.begin(), indices.end(), 0);
  return indices;
}

class ModelValue final : public InLanes {
 public:
  ModelValue(const nlident_model& model, Execution execution)
      : InLanes(model, std::vector<double>(model.shape.parameters), all_of(model.shape.parameters),
                std::move(execution)) {}

 private:
  void compute(Workspace& own, const double* constants, Watch&) const override {
    model_.output.value(constants, own.state.data, own.scratch.data, 0, 1, own.results.data);
  }
};

class Pointwise final : public BatchFunction {
 public:
  Pointwise(std::function<double(const double*)> function, size_t dimensions, Execution execution)
      : function_(std::move(function)), dimensions_(dimensions), execution_(std::move(execution)) {}

  size_t dimensions() const override { return dimensions_; }

  void evaluate(const double* points, const double*, size_t count, double* values) override {
    std::vector<double> copy(points, points + count * dimensions_);  // a C function might write
    parallel_for(count, execution_,
                 [&](size_t i, Watch&) { values[i] = function_(&copy[i * dimensions_]); });
  }

 private:
  const std::function<double(const double*)> function_;
  const size_t dimensions_;
  const Execution execution_;
};

}  // namespace

std::unique_ptr<BatchFunction> model_cost(const nlident_model& model,
                                          std::vector<Experiment> experiments,
                                          std::vector<double> values, std::vector<size_t> varied,
                                          int substeps, Execution execution, const Loss& loss) {
  require(substeps >= 1 &&
              values.size() == model.shape.parameters + experiments.size() * model.shape.states,
          "the values must be the parameters and an initial state for each experiment");
  size_t steps = 0;
  for (const Experiment& each : experiments) {
    require(each.measured && (each.drive || model.shape.drives == 0),
            "an experiment lacks an array");
    steps += each.samples * substeps;
  }
  if (steps < 200 && !as_integrated(model)) execution.threads = 1;  // quicker than handing it over
  return std::make_unique<ModelCost>(model, std::move(experiments), std::move(values),
                                     std::move(varied), substeps, std::move(execution), loss);
}

void check_steps(BatchFunction& cost, StepErrors allowed, BatchFunction& exact) {
  require(cost.dimensions() == exact.dimensions(), "the functions differ in their variables");
  dynamic_cast<ModelCost&>(cost).check_steps(allowed, exact);
}

std::unique_ptr<BatchFunction> model_value(const nlident_model& model, Execution execution) {
  require(model.shape.states == 0 && model.shape.drives == 0 && model.shape.outputs == 1,
          "the model must have one output, and no state or drive");
  return std::make_unique<ModelValue>(model, std::move(execution));
}

std::unique_ptr<BatchFunction> pointwise(std::function<double(const double*)> function,
                                         size_t dimensions, Execution execution) {
  return std::make_unique<Pointwise>(std::move(function), dimensions, std::move(execution));
}

}  // namespace nlident
