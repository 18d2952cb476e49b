// The inner loops, as built for one vector width.
#pragma once

#include "layout.hpp"
#include "watch.hpp"

namespace nlident {

// Where one entry of a map's derivative is found, and what it multiplies or adds to.
struct Entry {
  size_t value;
  size_t row;
  size_t column;
};

struct Pattern {
  const Entry* by_state;  // in order of rows; column: the state
  size_t by_state_count;
  const Entry* by_parameter;  // column: the place among the chosen parameters
  size_t by_parameter_count;
};

struct SensitivityPlan {
  const int* states;
  size_t state_count;
  const int* parameters;
  size_t parameter_count;
  Pattern step;
  Pattern output;
};

// Takes a bundle's rows of [J r]. The tile is column-major with `height` rows, a multiple of
// kMaxLanes, ordered [block][output][lane] and then zeros. It may be overwritten.
class TileSink {
 public:
  virtual void take(const Bundle& bundle, double* tile, size_t height) = 0;

 protected:
  ~TileSink() = default;
};

struct Recursions {
  // Fills the run's states and results, and returns its cost.
  double (*forward)(const Frame&, const Run&, Watch&);
  // Both follow `forward`. This one adds to `dp`, and sets the run's rows of `dx0`.
  void (*reverse)(const Frame&, const Run&, double* dp, double* dx0, Watch&);
  void (*sensitivities)(const Frame&, const Run&, const SensitivityPlan&, TileSink&, Watch&);
};

struct Kernels {
  Recursions one_lane;
  Recursions all_lanes;
  // Reflects a tile, as above, into a row-major upper triangle with as many columns.
  void (*absorb)(double* triangle, size_t columns, double* tile, size_t height);
};

extern const Kernels kernels_2, kernels_4, kernels_8;

// Those for vector_width().
const Kernels& kernels();

}  // namespace nlident
