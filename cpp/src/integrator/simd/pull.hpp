// The transposes of what step.h and saltation.h do to sensitivities.
#pragma once

#include "integrator/simd/all.hpp"

namespace nlident {
namespace {

void solve_transposed(const nl_pattern& p, int n, const double* lu, double* b) {
  if (p.solve_transposed) return p.solve_transposed(lu, b);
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

void add(const double* from, int count, double* to) {
  for (int i = 0; i < count; i += NL_WIDTH) NL_LANES(to + i) += NL_LANES(from + i);
}

// Writes the states' part, and adds the parameters' to the slots.
void pull_map(const nl_run* r, const nl_map& map, const double* x, const double* seed,
              double* states, Pull& pull) {
  map.adjoint(r->constants, x, r->v, 0, 1, seed, states, pull.slots);
}

void collect(const nl_map& map, Pull& pull) {
  for (int slot = 0; slot < map.slots; ++slot) {
    if (map.slot_parameter[slot] >= 0)
      pull.parameters[map.slot_parameter[slot]] += pull.slots[slot];
    pull.slots[slot] = 0;
  }
}

// The transpose of nl_bend, for the stages' adjoints.
void pull_jacobian(const nl_run* r, const nl_method* m, Pull& pull) {
  const nl_equations* e = nl_equations_of(r);
  const nl_pattern& p = e->pattern;
  for (int row = 0; row < r->n; ++row) {
    for (int entry = p.first_entry[row]; entry < p.first_entry[row + 1]; ++entry) {
      const double* slopes = r->slopes + p.column[p.place[entry]];
      double sum = 0;
      for (int i = 0; i < m->stages; ++i)
        sum += pull.stages[i * r->stride + row] * slopes[i * r->stride];
      r->entries[entry] = sum;
    }
  }
  pull_map(r, e->jacobian, r->x, r->entries, pull.pulled, pull);
  add(pull.pulled, r->n, pull.adjoint);
  collect(e->jacobian, pull);
}

// A stage's slope has moved the later stages' points, the solution, and in a Rosenbrock step the
// later slopes.
void pull_step(const nl_run* r, const nl_method* m, double h, Pull& pull) {
  const nl_equations* e = nl_equations_of(r);
  const size_t stride = r->stride;
  const auto stage = [&](int i) { return pull.stages + i * stride; };
  const auto point = [&](int i) { return pull.points + i * stride; };
  nl_value(r, &e->rate, r->x, r->f);
  nl_try_step(r, m, h);
  nl_copy(pull.adjoint, stride, point(m->stages));
  for (int i = m->stages; i-- > 0;) {
    double a[NL_MOST_STAGES], c[NL_MOST_STAGES];
    const int later = m->stages - i;
    for (int j = 0; j < later; ++j) a[j] = m->a[i + 1 + j][i];
    nl_combine(0, nl_scale(m, h), a, later, point(i + 1), stride, stage(i));
    if (m->gamma > 0) {
      for (int j = 0; j < later - 1; ++j) c[j] = m->c[i + 1 + j][i];
      if (later > 1) nl_combine(stage(i), 1 / h, c, later - 1, stage(i + 1), stride, stage(i));
      solve_transposed(e->pattern, r->n, r->factors, stage(i));
    }
    pull_map(r, e->rate, nl_point(r, i), stage(i), point(i), pull);
  }
  for (int i = 0; i < m->stages; ++i) add(point(i), r->n, pull.adjoint);
  collect(e->rate, pull);
  if (m->gamma > 0 && e->pattern.entries > 0) pull_jacobian(r, m, pull);
}

void pull_back(const nl_run* r, int what, int which, double amount, Pull& pull) {
  if (what == NL_STEP) {
    pull_step(r, nl_methods + which, amount, pull);
  } else if (what == NL_SHIFT) {
    for (int i = 0; i < r->n; ++i) pull.timing += r->x[i] != 0 ? pull.adjoint[i] * r->x[i] : 0;
  } else if (what == NL_JUMP) {
    pull_map(r, r->flow->jump, r->x, pull.adjoint, pull.pulled, pull);
    nl_copy(pull.pulled, r->n, pull.adjoint);
    collect(r->flow->jump, pull);
  } else {
    pull.selector[which] = amount * pull.timing;
    pull_map(r, r->flow->margins, r->x, pull.selector, pull.pulled, pull);
    pull.selector[which] = pull.timing = 0;
    add(pull.pulled, r->n, pull.adjoint);
    collect(r->flow->margins, pull);
  }
}

}  // namespace
}  // namespace nlident
