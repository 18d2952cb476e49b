/* The integrator's two entry points: nl_begin, and then nl_advance for each sample interval. */

static inline void nl_load_sample(nl_run* r, const double* drive, int phase) {
  nl_copy(drive, (size_t)r->flow->drives, r->v);
  nl_registers(r)[NL_PHASE] = phase;
  r->x[r->n - 1] = 0;
}

static inline int nl_cross_interval(nl_run* r, const double* drive) {
  const double interval = drive[r->flow->interval];
  const int pieces = r->settings.substeps ? r->settings.substeps : 1;
  nl_progress progress = {-1, 0, 0, 0, HUGE_VAL, 0, 0};
  nl_load_sample(r, drive, NL_AT_SAMPLE);
  for (int j = 0; j < r->flow->delays; ++j) nl_load_piece(r, j, r->cursors[j], r->v);
  r->slack_time = nl_max(r->slack_time, nl_time_rounding(r));
  if (r->flow->jumps_at_samples) nl_jump(r, 0);
  int status = nl_settle(r);
  nl_registers(r)[NL_PHASE] = NL_BETWEEN;
  if (r->flow->guard_count) nl_value(r, &nl_equations_of(r)->guards, r->x, r->guards);
  if (status == NL_OK && r->flow->settling >= 0 && drive[r->flow->settling] != 0) {
    return nl_come_to_rest(r);
  }
  for (int piece = 1; piece <= pieces && status == NL_OK; ++piece) {
    status = nl_integrate_to(r, &progress, piece < pieces ? interval * piece / pieces : interval);
  }
  return status;
}

/* Starts from a state, at a sample with this drive. `sizes` has each parameter's, if there are
 * seeds. The run may have been used before. */
static inline int nl_begin(nl_run* r, const double* x, const double* drive, const double* sizes) {
  nl_fill(r->memory, (size_t)(r->scratch - r->memory), 0);
  nl_fill(r->floors, (size_t)r->columns, 0);
  nl_copy(x, (size_t)r->n - 1, r->x);
  r->method = r->settings.method;
  r->stuck = r->votes = r->tries = 0;
  r->steps = r->stiff_steps = r->switches = r->largest = r->slack_time = 0;
  r->h = HUGE_VAL;
  nl_note_peaks(r);
  for (int s = 0; s < r->seed_count; ++s) {
    const nl_seed* seed = r->seeds + s;
    if (seed->index < r->n) {
      double* rows = nl_block(r, r->sensitivity, seed->column / NL_WIDTH);
      rows[seed->index * NL_WIDTH + seed->column % NL_WIDTH] = seed->value;
    } else {
      const double size = fabs(sizes[seed->index - r->n]);
      r->floors[seed->column] = fabs(seed->value) / (size > 1e-100 ? size : 1);
    }
  }
  nl_load_sample(r, drive, NL_BEFORE);
  if (!r->flow->guard_count) return NL_OK;
  const int status = nl_begin_delays(r);
  /* A switch at the very start is still to come, so that its moment has a derivative. */
  r->x[r->n - 1] = -nl_time_rounding(r);
  nl_find_modes(r, 0);
  r->x[r->n - 1] = 0;
  nl_find_modes(r, 1);
  return status;
}

/* Goes from the sample with this drive to the next. If sizes had to be guessed, and wrongly, it
 * does so again; an observer is then told of a step with no values, to forget the interval so far.
 */
static inline int nl_advance(nl_run* r, const double* drive) {
  const int settles = r->flow->settling >= 0 && drive[r->flow->settling] != 0;
  if (!nl_make_guesses(r) || settles) return nl_cross_interval(r, drive);
  const size_t remembered = (size_t)(r->scratch - r->memory);
  const nl_run before = *r;
  nl_copy(r->memory, remembered, r->saved);
  for (int pass = 0;; ++pass) {
    const int status = nl_cross_interval(r, drive);
    if (status != NL_OK || pass == 3 || nl_guesses_hold(r)) return status;
    nl_copy(r->saved, remembered, r->memory);
    *r = before;
    nl_tell(r, NL_STEP, 0, 0, 0);
  }
}
