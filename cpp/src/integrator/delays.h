/* Delayed inputs. Each has a cursor in the history, and four places in the drive for the piece that
 * it is on: the value at the piece's start, the slope, and the times of its start and end. */

static inline const double* nl_history_row(const nl_run* r, double row) {
  return r->settings.history + (size_t)row * (size_t)(1 + r->flow->delays);
}

static inline void nl_load_piece(const nl_run* r, int delay, double row, double* drive) {
  const double *start = nl_history_row(r, row), *end = nl_history_row(r, row + 1);
  const int moves = r->flow->linear_inputs && end[0] > start[0] && end[0] - start[0] < HUGE_VAL;
  double* piece = drive + r->flow->delayed + 4 * delay;
  piece[0] = start[1 + delay];
  piece[1] = moves ? (end[1 + delay] - start[1 + delay]) / (end[0] - start[0]) : 0;
  piece[2] = moves ? start[0] : 0;
  piece[3] = end[0];
}

/* The last row that has arrived by a finite time, looked for from a row of the same experiment. */
static inline double nl_arrived_row(const nl_run* r, int delay, double row, double time) {
  const double sent = time - r->dead_times[delay];
  while (*nl_history_row(r, row) > sent) --row;
  while (*nl_history_row(r, row + 1) <= sent) ++row;
  return row;
}

/* Fills in a sample's drive for the output map. An input that arrives just then has arrived. */
static inline void nl_delay_inputs(const nl_run* r, double* drive) {
  const double time = drive[r->flow->time];
  for (int j = 0; j < r->flow->delays; ++j) {
    const double rounding = 16 * NL_EPSILON * (fabs(time) + r->dead_times[j]);
    const double row = nl_arrived_row(r, j, r->cursors[j], time + rounding);
    nl_load_piece(r, j, nl_min(row, drive[r->flow->row]), drive);
  }
}

static inline int nl_begin_delays(const nl_run* r) {
  const nl_flow* flow = r->flow;
  if (flow->delays) nl_value(r, &flow->dead_times, r->x, r->dead_times);
  for (int j = 0; j < flow->delays; ++j) {
    if (!(r->dead_times[j] >= 0 && r->dead_times[j] < 1e300)) return NL_BAD_DELAY;
    r->cursors[j] = nl_arrived_row(r, j, r->v[flow->row], r->v[flow->time] - nl_time_rounding(r));
    nl_load_piece(r, j, r->cursors[j], r->v);
  }
  return NL_OK;
}
