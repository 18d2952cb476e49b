#pragma once

#include <mutex>

#include "experiments.hpp"

namespace nlident::bindings {

// The parameters, the initial states and the substeps.
using PointArrays = std::tuple<Array, Array, int>;

// A problem that takes one kernel at a time, without the GIL.
struct BoundProblem {
  BoundProblem(std::uintptr_t model, const std::vector<Arrays>& experiments, const LossFields& loss,
               int threads)
      : shape(model_at(model).shape),
        problem(shape, views(shape, experiments), as_loss(loss)),
        execution(interruptible(threads)) {}

  template <class Kernel, class... Rest>
  auto call(Kernel kernel, std::uintptr_t model, const PointArrays& arrays, const Rest&... rest) {
    const auto& [parameters, states, substeps] = arrays;
    const Point point{sized(parameters, shape.parameters),
                      sized(states, problem.experiments() * shape.states), substeps};
    const py::gil_scoped_release release;
    const std::lock_guard<std::mutex> lock(mutex);
    return kernel(model_at(model), problem, point, rest..., execution);
  }

  const nlident_shape shape;
  Problem problem;
  const Execution execution;
  std::mutex mutex;
};

}  // namespace nlident::bindings
