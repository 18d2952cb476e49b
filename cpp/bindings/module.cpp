#include "bindings.hpp"

PYBIND11_MODULE(_core, module) {
  module.doc() = "The C++ kernels of nlident. Private.";
  module.def("vector_width", &nlident::vector_width);
  nlident::bindings::bind_lstsq(module);
  nlident::bindings::bind_problem(module);
  nlident::bindings::bind_integrator(module);
  nlident::bindings::bind_search(module);
  nlident::bindings::bind_selection(module);
  nlident::bindings::bind_chain(module);
  nlident::bindings::bind_compensation(module);
  nlident::bindings::bind_cosimulation(module);
  nlident::bindings::bind_plain_model(module);
  nlident::bindings::bind_stepping(module);
  nlident::bindings::bind_quadratic(module);
  nlident::bindings::bind_statistics(module);
}
