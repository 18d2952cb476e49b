#pragma once

#include <cstddef>

#include "nlident/loss.hpp"

namespace nlident {

// Replaces `count` residuals by their robust form, and multiplies `slopes`, unless it is null, by
// the derivative of that.
void soften(LossKind kind, double scale, std::size_t count, double* residuals, double* slopes);

bool is_least_squares(const Loss& loss);

// Throws std::invalid_argument unless the loss suits so many outputs.
const Loss& checked(const Loss& loss, int outputs);

}  // namespace nlident
