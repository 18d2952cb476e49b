#include "nlident/stepping.hpp"

#include <array>
#include <cmath>

#include "integrator/online.hpp"
#include "problem.hpp"

namespace nlident::bindings {
namespace {

// Reads a number, a float64 array or a sequence, the usual ones without making an array.
void read_vector(py::handle given, size_t size, const char* name, double* to) {
  PyObject* object = given.ptr();
  if (size == 1 && PyFloat_Check(object)) {
    *to = PyFloat_AS_DOUBLE(object);
  } else if (size > 0 || !given.is_none()) {
    const bool is_ready = Array::check_(given);
    const py::array raw =
        is_ready ? py::reinterpret_borrow<py::array>(given) : py::array::ensure(given);
    const char kind = is_ready ? 'f' : raw ? raw.dtype().kind() : 'O';
    const bool is_real = kind == 'f' || kind == 'i' || kind == 'u' || kind == 'b';
    if (!is_real || static_cast<size_t>(raw.size()) != size) {
      throw py::value_error(std::string(name) + " must have " + std::to_string(size) +
                            " real values, but it is " + py::repr(given).cast<std::string>());
    }
    const Array values = is_ready ? py::reinterpret_borrow<Array>(raw) : Array(raw);
    std::copy_n(values.data(), size, to);
  }
  for (size_t i = 0; i < size; ++i) {
    if (!std::isfinite(to[i])) throw py::value_error(std::string(name) + " must be finite");
  }
}

// `sources` has each drive's place in [u, the change of u, u a sample ago, t, dt, 0]. `times` are
// the first and dt. `delayed` lists the inputs that have a dead time.
class BoundStepper {
 public:
  BoundStepper(py::object code, const Array& parameters, const Array& start, size_t inputs,
               std::vector<size_t> sources, std::pair<double, double> times, int substeps,
               bool linear_inputs, std::vector<size_t> delayed)
      : code_(std::move(code)),
        model_(model_at(code_.attr("address").cast<std::uintptr_t>())),
        stepper_(model_, sized(parameters, model_.shape.parameters)),
        inputs_(inputs),
        sources_(std::move(sources)),
        usual_time_(times.first),
        dt_(times.second),
        substeps_(substeps),
        linear_inputs_(linear_inputs),
        start_(start.data(), sized(start, model_.shape.states) + model_.shape.states),
        x_(start_),
        next_(start_),
        signals_(3 * inputs + 3),
        drive_(model_.shape.drives),
        y_(model_.shape.outputs) {
    if (as_integrated(model_)) online_.emplace(model_, parameters.data(), std::move(delayed));
  }

  void reset(py::handle x, std::optional<double> t) {
    next_ = start_;
    if (!x.is_none()) read_vector(x, next_.size(), "x", next_.data());
    double time = 0;
    read_vector(py::float_(t.value_or(usual_time_)), 1, "t", &time);
    first_time_ = time;
    x_ = next_;
    steps_ = 0;
    if (online_) online_->reset();
  }

  py::object output(py::handle u) {
    load(u, py::none());
    stepper_.output(x_.data(), y_.data());
    return result(py::none());
  }

  py::object step(py::handle u, py::handle u_next, py::handle out) {
    if (linear_inputs_ == u_next.is_none() && (inputs_ > 0 || !linear_inputs_)) {
      throw py::value_error("u_next is needed exactly when the model has inputs=\"linear\"");
    }
    load(u, u_next);
    stepper_.output(x_.data(), y_.data());
    if (online_) {
      next_ = x_;
      online_->advance(drive_.data(), next_.data(), interruptible(1));
    } else {
      stepper_.advance(x_.data(), next_.data(), substeps_);
    }
    for (double value : next_) {
      if (!std::isfinite(value)) fail();
    }
    py::object y = result(out);
    x_.swap(next_);
    std::copy_n(signals_.begin(), inputs_, signals_.begin() + 2 * inputs_);
    ++steps_;
    return y;
  }

  double time() const { return first_time_ + static_cast<double>(steps_) * dt_; }
  Array state() const { return Array(x_.size(), x_.data()); }

 private:
  [[noreturn]] void fail() const {
    const int status = online_ ? online_->status() : NL_NOT_FINITE;
    const char* cause = status == NL_CHATTER          ? "chatters endlessly at a switch"
                        : status == NL_TOO_MANY_STEPS ? "cannot be made accurate"
                        : status == NL_BAD_DELAY      ? "has a delay that is negative"
                                                      : "is not finite";
    const auto message = py::str("the step from t = {:g} {}").format(time(), cause);
    PyErr_SetObject(PyExc_FloatingPointError, message.ptr());
    throw py::error_already_set();
  }

  void load(py::handle u, py::handle u_next) {
    double *now = signals_.data(), *change = now + inputs_;
    read_vector(u, inputs_, "u", now);
    if (!u_next.is_none()) read_vector(u_next, inputs_, "u_next", change);
    for (size_t i = 0; i < inputs_; ++i) change[i] = u_next.is_none() ? 0 : change[i] - now[i];
    if (steps_ == 0) std::copy_n(now, inputs_, change + inputs_);
    signals_[3 * inputs_] = time();
    signals_[3 * inputs_ + 1] = dt_;
    for (size_t i = 0; i < drive_.size(); ++i) drive_[i] = signals_.at(sources_.at(i));
    if (online_) online_->arrive(x_.data(), now, change, drive_.data());
    stepper_.set_drive(drive_.data());
  }

  py::object result(py::handle out) const {
    if (out.is_none()) {
      return y_.size() == 1 ? py::object(py::float_(y_[0])) : Array(y_.size(), y_.data());
    }
    if (!Array::check_(out) ||
        py::reinterpret_borrow<Array>(out).size() != py::ssize_t(y_.size())) {
      throw py::value_error("out must be a contiguous float64 array with room for each output");
    }
    auto array = py::reinterpret_borrow<Array>(out);
    std::copy(y_.begin(), y_.end(), array.mutable_data());
    return std::move(array);
  }

  const py::object code_;
  const nlident_model& model_;
  Stepper stepper_;
  const size_t inputs_;
  const std::vector<size_t> sources_;
  const double usual_time_, dt_;
  const int substeps_;
  const bool linear_inputs_;
  const std::vector<double> start_;
  std::vector<double> x_, next_, signals_, drive_, y_;
  std::optional<OnlineRun> online_;
  double first_time_ = usual_time_;
  size_t steps_ = 0;
};

// Puts a call's arguments in the order of `names`, with None for those left out.
template <size_t kCount>
std::array<py::handle, kCount> in_order(const std::array<const char*, kCount>& names,
                                        PyObject* const* given, size_t unnamed, PyObject* keys) {
  const size_t named = keys ? PyTuple_GET_SIZE(keys) : 0;
  if (unnamed > kCount) throw py::type_error("too many arguments");
  std::array<py::handle, kCount> values;
  std::copy_n(given, unnamed, values.begin());
  for (size_t k = 0; k < named; ++k) {
    PyObject* key = PyTuple_GET_ITEM(keys, k);
    size_t place = unnamed;
    while (place < kCount && PyUnicode_CompareWithASCIIString(key, names[place]) != 0) ++place;
    if (place == kCount) {
      throw py::type_error("unknown or repeated argument " + py::repr(key).cast<std::string>());
    }
    values[place] = given[unnamed + k];
  }
  for (py::handle& value : values) value = value ? value : Py_None;
  return values;
}

// Bound by hand, since pybind11 takes longer over a keyword than a small model over its step.
PyObject* call_step(PyObject* self, PyObject* const* given, Py_ssize_t unnamed, PyObject* keys) {
  try {
    const auto [u, u_next, out] = in_order<3>({"u", "u_next", "out"}, given, unnamed, keys);
    return py::handle(self).cast<BoundStepper&>().step(u, u_next, out).release().ptr();
  } catch (py::error_already_set& error) {
    error.restore();
  } catch (const py::builtin_exception& error) {
    error.set_error();
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_RuntimeError, error.what());
  }
  return nullptr;
}

PyMethodDef step_method = {
    "step", reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(call_step)),
    METH_FASTCALL | METH_KEYWORDS,
    "step($self, /, u=None, u_next=None, out=None)\n--\n\n"
    "Returns the present output, a float if there is one, and moves to the next sample."};

}  // namespace

void bind_stepping(py::module_& module) {
  py::class_<BoundStepper> type(module, "Stepper",
                                "Runs a model a sample at a time, on one thread.");
  type.attr("step") = py::reinterpret_steal<py::object>(
      PyDescr_NewMethod(reinterpret_cast<PyTypeObject*>(type.ptr()), &step_method));
  type.def(py::init<py::object, const Array&, const Array&, size_t, std::vector<size_t>,
                    std::pair<double, double>, int, bool, std::vector<size_t>>())
      .def("reset", &BoundStepper::reset, py::arg("x") = py::none(), py::arg("t") = py::none(),
           "Goes back to the model's initial state and time, or to those given.")
      .def("output", &BoundStepper::output, py::arg("u") = py::none(),
           "The present output, without moving on.")
      .def_property_readonly("x", &BoundStepper::state, "A copy of the present state.")
      .def_property_readonly("t", &BoundStepper::time, "The present time.");
}

}  // namespace nlident::bindings
