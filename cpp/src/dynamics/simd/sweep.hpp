#pragma once

#include "dynamics/kernels.hpp"
#include "runtime/simd/vector.hpp"

namespace nlident {
namespace {

// What the three recursions share: typed access to the blocks of a frame.
template <class V>
struct Sweep {
  Sweep(const Frame& given, const Run& this_run)
      : frame(given),
        run(this_run),
        step(given.model->step),
        output(given.model->output),
        c(given.constants),
        nx(given.model->shape.states),
        nv(given.model->shape.drives),
        ny(given.model->shape.outputs),
        substeps(given.substeps),
        span(1.0 / given.substeps),
        stitched(this_run.stitched && kLanes<V> > 1 && nx > 0),
        integrated(kLanes<V> == 1 && as_integrated(*given.model)) {}

  V* states(size_t block) const { return as<V>(frame.states) + block * nx; }
  double* drive(size_t block) const { return frame.drive + block * nv * kLanes<V>; }
  // Compiled code reads a long drive in an order that the processor's own prefetching cannot
  // follow.
  void prefetch_drive(size_t block) const {
    if (nv < 16) return;
    for (size_t i = 0; i < nv * kLanes<V>; i += 8) __builtin_prefetch(drive(block) + i, 0, 2);
  }
  const V* measured(size_t block) const { return as<V>(frame.measured) + block * ny; }
  const V* weight(size_t block) const { return as<V>(frame.weight) + block * ny; }
  V* slope(size_t block) const { return as<V>(frame.slope) + block * ny; }
  V* results(size_t block) const { return as<V>(frame.results) + block * ny; }

  // An integrated model has one lane, so that a run is one experiment.
  size_t experiment() const { return run.begin->lane[0].experiment; }
  void begin(Trajectory& trajectory) const {
    trajectory.begin(frame.initial_states + experiment() * nx, drive(run.begin->first_block));
  }

  const Frame frame;
  const Run run;
  const nlident_map step, output;
  const double* const c;
  const size_t nx, nv, ny;
  const int substeps;
  const double span;
  const bool stitched, integrated;
};

}  // namespace
}  // namespace nlident
