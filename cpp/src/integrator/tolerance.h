/* How much error a step may have. Nothing here depends on the units of any state. */

#define NL_FLOOR 1e-4       /* of a state's peak: below that, its error is absolute */
#define NL_NEGLIGIBLE 1e-16 /* of the largest state */

/* The size that a state is taken to reach. One that has been 0 so far borrows that of the largest,
 * or else its first digits would take most of the steps. nl_guesses_hold has the last word. */
static inline double nl_size(const nl_run* r, int i, double largest) {
  const double guess = nl_min(r->guess[i], largest);
  return nl_max(nl_max(r->peak[i], guess), nl_max(NL_NEGLIGIBLE * largest, 1e-100));
}

static inline void nl_note_peaks(nl_run* r) {
  for (int i = 0; i < r->n - 1; ++i) {
    r->peak[i] = nl_max(r->peak[i], fabs(r->x[i]));
    r->largest = nl_max(r->largest, r->peak[i]);
  }
}

/* Returns whether any state has to be guessed. */
static inline int nl_make_guesses(const nl_run* r) {
  int any = 0;
  for (int i = 0; i < r->n - 1; ++i) {
    const int is_young = r->peak[i] <= NL_NEGLIGIBLE * r->largest && !r->settings.atol;
    r->guess[i] = is_young ? HUGE_VAL : 0;
    r->worst[i] = 0;
    any |= is_young;
  }
  return any && !r->settings.substeps;
}

/* After an interval: whether the errors were small for the sizes that were really reached. If not,
 * those sizes become the guesses. */
static inline int nl_guesses_hold(const nl_run* r) {
  int hold = 1;
  for (int i = 0; i < r->n - 1; ++i) {
    const double size = nl_max(r->peak[i], NL_NEGLIGIBLE * r->largest);
    if (r->guess[i] > size && r->worst[i] > 10 * r->settings.rtol * size) hold = 0;
    r->guess[i] = nl_min(r->guess[i], size);
    r->worst[i] = 0;
  }
  return hold;
}

/* The largest ratio of a state's error to its tolerance, in the step last tried; NaN if that is not
 * finite. Sets each tolerance and weight, and leaves in `work` the errors beyond rounding. */
static inline double nl_state_error(const nl_run* r, const nl_method* m, double h) {
  const double *next = nl_point(r, m->stages), rtol = r->settings.rtol;
  const nl_pattern* pattern = &nl_equations_of(r)->pattern;
  double largest = r->largest, worst = 0, check = 0;
  nl_combine(0, nl_scale(m, h), m->e, m->stages + 1, r->slopes, (size_t)r->stride, r->work);
  for (int i = 0; i < r->n - 1; ++i) largest = nl_max(largest, fabs(next[i]));
  for (int i = 0; i < r->n - 1; ++i) {
    const double now = nl_max(fabs(r->x[i]), fabs(next[i])), size = nl_size(r, i, largest);
    /* Noise in the rate adds up for a step, or for as long as the state remembers it. */
    const double memory = m->gamma > 0 ? nl_min(h, 8 * r->factors[pattern->diagonal[i]]) : h;
    const double rounding = memory * r->noise[i] + 4 * NL_EPSILON * now;
    const double absolute = r->settings.atol ? r->settings.atol[i] : rtol * NL_FLOOR * size;
    check += (r->work[i] + next[i]) * 0;
    r->tolerance[i] = rtol * now + absolute + rounding + 1e-300;
    /* The sensitivities' own rounding is not measured, so they get much room for it. */
    r->weight[i] = rtol / (rtol * nl_max(size, now) + absolute + 1e4 * rounding);
    worst = nl_max(worst, fabs(r->work[i]) / r->tolerance[i]);
    r->work[i] = fabs(r->work[i]) - rounding;
  }
  return worst + check;
}

/* The same for the sensitivities, which it carries over the step. A column may be off by a part of
 * its own norm, or of what changing its unknown by its whole size would do to states of theirs. */
static inline double nl_sensitivity_error(const nl_run* r, const nl_method* m, double h) {
  double worst = 0;
  for (int s = 0; s < r->seed_count; ++s) {
    const nl_seed* seed = r->seeds + s;
    if (seed->index < r->n) r->floors[seed->column] = fabs(seed->value) * r->weight[seed->index];
  }
  for (int block = 0, seeds = 0; block < r->blocks; ++block) {
    double *after = nl_block(r, r->new_sensitivity, block), sums[2 * NL_WIDTH] = {0};
    nl_seed_block(r, block, seeds, 1);
    nl_push_block(r, m, h, nl_block(r, r->sensitivity, block), after);
    seeds = nl_seed_block(r, block, seeds, 0);
    for (int i = 0; i < r->n - 1; ++i) {
      const nl_lanes error = r->weight[i] * NL_LANES(r->d_work + i * NL_WIDTH);
      const nl_lanes value = r->weight[i] * NL_LANES(after + i * NL_WIDTH);
      NL_LANES(sums) += error * error;
      NL_LANES(sums + NL_WIDTH) += value * value;
    }
    for (int j = 0; j < NL_WIDTH; ++j) {
      const double least = r->floors[block * NL_WIDTH + j];
      /* A NaN is passed over. It is for the caller to find in the result. */
      worst = nl_max(sums[j] / (25 * sums[NL_WIDTH + j] + least * least + 1e-300), worst);
    }
  }
  return sqrt(worst) / r->settings.rtol;
}

/* The rounding error of the rates, as their departure from a line over a very short way. A state
 * that is only the rounding error of others cannot be held to its own size. */
static inline void nl_measure_noise(const nl_run* r) {
  const double h = nl_min(r->h, r->v[r->flow->interval]), ways[] = {1, -0.618};
  double *moved = r->work, *rate = r->work + r->stride, *bend = r->points;
  nl_fill(bend, (size_t)r->n, 0);
  for (int k = 0; k < 2; ++k) {
    for (int i = 0; i < r->n; ++i) {
      const double size = i < r->n - 1 ? 1e-11 * r->x[i] : 1e-7 * h + nl_time_rounding(r);
      moved[i] = r->x[i] + ways[k] * size * nl_random_sign((unsigned)i + 977u * (unsigned)r->tries);
    }
    nl_value(r, &nl_equations_of(r)->rate, moved, rate);
    for (int i = 0; i < r->n; ++i) bend[i] += (rate[i] - r->f[i]) / ways[k] * (k ? -1 : 1);
  }
  /* Sliding cancels the free rate, but not its last bits. */
  if (r->stuck) nl_value(r, &r->flow->free_motion.rate, r->x, rate);
  for (int i = 0; i < r->n; ++i) {
    const double noise = 2 * fabs(bend[i]) + (r->stuck ? 16 * NL_EPSILON * fabs(rate[i]) : 0);
    r->noise[i] = noise < HUGE_VAL ? nl_max(noise, r->noise[i] / 2) : r->noise[i];
  }
}

/* The rate of the fastest mode, by two rounds of a power iteration that goes on from call to call.
 * It does not matter whether the trajectory excites that mode. */
static inline double nl_fastest_rate(const nl_run* r) {
  double *moved = r->work, *rate = r->work + r->stride, *mode = r->mode_vector, product = 1;
  for (int pass = 0; pass < 2; ++pass) {
    double growth = 0;
    for (int i = 0; i < r->n - 1; ++i) {
      mode[i] += 0.01 * nl_random_sign((unsigned)i);
      moved[i] = r->x[i] + 1e-9 * mode[i] * nl_size(r, i, r->largest);
    }
    moved[r->n - 1] = nl_elapsed(r);
    nl_value(r, &nl_equations_of(r)->rate, moved, rate);
    for (int i = 0; i < r->n - 1; ++i) {
      const double change = (rate[i] - r->f[i]) / (1e-9 * nl_size(r, i, r->largest));
      mode[i] = fabs(change) < HUGE_VAL ? change : 0;
      growth = nl_max(growth, fabs(mode[i]));
    }
    for (int i = 0; i < r->n - 1 && growth > 0; ++i) mode[i] /= growth;
    product *= sqrt(growth);
  }
  return product;
}

/* Turns to the other method once two checks in a row say that it would be cheaper. */
static inline void nl_choose_method(nl_run* r) {
  const nl_settings* s = &r->settings;
  const double h = nl_min(r->h, r->v[r->flow->interval]);
  if (r->method == s->method) {
    const int is_held_back = 6 * h < r->v[r->flow->interval] && h * nl_fastest_rate(r) > 0.8;
    r->votes = is_held_back ? r->votes + 1 : 0;
  } else {
    r->votes = h * nl_fastest_rate(r) < 1.5 ? r->votes + 1 : 0;
  }
  if (r->votes < 2) return;
  r->method = r->method == s->method ? s->stiff_method : s->method;
  r->votes = 0;
}
