// Term selection.
#include "nlident/selection.hpp"

#include "bindings.hpp"

namespace nlident::bindings {
namespace {

using Factors = py::array_t<std::int32_t, py::array::c_style | py::array::forcecast>;

// Keeps the arrays alive.
struct BoundRegression {
  BoundRegression(std::vector<Array> variables, const Array& target, const Array& weight,
                  const Factors& factors)
      : arrays(std::move(variables)) {
    view.rows = target.size();
    for (const Array& variable : arrays) view.variables.push_back(sized(variable, view.rows));
    view.target = target.data();
    view.weight = sized(weight, view.rows);
    view.degree = factors.shape(1);
    view.factors.assign(factors.data(), factors.data() + factors.size());
    arrays.insert(arrays.end(), {target, weight});
    if (view.degree == 0) throw py::value_error("terms need a column of factors");
  }

  Array columns() const {
    Array transposed = matrix(view.terms() + 1, view.rows);
    double* values = transposed.mutable_data();
    without_gil([&] { build_columns(view, values); });
    return transposed;
  }

  Array reduced(int threads) const {
    Array r = matrix(view.terms() + 1, view.terms() + 1);
    double* values = r.mutable_data();
    without_gil([&] { reduce_columns(view, values, interruptible(threads)); });
    return r;
  }

  std::vector<Array> arrays;
  Regression view;
};

py::tuple state_of(const Selector& selector) {
  const Selector::State& s = selector.state();
  const auto copy = [](const std::vector<double>& v) { return Array(v.size(), v.data()); };
  return py::make_tuple(
      s.admitted, Array({s.admitted.size(), s.norms.size()}, s.coordinates.data()), copy(s.target),
      s.residual, copy(s.norms), copy(s.outside), copy(s.overlap));
}

}  // namespace

void bind_selection(py::module_& module) {
  module.attr("DEPENDENT_TERM") = kDependentTerm;
  py::class_<BoundRegression>(module, "Regression")
      .def(py::init<std::vector<Array>, const Array&, const Array&, const Factors&>())
      .def("columns", &BoundRegression::columns)
      .def("reduced", &BoundRegression::reduced);
  py::class_<Selector>(module, "Selector")
      .def(py::init([](const BoundRegression& regression, int threads) {
             return without_gil([&] {
               return std::make_unique<Selector>(regression.view, interruptible(threads));
             });
           }),
           py::keep_alive<1, 2>())
      .def("admit", &Selector::admit, py::call_guard<py::gil_scoped_release>())
      .def("select", &Selector::select, py::call_guard<py::gil_scoped_release>())
      .def("state", state_of);
}

}  // namespace nlident::bindings
