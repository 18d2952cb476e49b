// Robust losses. A residual r is replaced by the root, with r's sign, of s^2 rho((r / s)^2), so
// that every kernel still sees a sum of squares.
#pragma once

#include <vector>

namespace nlident {

// rho(z) is z; z, or 2 sqrt(z) - 1 past 1; 2 (sqrt(1 + z) - 1); and log(1 + z).
enum class LossKind { kLinear, kHuber, kSoftL1, kCauchy };

struct Loss {
  LossKind kind = LossKind::kLinear;
  std::vector<double> scales;  // s for each output: positive, and infinite to leave it alone
};

}  // namespace nlident
