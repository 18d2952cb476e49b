// The kernels that evaluate a model on measurements. A model is the address of an nlident_model.
#include <cstdint>
#include <mutex>
#include <optional>
#include <tuple>

#include "bindings.hpp"
#include "experiments.hpp"
#include "nlident/adjoint.hpp"
#include "nlident/sensitivity.hpp"
#include "nlident/simulation.hpp"

namespace nlident::bindings {
namespace {

using PointArrays = std::tuple<Array, Array, int>;

class BoundProblem {
 public:
  BoundProblem(std::uintptr_t model, const std::vector<Arrays>& experiments, int threads)
      : shape_(model_at(model).shape),
        problem_(shape_, views(shape_, experiments)),
        execution_(interruptible(threads)) {}

  double cost(std::uintptr_t model, const PointArrays& point) {
    return call(nlident::cost, model, point, nullptr);
  }

  py::tuple residuals(std::uintptr_t model, const PointArrays& point) {
    Array values = matrix(problem_.samples(), shape_.outputs);
    return py::make_tuple(call(nlident::cost, model, point, values.mutable_data()), values);
  }

  py::tuple simulate(std::uintptr_t model, const PointArrays& point, bool with_states) {
    Array outputs = matrix(problem_.samples(), shape_.outputs);
    Array states = matrix(with_states ? problem_.samples() : 0, shape_.states);
    call(nlident::simulate, model, point, outputs.mutable_data(),
         with_states ? states.mutable_data() : nullptr);
    return py::make_tuple(outputs, states);
  }

  // The gradient is one vector: the parameters, then the initial states.
  py::tuple gradient(std::uintptr_t model, const PointArrays& point,
                     const std::optional<Array>& cotangent) {
    Array values(shape_.parameters + problem_.experiments() * shape_.states);
    const Gradient result{values.mutable_data(), values.mutable_data() + shape_.parameters};
    return py::make_tuple(call(nlident::gradient, model, point, like_residuals(cotangent), result),
                          values);
  }

  py::tuple factor(std::uintptr_t model, const PointArrays& point, std::vector<int> states,
                   std::vector<int> parameters, const std::optional<Array>& cotangent) {
    const Columns columns{std::move(states), std::move(parameters)};
    Array own = matrix(problem_.experiments() * columns.states.size(), columns.size());
    Array shared = matrix(columns.parameters.size() + 1, columns.parameters.size() + 1);
    const double total = call(nlident::factor, model, point, columns, like_residuals(cotangent),
                              own.mutable_data(), shared.mutable_data());
    return py::make_tuple(total, own, shared);
  }

  py::tuple jacobian(std::uintptr_t model, const PointArrays& point, std::vector<int> states,
                     std::vector<int> parameters) {
    const Columns columns{std::move(states), std::move(parameters)};
    Array rows = matrix(problem_.samples() * shape_.outputs, columns.size());
    return py::make_tuple(call(nlident::jacobian, model, point, columns, rows.mutable_data()),
                          rows);
  }

 private:
  const double* like_residuals(const std::optional<Array>& array) const {
    return array ? sized(*array, problem_.samples() * shape_.outputs) : nullptr;
  }

  template <class Kernel, class... Rest>
  auto call(Kernel kernel, std::uintptr_t model, const PointArrays& arrays, const Rest&... rest)
      -> decltype(kernel(model_at(model), std::declval<Problem&>(), Point{}, rest...,
                         Execution{})) {
    const auto& [parameters, states, substeps] = arrays;
    const Point point{sized(parameters, shape_.parameters),
                      sized(states, problem_.experiments() * shape_.states), substeps};
    const py::gil_scoped_release release;
    const std::lock_guard<std::mutex> lock(mutex_);
    return kernel(model_at(model), problem_, point, rest..., execution_);
  }

  const nlident_shape shape_;
  Problem problem_;
  const Execution execution_;
  std::mutex mutex_;
};

Array forecast_from(std::uintptr_t address, const Array& parameters, const Array& states,
                    const Array& drive, std::size_t steps, int threads) {
  const nlident_model& model = model_at(address);
  const std::size_t count = states.shape(0);
  const Forecasts starts{count, steps, sized(states, count * model.shape.states),
                         sized(drive, (count + steps) * model.shape.drives)};
  const double* p = sized(parameters, model.shape.parameters);
  Array outputs = matrix(count, model.shape.outputs);
  double* values = outputs.mutable_data();
  without_gil([&] { forecast(model, p, starts, values, interruptible(threads)); });
  return outputs;
}

}  // namespace

void bind_problem(py::module_& module) {
  module.def("forecast", forecast_from);
  py::class_<BoundProblem>(module, "Problem")
      .def(py::init<std::uintptr_t, const std::vector<Arrays>&, int>())
      .def("cost", &BoundProblem::cost)
      .def("residuals", &BoundProblem::residuals)
      .def("simulate", &BoundProblem::simulate)
      .def("gradient", &BoundProblem::gradient)
      .def("factor", &BoundProblem::factor)
      .def("jacobian", &BoundProblem::jacobian);
}

}  // namespace nlident::bindings
