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

void bind_problem(py::module_& module);

}  // namespace nlident::bindings
