/* Changes modes and fires events at one moment, until every guard is content. */

static inline double nl_margin(const nl_run* r, const double* guards, int k) {
  return guards[k] + r->slack[k];
}

static inline double nl_margin_rate(const nl_run* r, const double* guards, int k) {
  return guards[r->flow->guard_count + k];
}

static inline double nl_next_mode(const nl_run* r, int k) {
  return r->guards[2 * r->flow->guard_count + k];
}

static inline double nl_distance(const nl_run* r, const double* guards, int k) {
  return guards[3 * r->flow->guard_count + k];
}

static inline int nl_is_violated(const nl_run* r, int k) {
  const double margin = nl_margin(r, r->guards, k);
  return margin < 0 || (margin == 0 && nl_margin_rate(r, r->guards, k) < 0);
}

static inline int nl_is_stuck(const nl_run* r, int k) {
  return r->flow->guard[k].stuck && nl_registers(r)[r->flow->guard[k].stuck] != 0;
}

/* Whether the state is just passing the guard's surface, and has not been thrown across it. */
static inline int nl_is_on_surface(const nl_run* r, int k) {
  const double reach = 2 * r->slack_time * fabs(nl_margin_rate(r, r->guards, k));
  return fabs(nl_margin(r, r->guards, k)) <= reach && !nl_is_stuck(r, k);
}

/* Whether a sign is 0, as for a state that rests exactly on the surface. */
static inline int nl_is_resting(const nl_run* r, int k) {
  const nl_guard* g = r->flow->guard + k;
  return g->partner == k && g->kind != NL_DELAY && g->kind != NL_MOMENT &&
         nl_registers(r)[g->mode] == 0;
}

/* The guards as they were are left in `other_guards`. */
static inline void nl_evaluate(const nl_run* r) {
  const nl_equations* e = nl_equations_of(r);
  nl_value(r, &e->rate, r->x, r->f);
  if (!r->flow->guard_count) return;
  nl_copy(r->guards, 4 * (size_t)r->flow->guard_count, r->other_guards);
  nl_value(r, &e->guards, r->x, r->guards);
}

static inline void nl_set_stuck(nl_run* r, int k, int is_stuck) {
  nl_registers(r)[r->flow->guard[k].stuck] = is_stuck;
  r->stuck += is_stuck ? 1 : -1;
}

static inline void nl_change_mode(nl_run* r, int k) {
  const nl_guard* g = r->flow->guard + k;
  /* A sliding state drifts a little, which must not count as a crossing when it leaves. */
  const double drift = nl_is_stuck(r, k) ? fabs(nl_distance(r, r->guards, k)) : 0;
  if (nl_is_stuck(r, k)) nl_set_stuck(r, k, 0);
  r->slack[k] = r->slack[g->partner] = drift;
  if (g->kind == NL_DELAY) {
    nl_load_piece(r, g->mode, ++r->cursors[g->mode], r->v);
  } else {
    nl_registers(r)[g->mode] = nl_next_mode(r, k);
  }
}

/* Changes an event's mode, and fires it if that was its direction. No event sets itself off. */
static inline void nl_pass_event(nl_run* r, int k, int is_timed) {
  const nl_guard* g = r->flow->guard + k;
  const double depth = -r->guards[k];
  const int fires = !nl_is_resting(r, k) && g->direction * nl_next_mode(r, k) >= 0;
  nl_change_mode(r, k);
  if (!fires) return;
  if (is_timed) nl_shift(r, 0);
  nl_jump(r, g->event);
  if (g->kind == NL_MOMENT) return;
  double* after = r->new_guards;
  nl_value(r, &nl_equations_of(r)->guards, r->x, after);
  if (after[k] < 0 || (after[k] <= 2 * depth && nl_margin_rate(r, after, k) < 0)) {
    nl_registers(r)[g->mode] *= -1;
    r->slack[k] = nl_max(after[k], 0);
  }
}

/* Follows what a jump of an input, a state or another mode has done to the guards. The events come
 * last, one at a time. Returns whether anything changed. */
static inline int nl_follow_jumps(nl_run* r, int just_stuck, int is_timed) {
  int changed = 0, event = -1;
  for (int k = r->flow->guard_count; k-- > 0;) {
    const nl_guard* g = r->flow->guard + k;
    const double distance = nl_distance(r, r->guards, k);
    const int has_moved = distance != nl_distance(r, r->other_guards, k) && k != just_stuck;
    if (nl_is_stuck(r, k) && has_moved) {
      nl_set_stuck(r, k, 0);
    } else if (g->kind == NL_SWITCH && g->partner == k && has_moved && distance == 0 &&
               nl_margin_rate(r, r->guards, k) == 0 && !nl_is_resting(r, k)) {
      nl_registers(r)[g->mode] = 0;
    } else if (!nl_is_violated(r, k) || nl_is_on_surface(r, k)) {
      continue;
    } else if (g->kind >= NL_CROSSING) {
      event = k;
      continue;
    } else {
      nl_change_mode(r, k);
    }
    changed = 1;
  }
  if (!changed && event >= 0) nl_pass_event(r, event, is_timed);
  return changed || event >= 0;
}

/* The first guard that the state is leaving through, or -1. */
static inline int nl_first_crossing(const nl_run* r) {
  for (int k = 0; k < r->flow->guard_count; ++k) {
    if (!nl_is_violated(r, k)) continue;
    if (nl_margin_rate(r, r->guards, k) < 0) return k;
    r->slack[k] = -r->guards[k]; /* it is out by rounding, and on its way in */
  }
  return -1;
}

/* Guards that are crossed at the same moment are taken in turn, as each has a timing of its own. */
static inline int nl_settle(nl_run* r) {
  int crossed = -1, just_stuck = -1, is_timed = 0;
  double depth = 0;
  for (int turn = 0; turn < 8 * r->flow->guard_count + 1000; ++turn) {
    nl_evaluate(r);
    if (nl_follow_jumps(r, just_stuck, is_timed)) continue;
    if (is_timed) nl_shift(r, 1);
    const int back = crossed < 0 ? -1 : r->flow->guard[crossed].partner;
    const int sticks = back >= 0 && r->flow->guard[back].stuck &&
                       nl_margin_rate(r, r->guards, back) < 0 &&
                       r->guards[back] <= 2 * depth + 1e-290;
    const int k = sticks ? back : nl_first_crossing(r);
    if (k < 0) return nl_is_finite(r->f, r->n) && nl_is_finite(r->x, r->n) ? NL_OK : NL_NOT_FINITE;
    if (sticks && !r->flow->sliding.rate.value) return NL_NEEDS_SLIDING;
    const int kind = r->flow->guard[k].kind;
    depth = fabs(r->guards[k]);
    is_timed = kind != NL_KINK && !nl_is_resting(r, k);
    if (is_timed) nl_time_switch(r, k);
    if (sticks) {
      nl_set_stuck(r, k, 1);
    } else if (kind >= NL_CROSSING) {
      nl_pass_event(r, k, is_timed);
    } else {
      nl_change_mode(r, k);
    }
    crossed = sticks ? -1 : k;
    just_stuck = sticks ? k : -1;
    r->switches += kind != NL_KINK;
  }
  return NL_CHATTER;
}

/* Finds the modes of the events, or else of the other guards, without firing anything. */
static inline void nl_find_modes(nl_run* r, int of_events) {
  for (int turn = 0, changed = 1; changed && turn < r->flow->guard_count + 2; ++turn) {
    changed = 0;
    nl_evaluate(r);
    for (int k = 0; k < r->flow->guard_count; ++k) {
      const int kind = r->flow->guard[k].kind;
      if (kind == NL_DELAY || (kind >= NL_CROSSING) != of_events || !(r->guards[k] < 0)) continue;
      nl_change_mode(r, k);
      changed = 1;
    }
  }
}
