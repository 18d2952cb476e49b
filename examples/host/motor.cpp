#include "motor.hpp"

namespace motor {
namespace {

void step(const double* p, const double* x, const double* v, double, double span, double* next) {
  next[0] = x[0] + span * kInterval * acceleration(p, x[0], v[0]);
}

// Sets dx, but adds to dp.
void step_adjoint(const double* p, const double* x, const double* v, double, double span,
                  const double* seed, double* dx, double* dp) {
  const double scaled = seed[0] * span * kInterval;
  dx[0] = seed[0] - scaled * (p[kFriction] + 2 * p[kDrag] * x[0]);
  dp[kGain] += scaled * v[0];
  dp[kFriction] -= scaled * x[0];
  dp[kDrag] -= scaled * x[0] * x[0];
}

void output(const double*, const double* x, const double*, double, double, double* y) {
  y[0] = x[0];
}

void output_adjoint(const double*, const double*, const double*, double, double, const double* seed,
                    double* dx, double*) {
  dx[0] = seed[0];
}

}  // namespace

double acceleration(const double* p, double speed, double voltage) {
  return p[kGain] * voltage - p[kFriction] * speed - p[kDrag] * speed * speed;
}

nlident_model model() {
  static const int32_t slots[] = {kGain, kFriction, kDrag};
  nlident_model result{};
  result.shape.lanes = 1;
  result.shape.states = result.shape.drives = result.shape.outputs = 1;
  result.shape.parameters = kParameters;
  result.step.value = step;
  result.step.adjoint = step_adjoint;
  result.step.slot_parameter = slots;
  result.step.slots = kParameters;
  result.output.value = output;
  result.output.adjoint = output_adjoint;
  return result;
}

}  // namespace motor
