#include "nlident/plain_model.hpp"

#include "bindings.hpp"

namespace nlident::bindings {
namespace {

using Addresses = std::pair<std::uintptr_t, std::uintptr_t>;

PlainMap map_at(Addresses addresses) {
  return {reinterpret_cast<PlainFunction>(addresses.first),
          reinterpret_cast<PlainJacobian>(addresses.second)};
}

}  // namespace

void bind_plain_model(py::module_& module) {
  py::class_<PlainModel>(module, "PlainModel")
      .def(py::init([](int states, int inputs, int outputs, Addresses step, Addresses output,
                       const Array& variables) {
        std::vector<PlainVariable> list(variables.shape(0));
        const double* row = sized(variables, 3 * list.size());
        for (PlainVariable& each : list) each = {row[0], row[1], row[2]}, row += 3;
        return new PlainModel(states, inputs, outputs, map_at(step), map_at(output), list);
      }))
      .def_property_readonly("address", [](const PlainModel& self) {
        return reinterpret_cast<std::uintptr_t>(&self.model());
      });
}

}  // namespace nlident::bindings
