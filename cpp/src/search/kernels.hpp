// The inner loop of a search on a model's cost.
#pragma once

#include "dynamics/layout.hpp"
#include "nlident/loss.hpp"
#include "nlident/model.h"
#include "runtime/buffer.hpp"
#include "runtime/dispatch.hpp"
#include "runtime/watch.hpp"

namespace nlident {

// One point in each lane. `scratch` has room for a state, a drive and an output.
struct Members {
  const nlident_model* model;
  const double* constants;
  int substeps;
  const double* ceilings;
  double* costs;
  double* scratch;
  LossKind loss;
  const double* loss_scales;
  Likelihood likelihood;
  size_t plain_outputs;
  const double* parameters;
  const StepErrors* allowed;  // unless null, the cost is NaN where equal steps exceed these
};

// As an Experiment.
struct Samples {
  size_t count;
  const double *drive, *measured, *weight;
};

// Returns false, perhaps early, if every lane has diverged or passed its ceiling.
using AddMemberCosts = bool (*)(const Members&, const Samples&, double* state, Watch&);

struct SearchKernels {
  AddMemberCosts one_lane;
  AddMemberCosts all_lanes;
};

NLIDENT_KERNELS(SearchKernels, search_kernels)

}  // namespace nlident
