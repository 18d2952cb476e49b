// The triangular factor of a dense matrix, by four classical methods.
#pragma once

#include "nlident/execution.hpp"
#include "nlident/matrix.hpp"

namespace nlident {

enum class QrMethod { kClassicalGramSchmidt, kModifiedGramSchmidt, kHouseholder, kGivens };

// Writes the square, row-major R with R'R = [A b]'[A b], whatever A's rank. A must be dense.
// Gram-Schmidt copies it, and the classical kind orthogonalises twice; the others stream its rows.
void triangular_factor(const Matrix& a, const double* b, QrMethod method, double* r,
                       const Execution& execution = {});

}  // namespace nlident
