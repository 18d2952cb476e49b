#pragma once

#include "dynamics/layout.hpp"
#include "nlident/population.hpp"

namespace nlident {

// Has a function from model_cost check its equal steps now and then. Points at which their errors
// exceed `allowed`, or that are not finite, go to `exact`, which must outlive it.
void check_steps(BatchFunction& cost, StepErrors allowed, BatchFunction& exact);

}  // namespace nlident
