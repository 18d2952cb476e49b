// The cost of one point in each lane, all on the same samples.
#pragma once

#include "dynamics/simd/likelihood.hpp"
#include "dynamics/softening.hpp"
#include "runtime/simd/vector.hpp"
#include "search/kernels.hpp"

namespace nlident {
namespace {

template <class V>
bool add_member_costs(const Members& members, const Samples& samples, double* state, Watch& watch) {
  constexpr size_t kLookEvery = 32;
  const nlident_model& model = *members.model;
  const size_t nx = model.shape.states, nv = model.shape.drives, ny = model.shape.outputs;
  const double span = 1.0 / members.substeps;
  V *x = as<V>(state), *next = as<V>(members.scratch), *v = next + nx, *y = v + nv;
  V cost = *as<V>(members.costs);
  LikelihoodSum<V> likelihood(members.likelihood, ny, members.plain_outputs);
  const V ceilings = likelihood.only_grows() ? *as<V>(members.ceilings) : V{} + __builtin_inf();
  for (size_t t = 0; t < samples.count; ++t) {
    for (size_t i = 0; i < nv; ++i) v[i] = samples.drive[t * nv + i] - V{};
    model.output.value(members.constants, raw(x), raw(v), 0, 1, raw(y));
    for (size_t i = 0; i < nx; ++i) cost += x[i] * 0;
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
    if (t % kLookEvery == kLookEvery - 1 || t + 1 == samples.count) {
      *as<V>(members.costs) = cost += likelihood.take();
      if (total(cost <= ceilings && cost * 0 == 0 ? V{} + 1 : V{}) == 0) return false;
      if (t % (32 * kLookEvery) == kLookEvery - 1 || members.substeps > 8) watch.check();
    }
    for (int j = 0; nx > 0 && j < members.substeps; ++j, exchange(x, next)) {
      model.step.value(members.constants, raw(x), raw(v), j * span, span, raw(next));
    }
  }
  return true;
}

}  // namespace
}  // namespace nlident
