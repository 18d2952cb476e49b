#include "dynamics/kernels.hpp"

#include "dynamics/simd/forward.hpp"
#include "dynamics/simd/reverse.hpp"
#include "dynamics/simd/sensitivities.hpp"
#include "dynamics/simd/step_check.hpp"
#include "dynamics/simd/tile_products.hpp"

namespace nlident {

const DynamicKernels NLIDENT_FOR_THIS_WIDTH(dynamic_kernels) = {
    {nullptr, forward<double>, nullptr, reverse<double>, sensitivities<double>,
     step_errors<double>},
    {run_ahead, forward<Vector>, pull_section, reverse<Vector>, sensitivities<Vector>,
     step_errors<Vector>},
    combine_columns,
    project_columns,
};

}  // namespace nlident
