#include "dynamics/evaluation.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>
#include <stdexcept>

#include "dynamics/softening.hpp"

namespace nlident {
namespace {

void replace_residuals(Problem::Storage& storage, const Run& run, const double* values) {
  const size_t outputs = storage.shape.outputs;
  for (const Bundle* bundle = run.begin; bundle != run.end; ++bundle) {
    storage.for_each_value(*bundle, outputs, [&](size_t row, size_t channel, size_t index) {
      storage.results.data[index] = values[row * outputs + channel];
    });
  }
}

// Constants may hold addresses, which as numbers are subnormal and can count as 0.
bool have_same_bits(const std::vector<double>& a, const std::vector<double>& b) {
  return a.size() == b.size() && std::memcmp(a.data(), b.data(), a.size() * sizeof(double)) == 0;
}

}  // namespace

Buffer prepare(const nlident_model& model, const nlident_shape& shape, const Point& point) {
  check_shape(shape);
  require(std::memcmp(&model.shape, &shape, sizeof shape) == 0,
          "the model and the problem differ in shape");
  require(model.output.value && (shape.states == 0 || model.step.value),
          "the model lacks a value function");
  require(shape.states == 0 || shape.lanes == 1 || model.step.value_lane,
          "a model with several lanes needs step.value_lane");
  require(point.substeps >= 1, "substeps must be at least 1");
  require((point.parameters || shape.parameters == 0) && (point.initial_states || !shape.states),
          "the point lacks parameters or initial states");
  const size_t lanes = shape.lanes;
  Buffer parameters(shape.parameters * lanes);
  for (int i = 0; i < shape.parameters; ++i) {
    std::fill_n(parameters.data + i * lanes, lanes, point.parameters[i]);
  }
  if (model.prepare == nullptr) return parameters;
  Buffer constants(model.constants * lanes);
  model.prepare(parameters.data, constants.data, model.context);
  return constants;
}

Evaluation::Evaluation(const nlident_model& model, Problem& problem, const Point& point,
                       bool keep_outputs)
    : storage(problem.storage()),
      recursions(storage.shape.lanes == 1 ? dynamic_kernels().one_lane
                                          : dynamic_kernels().all_lanes),
      constants_(prepare(model, storage.shape, point)) {
  frame.model = &model;
  frame.parameters = point.parameters;
  frame.constants = constants_.data;
  frame.initial_states = point.initial_states;
  frame.substeps = point.substeps;
  frame.max_blocks = storage.schedule.max_blocks;
  frame.drive = storage.drive.data;
  frame.measured = storage.measured.data;
  frame.weight = storage.weight.data;
  frame.loss = storage.loss.kind;
  frame.loss_scales = storage.loss.scales.data();
  frame.likelihood = storage.loss.likelihood;
  frame.plain_outputs = storage.loss.plain_outputs;
  frame.slope = is_least_squares(storage.loss) ? storage.weight.data : storage.slope.data;
  frame.states = storage.states.data;
  frame.results = storage.results.data;
  frame.keep_outputs = keep_outputs;
  storage.reports.resize(as_integrated(model) ? storage.experiments : 0);
  storage.peaks.resize(storage.reports.size() * storage.shape.states);
  frame.reports = storage.reports.data();
  frame.peaks = storage.peaks.data();

  point_.assign(point.parameters, point.parameters + storage.shape.parameters);
  point_.insert(point_.end(), point.initial_states,
                point.initial_states + storage.experiments * storage.shape.states);
  point_.push_back(point.substeps);
  // The constants may depend on the model's context as well.
  const size_t constants = model.prepare ? size_t{1} * model.constants * model.shape.lanes : 0;
  point_.insert(point_.end(), constants_.data, constants_.data + constants);
}

double Evaluation::sweep(const Execution& execution, const AfterRun& after, bool reuse) {
  const nlident_model& model = *frame.model;
  reuse = reuse && have_same_bits(storage.point, point_) && storage.step == model.step.value &&
          storage.output == model.output.value;
  if (reuse && !std::isfinite(storage.cost)) return storage.cost;
  storage.point.clear();
  const auto& shards = storage.schedule.shards;
  std::vector<double> costs(shards.size());
  parallel_for(shards.size(), execution, [&](size_t shard, Watch& watch) {
    for (const Run& run : shards[shard]) {
      if (!reuse) costs[shard] += forward(run, execution.threads, watch);
      if (cotangent) replace_residuals(storage, run, cotangent);
      if (after && std::isfinite(costs[shard])) after(shard, run, watch);
    }
  });
  if (!reuse) storage.cost = std::accumulate(costs.begin(), costs.end(), 0.0);
  if (!frame.keep_outputs && !cotangent) storage.point = point_;
  storage.step = model.step.value;
  storage.output = model.output.value;
  return storage.cost;
}

double Evaluation::forward(const Run& run, int threads, Watch& watch) const {
  if (run.sections == 0) return recursions.forward(frame, run, nullptr, watch);
  const Buffer ahead((run.end - run.begin) * (size_t{2} * storage.shape.states + 1));
  for (const bool again : {false, true}) {
    for_each_section(run, threads, watch, [&](size_t section, Watch& own) {
      recursions.run_ahead(frame, run, section, again, ahead.data, own);
    });
  }
  return recursions.forward(frame, run, ahead.data, watch);
}

void for_each_section(const Run& run, int threads, Watch& watch, const Task& task) {
  if (run.sections > 0) parallel_for(run.sections, {threads, [&] { watch.check(); }}, task);
}

StepErrors step_errors(const nlident_model& model, Problem& problem, const Point& point,
                       const Execution& execution) {
  const Evaluation evaluation(model, problem, point);
  const Schedule& schedule = evaluation.storage.schedule;
  const size_t stride = std::max<size_t>(schedule.blocks / 256, 4) | 1;
  StepErrors errors{};
  parallel_for(1, execution, [&](size_t, Watch&) {
    errors = evaluation.recursions.step_errors(evaluation.frame, schedule.runs.data(),
                                               schedule.runs.size(), stride);
  });
  return errors;
}

}  // namespace nlident
