#include "dynamics/softening.hpp"

#include <algorithm>
#include <cmath>

#include "runtime/require.hpp"

namespace nlident {

void soften(LossKind kind, double scale, std::size_t count, double* residuals, double* slopes) {
  for (std::size_t i = 0; i < count; ++i) {
    const double ratio = residuals[i] / scale, z = ratio * ratio;
    if (z < (kind == LossKind::kHuber ? 1 : 1e-17)) continue;
    double rho = 0, derivative = 0;
    if (kind == LossKind::kHuber) {
      rho = 2 * std::abs(ratio) - 1;
      derivative = 1 / std::abs(ratio);
    } else if (kind == LossKind::kSoftL1) {
      derivative = 1 / std::sqrt(1 + z);
      rho = 2 * z * derivative / (1 + derivative);
    } else {
      rho = std::log1p(z);
      derivative = 1 / (1 + z);
    }
    const double shrink = std::sqrt(rho) / std::abs(ratio);  // z may have overflowed
    residuals[i] *= shrink;
    if (slopes) slopes[i] *= derivative / shrink;
  }
}

bool is_least_squares(const Loss& loss) {
  return loss.kind == LossKind::kLinear && loss.likelihood == Likelihood::kNone;
}

const Loss& checked(const Loss& loss, int outputs) {
  const auto is_positive = [](double scale) { return scale > 0; };
  require(loss.kind == LossKind::kLinear ||
              (loss.scales.size() == static_cast<std::size_t>(outputs) &&
               std::all_of(loss.scales.begin(), loss.scales.end(), is_positive)),
          "a robust loss needs a positive scale for each output");
  if (loss.likelihood == Likelihood::kNone) return loss;
  require(loss.kind == LossKind::kLinear, "a likelihood takes no robust loss");
  require(loss.plain_outputs < static_cast<std::size_t>(outputs) &&
              (loss.likelihood != Likelihood::kNormal || (outputs - loss.plain_outputs) % 2 == 0),
          "a likelihood needs a mean, and a normal one a standard deviation for each mean");
  return loss;
}

}  // namespace nlident
