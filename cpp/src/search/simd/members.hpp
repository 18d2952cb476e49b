// The cost of one point in each lane, all on the same samples.
#pragma once

#include "dynamics/simd/likelihood.hpp"
#include "dynamics/simd/step_check.hpp"
#include "dynamics/softening.hpp"
#include "runtime/simd/vector.hpp"
#include "search/kernels.hpp"

namespace nlident {
namespace {

// 0, or NaN in the lanes where equal steps from x are too inexact.
template <class V>
V unless_steps_do(const Members& members, const V* x, const V* v, const V* peaks) {
  StepCheck<V> check(*members.model, members.constants, members.substeps);
  check.note_peaks(peaks, V{} + 1);
  check.look(x, raw(v), V{} + 1);
  const StepErrors allowed = *members.allowed;
  const V nan = V{} + __builtin_nan("");
  return check.of_states <= allowed.states && check.of_slopes <= allowed.slopes ? V{} : nan;
}

template <class V>
bool add_member_costs(const Members& members, const Samples& samples, double* state, Watch& watch) {
  const nlident_model& model = *members.model;
  const size_t nx = model.shape.states, nv = model.shape.drives, ny = model.shape.outputs;
  const double span = 1.0 / members.substeps;
  V *x = as<V>(state), *next = as<V>(members.scratch), *v = next + nx, *y = v + nv;
  V cost = *as<V>(members.costs);
  LikelihoodSum<V> likelihood(members.likelihood, ny, members.plain_outputs);
  const V ceilings = likelihood.only_grows() ? *as<V>(members.ceilings) : V{} + __builtin_inf();
  Trajectory trajectory(model, members.constants, members.parameters);
  const bool is_integrated = kLanes<V> == 1 && as_integrated(model);
  if (is_integrated) trajectory.begin(state, samples.drive);
  const Scratch<V> peaks(members.allowed ? nx : 0);
  const size_t look_mask = is_integrated ? 0 : 31;
  for (size_t t = 0; t < samples.count; ++t) {
    for (size_t i = 0; i < nv; ++i) v[i] = samples.drive[t * nv + i] - V{};
    if (is_integrated) trajectory.delay_inputs(raw(v));
    model.output.value(members.constants, raw(x), raw(v), 0, 1, raw(y));
    for (size_t i = 0; i < nx; ++i) cost += x[i] * 0;
    for (size_t i = 0; members.allowed && t % 4 == 0 && i < nx; ++i) {
      peaks[i] = larger(peaks[i], magnitude(x[i]));
    }
    if (likelihood.applies()) {
      const double* const measured = samples.measured + t * ny;
      const auto weight = [&](size_t i) {
        const double given = samples.weight ? samples.weight[t * ny + i] : 1;
        return (measured[i] == measured[i] ? given : 0) - V{};
      };
      likelihood.add([&](size_t i) { return measured[i] - V{}; }, weight, y, nullptr);
    }
    for (size_t i = 0, at = t * ny; i < ny && !likelihood.applies(); ++i, ++at) {
      const double measured = samples.measured[at],
                   weight = samples.weight ? samples.weight[at] : 1;
      if (measured != measured || weight == 0) continue;
      V residual = weight * (y[i] - measured);
      if (members.loss != LossKind::kLinear) {
        y[i] = residual;
        soften(members.loss, members.loss_scales[i], kLanes<V>, raw(y + i), nullptr);
        residual = y[i];
      }
      cost += residual * residual / 2;
    }
    if ((t & look_mask) == look_mask || t + 1 == samples.count) {
      cost += likelihood.take();
      const V is_running = cost <= ceilings && cost * 0 == 0 ? V{} + 1 : V{};
      const bool is_checked = members.allowed && (t % 128 == 31 || total(is_running) == 0);
      if (is_checked) cost += unless_steps_do(members, x, v, peaks.get());
      *as<V>(members.costs) = cost;
      if (total(is_running) == 0) return false;
      if (t % 1024 == 31 || members.substeps > 8) watch.check();
    }
    if (t + 1 == samples.count) break;
    if (is_integrated) {
      trajectory.advance(raw(v), raw(x), watch);
      continue;
    }
    for (int j = 0; nx > 0 && j < members.substeps; ++j, exchange(x, next)) {
      model.step.value(members.constants, raw(x), raw(v), j * span, span, raw(next));
    }
  }
  return true;
}

}  // namespace
}  // namespace nlident
