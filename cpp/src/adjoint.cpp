#include "nlident/adjoint.hpp"

#include <algorithm>
#include <cmath>

#include "evaluation.hpp"

namespace nlident {
namespace {

void replace_residuals(Problem::Storage& storage, const Run& run, const double* cotangent) {
  const size_t outputs = storage.shape.outputs;
  for (const Bundle* bundle = run.begin; bundle != run.end; ++bundle) {
    storage.for_each_value(*bundle, outputs, [&](size_t row, size_t channel, size_t index) {
      storage.results.data[index] = cotangent[row * outputs + channel];
    });
  }
}

}  // namespace

double gradient(const nlident_model& model, Problem& problem, const Point& point,
                const double* cotangent, const Gradient& result, const Execution& execution) {
  Evaluation evaluation(model, problem, point);
  require(model.output.adjoint && (model.shape.states == 0 || model.step.adjoint),
          "the model lacks an adjoint function");
  Problem::Storage& storage = evaluation.storage;
  const size_t parameters = model.shape.parameters, stride = padded(parameters);
  const size_t shards = storage.schedule.shards.size();
  const Buffer partial(shards * stride);
  const double total = evaluation.sweep(execution, [&](size_t shard, const Run& run, Watch& watch) {
    if (cotangent) replace_residuals(storage, run, cotangent);
    evaluation.recursions.reverse(evaluation.frame, run, partial.data + shard * stride,
                                  result.initial_states, watch);
  });
  if (cotangent) storage.point.clear();

  std::fill_n(result.parameters, parameters, std::isfinite(total) ? 0.0 : NAN);
  for (size_t shard = 0; shard < shards; ++shard) {
    for (size_t i = 0; i < parameters; ++i) result.parameters[i] += partial.data[shard * stride + i];
  }
  if (!std::isfinite(total)) {
    std::fill_n(result.initial_states, storage.experiments * model.shape.states, NAN);
  }
  return total;
}

}  // namespace nlident
