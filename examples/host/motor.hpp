// The host's own model: a motor that drives a fan, and whose speed w is measured.
//
//     dw/dt = gain * voltage - friction * w - drag * w^2
#pragma once

#include <nlident/model.h>

namespace motor {

enum Parameter { kGain, kFriction, kDrag, kParameters };

constexpr double kInterval = 0.05;  // seconds

double acceleration(const double* p, double speed, double voltage);

// Euler's method, with the voltage as the drive.
nlident_model model();

}  // namespace motor
