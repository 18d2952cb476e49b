// How outputs become residuals and a cost, where that is not plain least squares.
#pragma once

#include <cstddef>
#include <vector>

namespace nlident {

// A robust loss replaces a residual r by the root, with r's sign, of s^2 rho((r / s)^2), so that
// every kernel still sees a sum of squares.
// rho(z) is z; z, or 2 sqrt(z) - 1 past 1; 2 (sqrt(1 + z) - 1); and log(1 + z).
enum class LossKind { kLinear, kHuber, kSoftL1, kCauchy };

// With a likelihood the cost is its negative logarithm, and no longer half the sum of squared
// residuals. The residuals r and their rows J are such that J'r is the cost's gradient and J'J is
// the Fisher information. For a mean m, a measurement y and its weight w:
//
//   kNormal    The outputs are k means and then their k standard deviations s, whose own
//              measurements and weights are not read. With z = w (m - y) / s, the cost is
//              z^2 / 2 + log(s / w), the residuals are z and (1 - z^2) / sqrt(2), and the rows are
//              w dm / s and sqrt(2) ds / s. The cost is NaN unless s is positive.
//   kPoisson   The cost is m - y - y log(m / y), or |m| where y is 0. The residual is
//              (m - y) / sqrt(m), and the row is dm / sqrt(m). A weight only says whether y counts.
enum class Likelihood { kNone, kNormal, kPoisson };

struct Loss {
  LossKind kind = LossKind::kLinear;
  std::vector<double> scales;  // s for each output: positive, and infinite to leave it alone
  Likelihood likelihood = Likelihood::kNone;  // needs LossKind::kLinear
  std::size_t plain_outputs = 0;  // the last ones, which a likelihood leaves to least squares
};

}  // namespace nlident
