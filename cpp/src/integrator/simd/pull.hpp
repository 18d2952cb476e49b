// The transposes of what step.h and saltation.h do to sensitivities.
#pragma once

#include "integrator/simd/all.hpp"

namespace nlident {
namespace {

void add_scaled(double factor, const double* __restrict from, int count, double* __restrict to) {
  for (int i = 0; i < count; ++i) to[i] += factor * from[i];
}

void solve_transposed(const nl_pattern& p, int n, const double* lu, double* b) {
  for (int rank = 0; rank < n; ++rank) {
    const int i = p.order[rank];
    const double value = b[i] *= lu[p.diagonal[i]];
    for (int e = p.diagonal[i] + 1; e < p.start[i + 1]; ++e) b[p.column[e]] -= lu[e] * value;
  }
  for (int rank = n; rank-- > 0;) {
    const int i = p.order[rank];
    const double value = b[i];
    for (int e = p.start[i]; e < p.diagonal[i]; ++e) b[p.column[e]] -= lu[e] * value;
  }
}

// Leaves the states' part in `pulled`, and adds the parameters' to the slots.
void pull_map(const nl_run* r, const nl_map& map, const double* x, const double* seed, Pull& pull) {
  map.adjoint(r->constants, x, r->v, 0, 1, seed, pull.pulled, pull.slots);
}

void collect(const nl_map& map, Pull& pull) {
  for (int slot = 0; slot < map.slots; ++slot) {
    if (map.slot_parameter[slot] >= 0)
      pull.parameters[map.slot_parameter[slot]] += pull.slots[slot];
    pull.slots[slot] = 0;
  }
}

void pull_step(const nl_run* r, const nl_method* m, double h, Pull& pull) {
  const nl_equations* e = nl_equations_of(r);
  const int n = r->n;
  const double scale = nl_scale(m, h);
  const auto stage = [&](int i) { return pull.stages + i * n; };
  nl_value(r, &e->rate, r->x, r->f);
  nl_try_step(r, m, h);
  nl_fill(pull.stages, m->stages * n, 0);
  for (int j = 0; j < m->stages; ++j)
    add_scaled(scale * m->a[m->stages][j], pull.adjoint, n, stage(j));
  for (int i = m->stages; i-- > 0;) {
    if (m->gamma > 0) {
      solve_transposed(e->pattern, n, r->factors, stage(i));
      for (int j = 0; j < i; ++j) add_scaled(m->c[i][j] / h, stage(i), n, stage(j));
    }
    pull_map(r, e->rate, nl_point(r, i), stage(i), pull);
    add_scaled(1, pull.pulled, n, pull.adjoint);
    for (int j = 0; j < i; ++j) add_scaled(scale * m->a[i][j], pull.pulled, n, stage(j));
  }
  collect(e->rate, pull);
  if (m->gamma == 0) return;
  for (int i = 0; i < m->stages; ++i) {
    nl_direct(r, i);
    pull_map(r, e->curvature, r->x, stage(i), pull);
    add_scaled(1, pull.pulled, n, pull.adjoint);
  }
  collect(e->curvature, pull);
}

void pull_back(const nl_run* r, int what, int which, double amount, Pull& pull) {
  if (what == NL_STEP) {
    pull_step(r, nl_methods + which, amount, pull);
  } else if (what == NL_SHIFT) {
    for (int i = 0; i < r->n; ++i) pull.timing += r->x[i] != 0 ? pull.adjoint[i] * r->x[i] : 0;
  } else if (what == NL_JUMP) {
    pull_map(r, r->flow->jump, r->x, pull.adjoint, pull);
    nl_copy(pull.pulled, r->n, pull.adjoint);
    collect(r->flow->jump, pull);
  } else {
    pull.selector[which] = amount * pull.timing;
    pull_map(r, r->flow->margins, r->x, pull.selector, pull);
    pull.selector[which] = pull.timing = 0;
    add_scaled(1, pull.pulled, r->n, pull.adjoint);
    collect(r->flow->margins, pull);
  }
}

}  // namespace
}  // namespace nlident
