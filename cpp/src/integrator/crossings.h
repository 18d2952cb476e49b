/* Makes steps end where guards are crossed. Each try is a real step, so nothing is interpolated. */

/* A guard's margin during a step, as a cubic in the fraction of the step. */
typedef struct nl_cubic {
  double start, slope, square, cube;
} nl_cubic;

static inline nl_cubic nl_margin_cubic(const nl_run* r, int k, double h) {
  const double start = nl_margin(r, r->guards, k), change = nl_margin(r, r->new_guards, k) - start;
  const double early = h * nl_margin_rate(r, r->guards, k);
  const double late = h * nl_margin_rate(r, r->new_guards, k);
  const nl_cubic cubic = {start, early, 3 * change - 2 * early - late, early + late - 2 * change};
  const nl_cubic line = {start, change, 0, 0};
  return (early + late) * 0 == 0 ? cubic : line;
}

static inline double nl_cubic_at(nl_cubic c, double at) {
  return c.start + at * (c.slope + at * (c.square + at * c.cube));
}

/* Where it passes 0, given that it is negative at `end`. */
static inline double nl_cubic_root(nl_cubic c, double end) {
  double start = 0;
  for (int i = 0; i < 48; ++i) {
    const double middle = (start + end) / 2;
    *(nl_cubic_at(c, middle) < 0 ? &end : &start) = middle;
  }
  return end;
}

/* Where it is lowest, given that it falls at first and rises at last. */
static inline double nl_cubic_dip(nl_cubic c) {
  const double root = sqrt(nl_max(c.square * c.square - 3 * c.cube * c.slope, 0));
  return nl_min(-c.slope / (c.square + root), 1);
}

/* The time to the next crossing that can be foreseen: of a guard on time, or of the one that an
 * earlier try has overshot. */
static inline double nl_time_to_crossing(const nl_run* r, int overshot) {
  double time = HUGE_VAL;
  for (int k = 0; k < r->flow->guard_count; ++k) {
    const double rate = nl_margin_rate(r, r->guards, k);
    if (!(rate < 0) || (r->flow->guard[k].motion == NL_ON_STATES && k != overshot)) continue;
    const double beyond = k == overshot ? r->slack_time / 2 : nl_time_rounding(r) / 16;
    time = nl_min(nl_max(nl_margin(r, r->guards, k), 0) / -rate + beyond, time);
  }
  return time;
}

/* No error estimate sees a function of time that only a guard reads, so it is checked itself. */
static inline int nl_resolves_guards_on_time(const nl_run* r, double h) {
  const double at = 0.382;
  for (int k = 0, is_evaluated = 0; k < r->flow->guard_count; ++k) {
    if (r->flow->guard[k].motion != NL_CURVED_IN_TIME) continue;
    if (!is_evaluated++) {
      double* x = r->work + r->stride;
      nl_copy(r->x, (size_t)r->n, x);
      x[r->n - 1] += at * h;
      nl_value(r, &nl_equations_of(r)->guards, x, r->other_guards);
    }
    const double inside = nl_margin(r, r->other_guards, k);
    const double a = fabs(nl_margin(r, r->guards, k)), b = fabs(nl_margin(r, r->new_guards, k));
    const double allowed = 0.1 * nl_min(nl_min(a, b), fabs(inside)) + 1e-3 * nl_max(a, b);
    if (fabs(inside - nl_cubic_at(nl_margin_cubic(r, k, h), at)) > allowed) return 0;
  }
  return 1;
}

/* The fraction of the step last tried at which it should have ended, or 1 if it will do. Sets
 * `overshot` to the guard that says so. With `dips`, it looks for margins that come back too. */
static inline double nl_fraction_to_crossing(const nl_run* r, double h, int dips, int* overshot) {
  double fraction = 1;
  if (h <= r->slack_time) return 1;
  if (h > 64 * r->slack_time && !nl_resolves_guards_on_time(r, h)) return 0.4;
  for (int k = 0; k < r->flow->guard_count; ++k) {
    const double margin = nl_margin(r, r->new_guards, k),
                 rate = nl_margin_rate(r, r->new_guards, k);
    const int turns = dips && nl_margin_rate(r, r->guards, k) < 0 && rate > 0;
    if (!(margin < nl_min(r->slack_time * rate, 0)) && !turns) continue;
    const nl_cubic cubic = nl_margin_cubic(r, k, h);
    const double end = margin < 0 ? 1 : nl_cubic_dip(cubic);
    if (margin >= 0 && !(nl_cubic_at(cubic, end) < 0)) continue;
    const double root = nl_min(nl_cubic_root(cubic, end), 1 - 2 * NL_EPSILON);
    if (root < fraction) {
      fraction = root;
      *overshot = k;
    }
  }
  return fraction;
}

/* A switch on time at the end of an interval is left to the next, which may begin a rounding error
 * earlier. */
static inline int nl_must_settle(const nl_run* r, int is_at_end) {
  for (int k = 0; k < r->flow->guard_count; ++k) {
    const nl_guard* g = r->flow->guard + k;
    const int can_wait = is_at_end && g->motion != NL_ON_STATES && g->kind < NL_CROSSING;
    if (nl_is_violated(r, k) && !can_wait) return 1;
  }
  return 0;
}
