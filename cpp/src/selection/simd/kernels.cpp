#include "selection/kernels.hpp"

#include "selection/simd/monomials.hpp"

namespace nlident {

const SelectionKernels NLIDENT_FOR_THIS_WIDTH(selection_kernels) = {correlate};

}  // namespace nlident
