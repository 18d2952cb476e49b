#include "dynamics/blocks/compensation.hpp"

#include "problem.hpp"

namespace nlident::bindings {
namespace {

py::tuple products_of(BoundProblem& self, std::uintptr_t model, const PointArrays& point,
                      std::vector<int> states, std::vector<int> parameters,
                      std::vector<size_t> sizes, const Array& directions, bool with_grams) {
  const size_t own = self.problem.experiments() * states.size(), unknowns = parameters.size() + own;
  const size_t count = directions.shape(0);
  size_t gram_size = own * states.size();
  for (size_t size : sizes) gram_size += size * size;
  Array images = matrix(count + 1, unknowns), grams(with_grams ? gram_size : 0);
  const Products wanted{std::move(sizes), count, sized(directions, count * unknowns),
                        images.mutable_data(), with_grams ? grams.mutable_data() : nullptr};
  const Columns columns{std::move(states), std::move(parameters)};
  return py::make_tuple(self.call(products, model, point, columns, wanted), images, grams);
}

// A block's samples, the first experiment among those, and its parameters.
using Block = std::tuple<BoundProblem*, size_t, std::vector<int>>;

// The arrays have the blocks' parts one after another. No other kernel may be using the samples.
py::tuple solve_blocks(std::uintptr_t address, const PointArrays& point,
                       const std::vector<Block>& blocks, const Array& lower, const Array& upper,
                       const Array& gradient, const std::optional<Array>& grams, int iterations,
                       double tolerance, int threads) {
  const nlident_model& model = model_at(address);
  const auto& [parameters, states, substeps] = point;
  size_t size = 0, area = 0;
  for (const auto& [samples, first, chosen] : blocks) {
    size += chosen.size();
    area += chosen.size() * chosen.size();
  }
  Array steps(size), hessians(area);
  std::vector<Subproblem> tasks;
  size_t at = 0, square = 0;
  for (const auto& [samples, first, chosen] : blocks) {
    const size_t end = first + (samples ? samples->problem.experiments() : 0);
    if (end * model.shape.states > static_cast<size_t>(states.size())) {
      throw py::value_error("a block's experiments are out of range");
    }
    tasks.push_back({samples ? &samples->problem : nullptr,
                     states.data() + first * model.shape.states, chosen, sized(lower, size) + at,
                     sized(upper, size) + at, sized(gradient, size) + at,
                     grams ? sized(*grams, area) + square : nullptr, steps.mutable_data() + at,
                     hessians.mutable_data() + square});
    at += chosen.size();
    square += chosen.size() * chosen.size();
  }
  const double* values = sized(parameters, model.shape.parameters);
  const SubproblemOptions options{substeps, iterations, tolerance};
  without_gil([&] { solve(model, values, tasks, options, interruptible(threads)); });
  return py::make_tuple(steps, hessians);
}

}  // namespace

void bind_compensation(py::module_& module) {
  module.def("products", products_of);
  module.def("solve_blocks", solve_blocks);
}

}  // namespace nlident::bindings
