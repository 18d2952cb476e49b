#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "nlident/execution.hpp"

namespace nlident::bindings {

namespace py = pybind11;

using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;

// For a kernel that runs without the GIL and still answers Ctrl-C.
inline Execution interruptible(int threads) {
  return {threads, [] {
            const py::gil_scoped_acquire gil;
            if (PyErr_CheckSignals() != 0) throw py::error_already_set();
          }};
}

template <class Action>
auto without_gil(Action action) {
  const py::gil_scoped_release release;
  return action();
}

inline const double* sized(const Array& array, std::size_t size) {
  if (static_cast<std::size_t>(array.size()) != size) {
    throw py::value_error("an array does not have the size that is needed");
  }
  return array.data();
}

inline Array matrix(std::size_t rows, std::size_t columns) { return Array({rows, columns}); }

void bind_chain(py::module_& module);
void bind_compensation(py::module_& module);
void bind_cosimulation(py::module_& module);
void bind_integrator(py::module_& module);
void bind_plain_model(py::module_& module);
void bind_stepping(py::module_& module);
void bind_lstsq(py::module_& module);
void bind_problem(py::module_& module);
void bind_quadratic(py::module_& module);
void bind_statistics(py::module_& module);
void bind_search(py::module_& module);
void bind_selection(py::module_& module);

}  // namespace nlident::bindings
