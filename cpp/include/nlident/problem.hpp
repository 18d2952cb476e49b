// Measurements laid out for the kernels, and the point at which a model is evaluated on them.
#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "nlident/loss.hpp"
#include "nlident/model.h"

namespace nlident {

// Row-major arrays with a row for each sample. The residual is weight * (output - measured).
struct Experiment {
  std::size_t samples = 0;
  const double* drive = nullptr;
  const double* measured = nullptr;  // NaN marks a missing value; null: all are missing
  const double* weight = nullptr;    // null: all are 1
};

struct Point {
  const double* parameters = nullptr;
  const double* initial_states = nullptr;  // a row for each experiment
  int substeps = 1;
};

// Holds a copy of the experiments and the last trajectory, so memory is linear in the samples and
// one kernel at a time may use it. Kernels throw std::invalid_argument for a model of another
// shape, or one that lacks a function they need.
class Problem {
 public:
  Problem(const nlident_shape& shape, const std::vector<Experiment>& experiments,
          const Loss& loss = {});
  ~Problem();

  const nlident_shape& shape() const;
  std::size_t experiments() const;
  std::size_t samples() const;  // of all experiments

  struct Storage;
  Storage& storage() { return *storage_; }

 private:
  std::unique_ptr<Storage> storage_;
};

}  // namespace nlident
