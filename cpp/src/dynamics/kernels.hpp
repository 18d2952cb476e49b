// The inner loops that evaluate a model on its samples.
#pragma once

#include "dynamics/layout.hpp"
#include "runtime/dispatch.hpp"
#include "runtime/watch.hpp"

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

// S has rows only for the states that a chosen column can reach. The step's rows, the states that
// entries refer to, and `states` are all numbered among those.
struct SensitivityPlan {
  size_t reached;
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
  // Simulates a section's stretches side by side: first from the initial state, and once all
  // sections have been, `again` from where the stretch before each one ended. `ahead` has
  // 2 * states + 1 numbers for each bundle of the run.
  void (*run_ahead)(const Frame&, const Run&, size_t section, bool again, double* ahead, Watch&);
  // Fills the run's states and results, and returns its cost. Of what was run ahead it keeps the
  // bundles that begin where the one before ended.
  double (*forward)(const Frame&, const Run&, const double* ahead, Watch&);

  // The rest follow `forward`. This one writes the section's part of `pulled`, which has
  // lanes * ((states + 1) * (states + step slots) + output slots) numbers for each.
  void (*pull_section)(const Frame&, const Run&, size_t section, double* pulled, Watch&);
  // Adds to `dp`, and sets the run's rows of `dx0`.
  void (*reverse)(const Frame&, const Run&, const double* pulled, double* dp, double* dx0, Watch&);
  void (*sensitivities)(const Frame&, const Run&, const SensitivityPlan&, TileSink&, Watch&);
  // Of the stored states of some runs.
  StepErrors (*step_errors)(const Frame&, const Run* runs, size_t count, size_t stride);
};

constexpr size_t kDirectionGroup = 4;

struct DynamicKernels {
  Recursions one_lane;
  Recursions all_lanes;

  // For a tile as above and kDirectionGroup columns of its height: adds tile * factors to those,
  // and adds tile' * those to sums. `factors` and `sums` have a row for each column of the tile.
  void (*combine_columns)(const double* tile, size_t height, size_t columns, const double* factors,
                          double* combined);
  void (*project_columns)(const double* tile, size_t height, size_t columns, const double* onto,
                          double* sums);
};

NLIDENT_KERNELS(DynamicKernels, dynamic_kernels)

}  // namespace nlident
