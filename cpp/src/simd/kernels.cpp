// Built once for each NLIDENT_WIDTH, with that width's instruction set.
//
// The linker keeps one copy of any inline function, and it might be the one that this processor
// cannot run. So everything in this folder has internal linkage and uses no standard template.
#include "kernels.hpp"

#include "simd/forward.hpp"
#include "simd/householder.hpp"
#include "simd/members.hpp"
#include "simd/monomials.hpp"
#include "simd/products.hpp"
#include "simd/reverse.hpp"
#include "simd/sensitivities.hpp"
#include "simd/tile_products.hpp"

#define NLIDENT_JOIN(name, width) name##width
#define NLIDENT_KERNELS(width) NLIDENT_JOIN(kernels_, width)

namespace nlident {

const Kernels NLIDENT_KERNELS(NLIDENT_WIDTH) = {
    {forward<double>, reverse<double>, sensitivities<double>, add_member_costs<double>},
    {forward<Vector>, reverse<Vector>, sensitivities<Vector>, add_member_costs<Vector>},
    absorb,
    inner_product,
    add_scaled<double>,
    scale_into,
    subtract_columns,
    multiply_by,
    rotate,
    pass_by_rows,
    pass_by_columns,
    correlate,
    combine_columns,
    project_columns,
};

}  // namespace nlident
