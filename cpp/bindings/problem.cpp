// The kernels that evaluate a model on measurements. A model is the address of an nlident_model.
#include "problem.hpp"

#include "nlident/adjoint.hpp"
#include "nlident/sensitivity.hpp"
#include "nlident/simulation.hpp"

namespace nlident::bindings {
namespace {

using Address = std::uintptr_t;
using Chosen = std::vector<int>;

const double* like_residuals(const BoundProblem& self, const std::optional<Array>& array) {
  return array ? sized(*array, self.problem.samples() * self.shape.outputs) : nullptr;
}

double cost_of(BoundProblem& self, Address model, const PointArrays& point) {
  return self.call(cost, model, point, nullptr);
}

py::tuple residuals_of(BoundProblem& self, Address model, const PointArrays& point) {
  Array values = matrix(self.problem.samples(), self.shape.outputs);
  return py::make_tuple(self.call(cost, model, point, values.mutable_data()), values);
}

py::tuple simulation_of(BoundProblem& self, Address model, const PointArrays& point,
                        bool with_states) {
  Array outputs = matrix(self.problem.samples(), self.shape.outputs);
  Array states = matrix(with_states ? self.problem.samples() : 0, self.shape.states);
  self.call(simulate, model, point, outputs.mutable_data(),
            with_states ? states.mutable_data() : nullptr);
  return py::make_tuple(outputs, states);
}

// The gradient is one vector: the parameters, then the initial states.
py::tuple gradient_of(BoundProblem& self, Address model, const PointArrays& point,
                      const std::optional<Array>& cotangent) {
  Array values(self.shape.parameters + self.problem.experiments() * self.shape.states);
  const Gradient result{values.mutable_data(), values.mutable_data() + self.shape.parameters};
  return py::make_tuple(self.call(gradient, model, point, like_residuals(self, cotangent), result),
                        values);
}

template <class Kernel, class Option>
py::tuple reduced(BoundProblem& self, Kernel kernel, Address model, const PointArrays& point,
                  const Columns& columns, const Option& option) {
  Array own = matrix(self.problem.experiments() * columns.states.size(), columns.size());
  Array shared = matrix(columns.parameters.size() + 1, columns.parameters.size() + 1);
  const double total =
      self.call(kernel, model, point, columns, option, own.mutable_data(), shared.mutable_data());
  return py::make_tuple(total, own, shared);
}

py::tuple factor_of(BoundProblem& self, Address model, const PointArrays& point, Chosen states,
                    Chosen parameters, const std::optional<Array>& cotangent) {
  return reduced(self, factor, model, point, {states, parameters}, like_residuals(self, cotangent));
}

py::tuple coloured_factor_of(BoundProblem& self, Address model, const PointArrays& point,
                             Chosen states, Chosen parameters,
                             const std::tuple<Array, Array, size_t, std::optional<Array>>& noise) {
  const auto& [coefficients, root, tail, levels] = noise;
  const size_t outputs = self.shape.outputs, order = coefficients.size() / outputs;
  return reduced(self, coloured_factor, model, point, {states, parameters},
                 NoiseModel{order, sized(coefficients, outputs * order),
                            sized(root, outputs * outputs), tail, like_residuals(self, levels)});
}

py::tuple jacobian_of(BoundProblem& self, Address model, const PointArrays& point, Chosen states,
                      Chosen parameters) {
  const Columns columns{std::move(states), std::move(parameters)};
  Array rows = matrix(self.problem.samples() * self.shape.outputs, columns.size());
  return py::make_tuple(self.call(jacobian, model, point, columns, rows.mutable_data()), rows);
}

Array forecast_from(Address address, const Array& parameters, const Array& states,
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
      .def(py::init<Address, const std::vector<Arrays>&, const LossFields&, int>())
      .def("cost", cost_of)
      .def("residuals", residuals_of)
      .def("simulate", simulation_of)
      .def("gradient", gradient_of)
      .def("factor", factor_of)
      .def("coloured_factor", coloured_factor_of)
      .def("jacobian", jacobian_of);
}

}  // namespace nlident::bindings
