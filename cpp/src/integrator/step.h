/* One step of any method, and its exact derivative. */

/* result = base + scale * the sum of weights[j] * terms[j]. A null base is 0. */
static inline void nl_combine(const double* base, double scale, const double* weights, int count,
                              const double* terms, size_t size, double* result) {
  for (size_t i = 0; i < size; i += NL_WIDTH) {
    nl_lanes sum = weights[0] * NL_LANES(terms + i);
    for (int j = 1; j < count; ++j) sum += weights[j] * NL_LANES(terms + (size_t)j * size + i);
    NL_LANES(result + i) = base ? NL_LANES(base + i) + scale * sum : scale * sum;
  }
}

static inline double* nl_point(const nl_run* r, int stage) {
  return stage ? r->points + stage * r->stride : r->x;
}

static inline double* nl_slope(const nl_run* r, int stage) { return r->slopes + stage * r->stride; }

/* What turns a method's slopes into changes of the state. */
static inline double nl_scale(const nl_method* m, double h) { return m->gamma > 0 ? 1 : h; }

/* Fills the points and slopes of the stages from x and f. The last are the solution and its rate.
 * Returns 0 if the step is too long to be taken at all. */
static inline int nl_try_step(const nl_run* r, const nl_method* m, double h) {
  const nl_equations* e = nl_equations_of(r);
  const size_t stride = (size_t)r->stride;
  nl_copy(r->f, stride, r->slopes);
  if (m->gamma > 0) {
    nl_value(r, &e->jacobian, r->x, r->entries);
    if (!nl_factor(&e->pattern, r->n, 1 / (m->gamma * h), r->entries, r->factors, r->work))
      return 0;
    nl_solve(&e->pattern, r->n, r->factors, r->slopes);
  }
  for (int i = 1; i <= m->stages; ++i) {
    double *point = nl_point(r, i), *slope = nl_slope(r, i);
    nl_combine(r->x, nl_scale(m, h), m->a[i], i, r->slopes, stride, point);
    if (i == m->stages) point[r->n - 1] = nl_elapsed(r) + h;
    nl_value(r, &e->rate, point, slope);
    if (m->gamma > 0 && i < m->stages) {
      nl_combine(slope, 1 / h, m->c[i], i, r->slopes, stride, slope);
      nl_solve(&e->pattern, r->n, r->factors, slope);
    }
  }
  return 1;
}

/* Fills d_bends with the Jacobian's change along some directions, times each stage's slope. */
static inline void nl_bend(const nl_run* r, const nl_method* m, const double* directions) {
  const nl_equations* e = nl_equations_of(r);
  const nl_pattern* p = &e->pattern;
  nl_tangent(r, &e->jacobian, r->x, directions, r->d_entries);
  for (int row = 0; row < r->n; ++row) {
    nl_lanes sums[NL_MOST_STAGES] = {0};
    for (int entry = p->first_entry[row]; entry < p->first_entry[row + 1]; ++entry) {
      const double* slopes = r->slopes + p->column[p->place[entry]];
      const nl_lanes change = NL_LANES(r->d_entries + (size_t)entry * NL_WIDTH);
      /* A state that stays where it is may have an infinite entry, as under a square root at 0. */
      if (slopes[0] == 0 && slopes[r->stride] == 0 && slopes[(m->stages - 1) * r->stride] == 0)
        continue;
      for (int i = 0; i < NL_MOST_STAGES; ++i) sums[i] += change * slopes[i * r->stride];
    }
    for (int i = 0; i < NL_MOST_STAGES; ++i)
      NL_LANES(r->d_bends + (size_t)(i * r->n + row) * NL_WIDTH) = sums[i];
  }
}

/* Carries one block of sensitivities over the step last tried. Its error is left in d_work. */
static inline void nl_push_block(const nl_run* r, const nl_method* m, double h,
                                 const double* before, double* after) {
  const nl_equations* e = nl_equations_of(r);
  const size_t size = (size_t)r->n * NL_WIDTH;
  if (m->gamma > 0) nl_bend(r, m, before);
  for (int i = 0; i < m->stages; ++i) {
    double* slope = r->d_slopes + (size_t)i * size;
    if (i) nl_combine(before, nl_scale(m, h), m->a[i], i, r->d_slopes, size, r->d_point);
    nl_tangent(r, &e->rate, nl_point(r, i), i ? r->d_point : before, slope);
    if (m->gamma == 0) continue;
    const double* bend = r->d_bends + (size_t)i * size;
    for (size_t j = 0; j < size; j += NL_WIDTH) NL_LANES(slope + j) += NL_LANES(bend + j);
    if (i) nl_combine(slope, 1 / h, m->c[i], i, r->d_slopes, size, slope);
    nl_solve_lanes(&e->pattern, r->n, r->factors, (nl_lanes*)slope);
  }
  nl_combine(before, nl_scale(m, h), m->a[m->stages], m->stages, r->d_slopes, size, after);
  if (m->gamma == 0) {
    nl_tangent(r, &e->rate, nl_point(r, m->stages), after, r->d_slopes + (size_t)m->stages * size);
  }
  nl_combine(0, nl_scale(m, h), m->e, m->stages + (m->gamma == 0), r->d_slopes, size, r->d_work);
}
