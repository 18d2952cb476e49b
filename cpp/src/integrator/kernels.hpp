// The integrator's entry points for the vector width in use.
#pragma once

#include "nlident/model.h"
#include "runtime/dispatch.hpp"

namespace nlident {

using nl_map = nlident_map;
#include "integrator/flow.h"

// What pulling an adjoint back needs besides the run. Vectors of states have the run's
// stride, and zeros beyond the last state.
struct Pull {
  double* adjoint;
  double* parameters;
  double timing;     // the adjoint of the moment of a switch
  double* stages;    // room for that of each stage's slope,
  double* points;    // of its point, and of the solution,
  double* pulled;    // and for one more
  double* selector;  // a zero for each guard
  double* slots;     // zeros, as many as any map has
};

struct IntegratorKernels {
  void (*lay_out)(nl_run*, double* memory);
  int (*begin)(nl_run*, const double* x, const double* drive, const double* parameters);
  int (*advance)(nl_run*, const double* drive);
  void (*delay_inputs)(const nl_run*, double* drive);
  // Undoes what an observer was told of. The run has the values of that time as x, and its drive.
  void (*pull)(const nl_run*, int what, int which, double amount, Pull&);
};

NLIDENT_KERNELS(IntegratorKernels, integrator_kernels)

}  // namespace nlident
