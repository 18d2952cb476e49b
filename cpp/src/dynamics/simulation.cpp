#include "nlident/simulation.hpp"

#include "dynamics/evaluation.hpp"

namespace nlident {
namespace {

void copy_out(const Problem::Storage& storage, const Buffer& source, size_t channels, double* to) {
  storage.for_each_value(channels, [&](size_t row, size_t channel, size_t index) {
    to[row * channels + channel] = source.data[index];
  });
}

}  // namespace

double cost(const nlident_model& model, Problem& problem, const Point& point, double* residuals,
            const Execution& execution) {
  Evaluation evaluation(model, problem, point);
  // Residuals are often wanted just after the cost.
  const double total = evaluation.sweep(execution, nullptr, /*reuse=*/residuals != nullptr);
  const Problem::Storage& storage = evaluation.storage;
  if (residuals) copy_out(storage, storage.results, storage.shape.outputs, residuals);
  return total;
}

void simulate(const nlident_model& model, Problem& problem, const Point& point, double* outputs,
              double* states, const Execution& execution) {
  Evaluation evaluation(model, problem, point, /*keep_outputs=*/true);
  evaluation.sweep(execution);
  const Problem::Storage& storage = evaluation.storage;
  copy_out(storage, storage.results, storage.shape.outputs, outputs);
  if (states) copy_out(storage, storage.states, storage.shape.states, states);
}

}  // namespace nlident
