#pragma once

#include <cstddef>

namespace nlident {

// The singular value decomposition of a row-major matrix with no more columns than rows, by
// one-sided Jacobi rotations, which suit a few columns. The values descend. The rows of `left` and
// of `right` are the singular vectors; a left one is 0 if its value is.
void singular_triplets(const double* matrix, std::size_t rows, std::size_t columns, double* left,
                       double* values, double* right);

}  // namespace nlident
