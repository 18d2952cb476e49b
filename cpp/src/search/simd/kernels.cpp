#include "search/kernels.hpp"

#include "search/simd/members.hpp"

namespace nlident {

const SearchKernels NLIDENT_FOR_THIS_WIDTH(search_kernels) = {add_member_costs<double>,
                                                              add_member_costs<Vector>};

}  // namespace nlident
