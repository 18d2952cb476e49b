#include <algorithm>
#include <cmath>

#include "dynamics/evaluation.hpp"
#include "nlident/stepping.hpp"

namespace nlident {
namespace {

void spread(const double* from, size_t count, size_t lanes, double* to) {
  for (size_t i = 0; i < count; ++i) to[i * lanes] = from[i];
}

void gather(const double* from, size_t count, size_t lanes, double* to) {
  for (size_t i = 0; i < count; ++i) to[i] = from[i * lanes];
}

}  // namespace

// Only lane 0 is used.
struct Stepper::Memory {
  Buffer constants, drive, state, next, outputs, reached, coarse, fine;
};

Stepper::Stepper(const nlident_model& model, const double* parameters) : model_(model) {
  const nlident_shape& shape = model.shape;
  const size_t lanes = shape.lanes, states = shape.states;
  const double no_state = 0;
  memory_.reset(new Memory{prepare(model, shape, {parameters, &no_state, 1}),
                           Buffer(shape.drives * lanes), Buffer(states * lanes),
                           Buffer(states * lanes), Buffer(shape.outputs * lanes), Buffer(states),
                           Buffer(states), Buffer(states)});
}

Stepper::~Stepper() = default;

void Stepper::set_drive(const double* drive) {
  spread(drive, model_.shape.drives, model_.shape.lanes, memory_->drive.data);
}

void Stepper::output(const double* x, double* y) {
  Memory& m = *memory_;
  spread(x, model_.shape.states, model_.shape.lanes, m.state.data);
  model_.output.value(m.constants.data, m.state.data, m.drive.data, 0, 1, m.outputs.data);
  gather(m.outputs.data, model_.shape.outputs, model_.shape.lanes, y);
}

void Stepper::advance(const double* x, double* next, int substeps, double from, double span) {
  require(substeps >= 1, "substeps must be at least 1");
  const size_t states = model_.shape.states, lanes = model_.shape.lanes;
  const nlident_value step = lanes > 1 ? model_.step.value_lane : model_.step.value;
  double *now = memory_->state.data, *after = memory_->next.data;
  spread(x, states, lanes, now);
  span /= substeps;
  for (int j = 0; j < substeps && states > 0; ++j, std::swap(now, after)) {
    step(memory_->constants.data, now, memory_->drive.data, from + j * span, span, after);
  }
  gather(now, states, lanes, next);
}

bool Stepper::advance_accurately(const double* x, double* next, double tolerance, int most,
                                 double longest) {
  constexpr double kShortest = 0x1p-40;  // taken whatever its error, as a state leaves 0
  require(longest > 0, "the longest span must be positive");
  const size_t states = model_.shape.states;
  double *now = memory_->reached.data, *coarse = memory_->coarse.data, *fine = memory_->fine.data;
  std::copy_n(x, states, now);
  double from = 0;
  for (double span = longest; from < 1 && most > 0; --most) {
    span = std::min(span, 1 - from);
    advance(now, coarse, 1, from, span);
    advance(now, fine, 2, from, span);
    double largest = 0, error = 0;
    for (size_t i = 0; i < states; ++i) largest = std::max(largest, std::abs(fine[i]));
    for (size_t i = 0; i < states; ++i) {
      const double size = std::abs(x[i]) + std::abs(fine[i]) + 1e-6 * largest + 1e-300;
      const double own = std::abs(fine[i] - coarse[i]) / (tolerance * size);
      error = std::isfinite(own) ? std::max(error, own) : INFINITY;
    }
    if (error <= 1 || (span <= kShortest && std::isfinite(error))) {
      std::swap(now, fine);
      from += span;
      if (error < 0.05 || span <= kShortest) span = std::min(2 * span, longest);
    } else if (span <= kShortest) {
      break;
    } else {
      span /= 2;
    }
  }
  std::copy_n(now, states, next);
  return from >= 1;
}

}  // namespace nlident
