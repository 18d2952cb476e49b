/* What jumps and switches do to the sensitivities.
 *
 * If an unknown makes a switch come later by dt, the state has the earlier rate for that much
 * longer. So S gains (rate before) dt, goes through any jump, and loses (rate after) dt.
 */

/* Works out each column's dt for a guard whose margin is passing 0. */
static inline void nl_time_switch(const nl_run* r, int guard) {
  const double rate = r->guards[r->flow->guard_count + guard];
  const double factor = fabs(rate) > 1e-290 ? -1 / rate : 0;
  nl_copy(r->f, (size_t)r->n, r->rate_before);
  nl_tell(r, NL_TIMING, guard, factor, r->x);
  for (int block = 0, seeds = 0; block < r->blocks; ++block) {
    nl_seed_block(r, block, seeds, 1);
    nl_tangent(r, &r->flow->margins, r->x, nl_block(r, r->sensitivity, block), r->d_work);
    seeds = nl_seed_block(r, block, seeds, 0);
    NL_LANES(r->timing + block * NL_WIDTH) = factor * NL_LANES(r->d_work + guard * NL_WIDTH);
  }
}

/* Adds what is due for `rate_before`, less the present rate if the switch is over. */
static inline void nl_shift(const nl_run* r, int is_over) {
  for (int i = 0; i < r->n && is_over; ++i) r->rate_before[i] -= r->f[i];
  nl_tell(r, NL_SHIFT, 0, 0, r->rate_before);
  for (int block = 0; block < r->blocks; ++block) {
    double* rows = nl_block(r, r->sensitivity, block);
    for (int i = 0; i < r->n; ++i) {
      if (r->rate_before[i] == 0) continue;
      NL_LANES(rows + i * NL_WIDTH) += r->rate_before[i] * NL_LANES(r->timing + block * NL_WIDTH);
    }
  }
  nl_fill(r->rate_before, (size_t)r->n, 0);
}

static inline void nl_jump(nl_run* r, int event) {
  nl_registers(r)[NL_EVENT] = event;
  nl_tell(r, NL_JUMP, event, 0, r->x);
  for (int block = 0, seeds = 0; block < r->blocks; ++block) {
    double* rows = nl_block(r, r->sensitivity, block);
    nl_seed_block(r, block, seeds, 1);
    nl_tangent(r, &r->flow->jump, r->x, rows, r->d_work);
    seeds = nl_seed_block(r, block, seeds, 0);
    nl_copy(r->d_work, (size_t)r->n * NL_WIDTH, rows);
  }
  nl_value(r, &r->flow->jump, r->x, r->work);
  nl_copy(r->work, (size_t)r->n, r->x);
  nl_note_peaks(r);
}
