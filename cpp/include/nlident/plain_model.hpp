// Fills the model struct from ordinary step and output functions.
#pragma once

#include <cstdint>
#include <vector>

#include "nlident/model.h"

namespace nlident {

// Writes the next state or the output. It must be pure and thread-safe.
using PlainFunction = void (*)(const double* x, const double* u, const double* p, double t,
                               double dt, double* result);

// Writes that function's derivatives, row-major.
using PlainJacobian = void (*)(const double* x, const double* u, const double* p, double t,
                               double dt, double* by_x, double* by_u, double* by_p);

struct PlainMap {
  PlainFunction value = nullptr;
  PlainJacobian jacobian = nullptr;  // null: central differences
};

// A difference has a step relative to the variable's value, or to `typical` if that is larger. It
// stays within the bounds, and a variable whose bounds are equal has the derivative 0.
struct PlainVariable {
  double typical, lower, upper;
};

// The drive of each sample is its inputs, then t and dt. There is one lane, and no substeps.
class PlainModel {
 public:
  // `variables` are the states, then the parameters. A null output is the whole state.
  PlainModel(int states, int inputs, int outputs, PlainMap step, PlainMap output,
             std::vector<PlainVariable> variables);
  PlainModel(const PlainModel&) = delete;
  PlainModel& operator=(const PlainModel&) = delete;

  const nlident_model& model() const { return model_; }

 private:
  template <int kMap>
  struct Functions;

  PlainMap maps_[2];
  std::vector<PlainVariable> variables_;
  std::vector<int32_t> rows_, columns_;
  nlident_model model_{};
};

}  // namespace nlident
