#include <algorithm>
#include <cmath>

#include "evaluation.hpp"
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
  Buffer constants, drive, state, next, outputs, coarse, fine;
};

Stepper::Stepper(const nlident_model& model, const double* parameters) : model_(model) {
  const nlident_shape& shape = model.shape;
  const size_t lanes = shape.lanes, states = shape.states;
  const double no_state = 0;
  memory_.reset(new Memory{prepare(model, shape, {parameters, &no_state, 1}),
                           Buffer(shape.drives * lanes), Buffer(states * lanes),
                           Buffer(states * lanes), Buffer(shape.outputs * lanes), Buffer(states),
                           Buffer(states)});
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

bool Stepper::advance_accurately(const double* x, double* next, double tolerance, int most) {
  const size_t states = model_.shape.states;
  double *coarse = memory_->coarse.data, *fine = memory_->fine.data;
  advance(x, fine);
  bool agrees = false;
  for (int substeps = 2; substeps <= most && !agrees; substeps *= 2) {
    std::swap(coarse, fine);
    advance(x, fine, substeps);
    double largest = 0;
    for (size_t i = 0; i < states; ++i) largest = std::max(largest, std::abs(fine[i]));
    agrees = std::isfinite(largest);
    for (size_t i = 0; i < states; ++i) {
      const double size = std::abs(x[i]) + std::abs(fine[i]) + 1e-6 * largest;
      agrees = agrees && std::abs(fine[i] - coarse[i]) <= tolerance * size;
    }
  }
  std::copy_n(fine, states, next);
  return agrees;
}

}  // namespace nlident
