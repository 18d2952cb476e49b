// What Python needs to fill an IntegratedModel, and to learn how its runs went.
#include "dynamics/evaluation.hpp"
#include "problem.hpp"

namespace nlident::bindings {
namespace {

const char* const kIntegratorText =
#include "integrator_text.inc"
    ;

// A row of the status, the time reached, the steps, the stiff steps and the switches for each
// experiment; and a row of its states' peaks.
py::tuple reports_of(BoundProblem& self) {
  const auto lock = without_gil([&] { return std::unique_lock<std::mutex>(self.mutex); });
  const Problem::Storage& storage = self.problem.storage();
  Array table = matrix(storage.reports.size(), 5);
  double* row = table.mutable_data();
  for (const RunReport& each : storage.reports) {
    for (double value :
         {1.0 * each.status, each.time, each.steps, each.stiff_steps, each.switches}) {
      *row++ = value;
    }
  }
  Array peaks = matrix(storage.reports.size(), self.shape.states);
  std::copy(storage.peaks.begin(), storage.peaks.end(), peaks.mutable_data());
  return py::make_tuple(table, peaks);
}

py::tuple step_errors_of(BoundProblem& self, std::uintptr_t model, const PointArrays& point) {
  const StepErrors errors = self.call(step_errors, model, point);
  return py::make_tuple(errors.states, errors.slopes);
}

}  // namespace

void bind_integrator(py::module_& module) {
  module.attr("INTEGRATOR_TEXT") = kIntegratorText;
  module.attr("INTEGRATED_STEP") = reinterpret_cast<std::uintptr_t>(integrated_step);
  module.attr("INTEGRATED_MODEL_BYTES") = sizeof(IntegratedModel);
  module.def("reports", reports_of);
  module.def("step_errors", step_errors_of);
  static PyObject* const missing =
      PyErr_NewException("nlident._core.MissingFunctionsError", nullptr, nullptr);
  module.attr("MissingFunctionsError") = py::handle(missing);
  py::register_exception_translator([](std::exception_ptr thrown) {
    try {
      std::rethrow_exception(thrown);
    } catch (const MissingFunctions& error) {
      PyErr_SetObject(missing, py::int_(error.status).ptr());
    }
  });
}

}  // namespace nlident::bindings
