#define NL_WIDTH NLIDENT_WIDTH
#include "integrator/simd/pull.hpp"

namespace nlident {

const IntegratorKernels NLIDENT_FOR_THIS_WIDTH(integrator_kernels) = {
    nl_lay_out, nl_begin, nl_advance, nl_delay_inputs, pull_back};

}  // namespace nlident
