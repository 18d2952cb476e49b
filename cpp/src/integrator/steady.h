/* Follows the ODE to its equilibrium, a decade of time after another. So it is the one that is
 * really reached, and conserved totals are kept. Long Rosenbrock steps then act as Newton's. */

enum { NL_MOST_DECADES = 60, NL_MOST_SETTLING_STEPS = 100000 };

/* Whether the states and sensitivities are still those in `saved`, but for a share of their sizes
 * that the method leaves open, and one that `rounding` has added up to. */
static inline int nl_has_rested(const nl_run* r, double share, double rounding) {
  const double *x = r->saved + (r->x - r->memory), *s = r->saved + (r->sensitivity - r->memory);
  for (int i = 0; i < r->n - 1; ++i) {
    const double size = nl_max(r->peak[i], NL_NEGLIGIBLE * r->largest);
    const double noise = r->noise[i] * r->v[r->flow->interval];
    if (fabs(r->x[i] - x[i]) > (share + rounding) * size + noise) return 0;
  }
  for (int j = 0; j < r->columns; ++j) {
    double change = 0, size = r->floors[j];
    for (int i = 0; i < r->n - 1; ++i) {
      const size_t at =
          ((size_t)(j / NL_WIDTH) * (size_t)r->n + (size_t)i) * NL_WIDTH + (size_t)j % NL_WIDTH;
      change = nl_max(r->weight[i] * fabs(r->sensitivity[at] - s[at]), change);
      size = nl_max(r->weight[i] * fabs(r->sensitivity[at]), size);
    }
    if (change > 100 * (share + rounding) * size) return 0;
  }
  return 1;
}

static inline int nl_come_to_rest(nl_run* r) {
  const nl_settings usual = r->settings;
  const int is_implicit = nl_methods[usual.stiff_method].gamma > 0;
  double fastest = nl_fastest_rate(r), length = fastest > 1e-30 ? 1 / fastest : 1;
  int status = NL_OK, rests = 0;
  r->settings.substeps = 0;
  r->settings.most_steps = (int)nl_min(usual.most_steps, NL_MOST_SETTLING_STEPS);
  for (int decade = 0; status == NL_OK && rests < 2; ++decade, length *= 10) {
    nl_progress progress = {-1, 0, 0, 0, HUGE_VAL, 0, 0};
    const double rounding = 4 * NL_EPSILON * length * fastest;
    nl_copy(r->memory, (size_t)(r->scratch - r->memory), r->saved);
    r->x[r->n - 1] = 0;
    r->v[r->flow->interval] = length;
    if (length * fastest > 30 && rests) r->method = usual.stiff_method;
    status = nl_integrate_to(r, &progress, length);
    fastest = nl_fastest_rate(r);
    rests = nl_has_rested(r, usual.rtol * (is_implicit ? 1e-3 : 10), rounding) ? rests + 1 : 0;
    const int is_lost = decade == NL_MOST_DECADES || rounding > 1e-3;
    if (status == NL_TOO_MANY_STEPS || (status == NL_OK && is_lost)) status = NL_UNSTEADY;
  }
  r->settings = usual;
  r->method = usual.method;
  r->x[r->n - 1] = r->slack_time = 0;
  r->h = HUGE_VAL;
  return status;
}
