/* Steps across one sample interval. */

enum { NL_CHECK_EVERY = 12, NL_STEP_WINDOW = 10000, NL_SWITCH_WINDOW = 1000, NL_MOST_AIMS = 12 };
#define NL_MOST_SWITCHES 1e5 /* on states, in one interval */

/* How one interval is going. */
typedef struct nl_progress {
  int overshot, aims; /* the guard that steps are closing in on or -1, and their number */
  int tries, switches;
  double longest;                   /* for the next try, after one that overshot */
  double tries_from, switches_from; /* the times at which the present windows began */
} nl_progress;

/* Whether at the pace of the last `window`, the interval would take more than `most`. A pace that
 * keeps growing, as on a logarithmic time scale, is given time. */
static inline int nl_is_hopeless(const nl_run* r, int count, int window, double most,
                                 double* from) {
  if (count % window) return 0;
  const double now = nl_elapsed(r), gain = now - *from, rest = r->v[r->flow->interval] - now;
  *from = now;
  return count > most || (gain < 0.6 * now && rest * window > (most - count) * gain) || now <= 0;
}

static inline void nl_resize(nl_run* r, const nl_method* m, double h, double error) {
  /* A step that was cut short, by more than the clock's rounding, says little about longer ones. */
  if (h < 0.9 * r->h && error < 0.25) return;
  const double factor = error > 1e-12 ? 0.88 * pow(error, -1.0 / m->error_order) : 10;
  r->h = h * (error * 0 == 0 ? nl_max(nl_min(factor, 10), 0.02) : 0.2);
}

/* Whether a step changes nothing beyond the tolerance, so that Euler's method will do. That is how
 * a state gets to a switch beyond which its rate is NaN, as that of an emptying tank is. */
static inline int nl_is_negligible(const nl_run* r, double h) {
  for (int i = 0; i < r->n - 1; ++i) {
    const double size = fabs(r->x[i]) + NL_FLOOR * nl_size(r, i, r->largest);
    if (!(h * fabs(r->f[i]) <= r->settings.rtol * size)) return 0;
  }
  return h <= r->settings.rtol * r->v[r->flow->interval];
}

/* Counts a try at a crossing. Where rounding keeps the tries from closing in, less will do. */
static inline void nl_aim(nl_run* r, nl_progress* p) {
  if (++p->aims > 3) r->slack_time *= 30;
  if (p->aims > NL_MOST_AIMS) p->overshot = -1;
}

/* Whether the step last tried stops where the guards want it to. */
static inline int nl_respects_guards(nl_run* r, nl_progress* p, const nl_method* m, double h) {
  if (!r->flow->guard_count) return 1;
  nl_value(r, &nl_equations_of(r)->guards, nl_point(r, m->stages), r->new_guards);
  if (!p->aims) r->slack_time = nl_time_rounding(r) + 1e-4 * r->settings.rtol * h;
  int overshot = -1;
  const double fraction = nl_fraction_to_crossing(r, h, p->overshot < 0, &overshot);
  if (fraction == 1) return 1;
  p->longest = nl_min(h * fraction + r->slack_time / 2, h * (1 + fraction) / 2);
  if (overshot < 0) {
    r->h = nl_min(r->h, p->longest);
  } else {
    p->overshot = overshot;
    nl_aim(r, p);
  }
  return 0;
}

static inline void nl_accept(nl_run* r, int method, double h) {
  const nl_method* m = nl_methods + method;
  nl_tell(r, NL_STEP, method, h, r->x);
  nl_copy(nl_point(r, m->stages), (size_t)r->stride, r->x);
  nl_copy(nl_slope(r, m->stages), (size_t)r->stride, r->f);
  nl_copy(r->new_guards, 4 * (size_t)r->flow->guard_count, r->guards);
  nl_copy(r->new_sensitivity, (size_t)r->blocks * (size_t)r->n * NL_WIDTH, r->sensitivity);
  nl_note_peaks(r);
  r->steps += 1;
  r->stiff_steps += m->gamma > 0;
}

/* Tries one step of at most h. Returns 1 if it was taken, 0 if not, and -1 if none can be. */
static inline int nl_attempt(nl_run* r, nl_progress* p, double h) {
  const int is_forced = r->settings.substeps || h <= 16 * NL_EPSILON * nl_elapsed(r) + 1e-200;
  int method = r->method;
  const nl_method* m = nl_methods + method;
  double error = nl_try_step(r, m, h) ? nl_state_error(r, m, h) : NAN;
  if (error != error && r->settings.substeps) return -1;
  if (error != error && (is_forced || nl_is_negligible(r, h))) {
    nl_try_step(r, m = nl_methods + (method = NL_EULER), h);
    if (r->flow->guard_count)
      nl_value(r, &nl_equations_of(r)->guards, nl_point(r, 1), r->new_guards);
    r->slack_time = h;
    nl_sensitivity_error(r, m, h);
    nl_accept(r, method, h);
    r->h = 2 * h;
    return 1;
  }
  if (error <= 1 || is_forced) {
    for (int i = 0; i < r->n - 1; ++i) r->worst[i] = nl_max(r->worst[i], r->work[i]);
    if (!nl_respects_guards(r, p, m, h)) return 0;
    if (r->blocks) error = nl_max(nl_sensitivity_error(r, m, h), error);
  }
  if (!r->settings.substeps) nl_resize(r, m, h, is_forced ? 0.05 : error);
  if (!(error <= 1 || is_forced)) {
    nl_measure_noise(r);
    return 0;
  }
  nl_accept(r, method, h);
  return 1;
}

/* After a step that was taken. */
static inline int nl_follow_step(nl_run* r, nl_progress* p) {
  if (!nl_must_settle(r, nl_elapsed(r) == r->v[r->flow->interval])) {
    const int is_closing = p->overshot >= 0 && nl_margin_rate(r, r->guards, p->overshot) < 0;
    if (is_closing) nl_aim(r, p);
    if (!is_closing) p->overshot = -1, p->aims = 0;
    return nl_is_finite(r->f, r->n) ? NL_OK : NL_NOT_FINITE;
  }
  int is_on_states = 0;
  for (int k = 0; k < r->flow->guard_count; ++k) {
    is_on_states |= r->flow->guard[k].motion == NL_ON_STATES && r->flow->guard[k].kind != NL_KINK &&
                    nl_is_violated(r, k);
  }
  p->overshot = -1, p->aims = 0;
  if (is_on_states &&
      nl_is_hopeless(r, ++p->switches, NL_SWITCH_WINDOW, NL_MOST_SWITCHES, &p->switches_from)) {
    return NL_CHATTER;
  }
  return nl_settle(r);
}

static inline int nl_integrate_to(nl_run* r, nl_progress* p, double end) {
  while (nl_elapsed(r) < end) {
    if (++r->tries == NL_CHECK_EVERY * 100000) r->tries = 0;
    if (r->tries % NL_CHECK_EVERY == 0) {
      if (r->poll) r->poll(r->context);
      if (!r->settings.substeps) nl_measure_noise(r);
      if (r->settings.method != r->settings.stiff_method) nl_choose_method(r);
    }
    if (nl_is_hopeless(r, ++p->tries, NL_STEP_WINDOW, r->settings.most_steps, &p->tries_from)) {
      return p->switches > p->tries / 50 ? NL_CHATTER : NL_TOO_MANY_STEPS;
    }
    if (nl_methods[r->method].gamma > 0 && !nl_equations_of(r)->jacobian.value) {
      return NL_NEEDS_JACOBIAN;
    }
    const double start = nl_elapsed(r), rest = end - start;
    const double wanted =
        r->settings.substeps || rest < 1.05 * r->h ? rest : nl_min(r->h, rest / 2);
    const double allowed = nl_min(nl_min(wanted, p->longest), nl_time_to_crossing(r, p->overshot));
    const double h = nl_min(nl_max(allowed, 4 * NL_EPSILON * start), rest);
    p->longest = HUGE_VAL;
    const int taken = nl_attempt(r, p, h == rest ? h : (start + h) - start);
    if (taken < 0) return NL_NOT_FINITE;
    if (!taken) continue;
    if (h == rest) r->x[r->n - 1] = end;
    const int status = nl_follow_step(r, p);
    if (status != NL_OK) return status;
  }
  return NL_OK;
}
