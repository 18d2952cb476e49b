// The integrator's functions, with internal linkage, for lanes of NL_WIDTH doubles.
#pragma once

#include <math.h>
#include <stddef.h>

#include "integrator/kernels.hpp"

namespace nlident {
namespace {

typedef double nl_lanes
    __attribute__((vector_size(NL_WIDTH * sizeof(double)), aligned(sizeof(double)), may_alias));

// Each needs those before it. CMake joins them in this order for exported files.
// clang-format off
#include "integrator/run.h"
#include "integrator/sparse_lu.h"
#include "integrator/methods.h"
#include "integrator/step.h"
#include "integrator/tolerance.h"
#include "integrator/delays.h"
#include "integrator/saltation.h"
#include "integrator/switches.h"
#include "integrator/crossings.h"
#include "integrator/interval.h"
#include "integrator/steady.h"
#include "integrator/advance.h"
// clang-format on

}  // namespace
}  // namespace nlident
