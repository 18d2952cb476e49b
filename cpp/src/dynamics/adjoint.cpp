#include "nlident/adjoint.hpp"

#include <algorithm>
#include <cmath>

#include "dynamics/evaluation.hpp"

namespace nlident {

double gradient(const nlident_model& model, Problem& problem, const Point& point,
                const double* cotangent, const Gradient& result, const Execution& execution) {
  Evaluation evaluation(model, problem, point);
  require(model.output.adjoint &&
              (model.shape.states == 0 || model.step.adjoint || as_integrated(model)),
          "the model lacks an adjoint function");
  evaluation.cotangent = cotangent;
  const Problem::Storage& storage = evaluation.storage;
  const size_t parameters = model.shape.parameters, stride = padded(parameters);
  const size_t shards = storage.schedule.shards.size();
  const Buffer partial(shards * stride);
  const size_t states = model.shape.states;
  const size_t pulled_size =
      model.shape.lanes * ((states + 1) * (states + model.step.slots) + model.output.slots);
  const double total = evaluation.sweep(execution, [&](size_t shard, const Run& run, Watch& watch) {
    const Buffer pulled(run.sections * pulled_size);
    for_each_section(run, execution.threads, watch, [&](size_t section, Watch& own) {
      evaluation.recursions.pull_section(evaluation.frame, run, section, pulled.data, own);
    });
    evaluation.recursions.reverse(evaluation.frame, run, pulled.data, partial.data + shard * stride,
                                  result.initial_states, watch);
  });

  std::fill_n(result.parameters, parameters, std::isfinite(total) ? 0.0 : NAN);
  for (size_t shard = 0; shard < shards; ++shard) {
    for (size_t i = 0; i < parameters; ++i)
      result.parameters[i] += partial.data[shard * stride + i];
  }
  if (!std::isfinite(total)) {
    std::fill_n(result.initial_states, storage.experiments * states, NAN);
  }
  return total;
}

}  // namespace nlident
