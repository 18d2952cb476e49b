// How samples are arranged in vector lanes.
//
// A block holds one sample in each lane. A bundle is a cache-sized series of blocks, in which
// each lane follows one piece of an experiment. A run is a series of bundles that depend on each
// other, of one of two kinds:
//
//   side by side   Each lane has an experiment to itself, and all advance together.
//   stitched       The lanes of a bundle are consecutive pieces of one experiment. Simulation is
//                  then serial, but derivatives are not: each lane differentiates with respect to
//                  the state at the edge of its piece, and the chain rule joins the pieces.
//
// A stable system forgets where it started, so distant parts of a long stitched run can be worked
// on at once. For that it is cut into sections, each of which has a stretch of consecutive bundles
// for every lane. Sections go to threads. A few bundles at the end are in none.
#pragma once

#include "integrator/trajectory.hpp"
#include "nlident/loss.hpp"
#include "nlident/model.h"
#include "runtime/buffer.hpp"

namespace nlident {

struct Piece {
  size_t experiment;
  size_t row;      // of its first sample, counted over all experiments
  size_t samples;  // 0 in an idle lane
  size_t steps;    // one fewer than `samples` where the experiment ends
};

struct Bundle {
  size_t first_block;
  size_t blocks;
  size_t common_steps;  // that every lane takes
  Piece lane[kMaxLanes];
};

struct Run {
  const Bundle* begin;
  const Bundle* end;
  bool stitched;
  size_t experiments;  // in the first lanes; 1 if stitched
  size_t sections;
  size_t stretch;  // in bundles, all of which are full
};

// Of equal steps over one interval, relative to the peaks of the states and to their response.
struct StepErrors {
  double states, slopes;
};

// What the inner loops see of one kernel call. Arrays are indexed [block][channel][lane].
struct Frame {
  const nlident_model* model;
  const double* parameters;
  const double* constants;
  const double* initial_states;
  int substeps;
  size_t max_blocks;  // in a bundle
  double* drive;      // only delayed inputs are written
  const double* measured;
  const double* weight;  // 0 where there is no measurement
  LossKind loss;
  const double* loss_scales;
  Likelihood likelihood;
  size_t plain_outputs;
  double* slope;  // of a residual with respect to its output: in least squares, the weight
  double* states;
  double* results;  // residuals, or outputs if `keep_outputs`
  bool keep_outputs;
  // For each experiment of an integrated model:
  RunReport* reports;
  double* peaks;
};

}  // namespace nlident
