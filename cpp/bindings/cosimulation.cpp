// Steps an instance of an FMI 2 or 3 co-simulation FMU through an experiment.

#include <algorithm>
#include <chrono>
#include <cstring>

#include "bindings.hpp"

namespace nlident::bindings {
namespace {

constexpr int kWarning = 1;  // the worst status after which a run goes on
constexpr int kDiscard = 2;

using References = py::array_t<std::uint32_t, py::array::c_style | py::array::forcecast>;
using Access2 = int (*)(void*, const std::uint32_t*, std::size_t, void*);
using Access3 = int (*)(void*, const std::uint32_t*, std::size_t, void*, std::size_t);
using Step2 = int (*)(void*, double, double, int);
using Step3 = int (*)(void*, double, double, bool, bool*, bool*, bool*, double*);

// The address of a getter or setter, its variables, and their values with a row for each sample.
using GivenGroup = std::tuple<std::uintptr_t, References, py::array>;

struct Group {
  std::uintptr_t function;
  const std::uint32_t* references;
  std::size_t variables, elements, row_bytes;
  char* rows;
};

std::vector<Group> groups_of(std::vector<GivenGroup>& given, py::ssize_t samples) {
  std::vector<Group> groups;
  for (auto& [function, references, values] : given) {
    if (values.ndim() != 2 || values.shape(0) != samples ||
        !(values.flags() & py::array::c_style)) {
      throw py::value_error("the values need a contiguous row for each sample");
    }
    const auto elements = static_cast<std::size_t>(values.shape(1));
    groups.push_back({function, references.data(), static_cast<std::size_t>(references.size()),
                      elements, elements * static_cast<std::size_t>(values.itemsize()),
                      static_cast<char*>(values.mutable_data())});
  }
  return groups;
}

class Instance {
 public:
  Instance(int version, std::uintptr_t instance, std::uintptr_t step)
      : version_(version), instance_(reinterpret_cast<void*>(instance)), step_(step) {}

  int status() const { return status_; }

  // With `only_changes`, a row that equals the one before it is passed over.
  bool exchange(const std::vector<Group>& groups, std::size_t sample, bool only_changes) {
    for (const Group& group : groups) {
      char* row = group.rows + sample * group.row_bytes;
      if (only_changes && std::memcmp(row, row - group.row_bytes, group.row_bytes) == 0) continue;
      status_ = version_ == 2
                    ? reinterpret_cast<Access2>(group.function)(instance_, group.references,
                                                                group.variables, row)
                    : reinterpret_cast<Access3>(group.function)(
                          instance_, group.references, group.variables, row, group.elements);
      if (status_ > kWarning) return false;
    }
    return true;
  }

  bool step(double time, double length) {
    bool has_event = false, terminates = false, returned_early = false;
    double reached = time;
    status_ = version_ == 2
                  ? reinterpret_cast<Step2>(step_)(instance_, time, length, 1)
                  : reinterpret_cast<Step3>(step_)(instance_, time, length, true, &has_event,
                                                   &terminates, &returned_early, &reached);
    if (terminates || returned_early) status_ = std::max(status_, kDiscard);
    return status_ <= kWarning;
  }

 private:
  int version_;
  void* instance_;
  std::uintptr_t step_;
  int status_ = 0;
};

// Returns how many samples' outputs were read, and the last status.
std::pair<std::size_t, int> cosimulate(int version, std::uintptr_t address, std::uintptr_t step,
                                       const Array& times, const Array& intervals, int substeps,
                                       std::vector<GivenGroup> given_inputs,
                                       std::vector<GivenGroup> given_outputs) {
  using Clock = std::chrono::steady_clock;
  const auto samples = static_cast<std::size_t>(times.size());
  const double *t = times.data(), *dt = sized(intervals, samples);
  const auto inputs = groups_of(given_inputs, times.size());
  const auto outputs = groups_of(given_outputs, times.size());
  Instance instance(version, address, step);

  const py::gil_scoped_release release;
  auto checked = Clock::now();
  for (std::size_t k = 0; k < samples; ++k) {
    if (!instance.exchange(inputs, k, k > 0) || !instance.exchange(outputs, k, false)) {
      return {k, instance.status()};
    }
    const double length = dt[k] / substeps;
    for (int i = 0; i < substeps && length > 0; ++i) {
      if (!instance.step(t[k] + i * length, length)) return {k + 1, instance.status()};
      if (Clock::now() - checked > std::chrono::milliseconds(100)) {
        const py::gil_scoped_acquire gil;
        if (PyErr_CheckSignals() != 0) throw py::error_already_set();
        checked = Clock::now();
      }
    }
  }
  return {samples, instance.status()};
}

}  // namespace

void bind_cosimulation(py::module_& module) { module.def("cosimulate", &cosimulate); }

}  // namespace nlident::bindings
