#include "linear/kernels.hpp"

#include "linear/simd/householder.hpp"
#include "linear/simd/products.hpp"

namespace nlident {

const LinearKernels NLIDENT_FOR_THIS_WIDTH(linear_kernels) = {
    absorb,      inner_product, add_scaled<double>, scale_into,      subtract_columns,
    multiply_by, rotate,        pass_by_rows,       pass_by_columns,
};

}  // namespace nlident
