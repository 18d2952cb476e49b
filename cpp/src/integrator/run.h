/* A run's memory, and what every part of the integrator does with it. */

#define NL_EPSILON 2.220446049250313e-16
#define NL_LANES(pointer) (*(nl_lanes*)(pointer))

static inline double nl_max(double a, double b) { return a > b ? a : b; }
static inline double nl_min(double a, double b) { return a < b ? a : b; }

static inline void nl_copy(const double* from, size_t count, double* to) {
  for (size_t i = 0; i < count; ++i) to[i] = from[i];
}

static inline void nl_fill(double* values, size_t count, double value) {
  for (size_t i = 0; i < count; ++i) values[i] = value;
}

static inline void nl_swap(double** a, double** b) {
  double* kept = *a;
  *a = *b;
  *b = kept;
}

static inline int nl_is_finite(const double* values, int count) {
  double check = 0;
  for (int i = 0; i < count; ++i) check += values[i] * 0;
  return check == 0;
}

/* 1 or -1, with no pattern that a model is likely to share. */
static inline double nl_random_sign(unsigned index) {
  index = (index + 1) * 2654435761u;
  return (index ^ index >> 15) * 2246822519u >> 31 ? 1 : -1;
}

static inline double* nl_take(double** memory, size_t count) {
  double* taken = *memory;
  *memory += (count + NL_WIDTH - 1) / NL_WIDTH * NL_WIDTH;
  return taken;
}

/* The run must have its flow and columns. The memory is NL_MEMORY zeros. */
static inline void nl_lay_out(nl_run* r, double* memory) {
  const nl_flow* flow = r->flow;
  const size_t n = (size_t)(r->n = flow->states), guards = (size_t)flow->guard_count;
  const size_t stride = (size_t)(r->stride = (r->n + NL_WIDTH - 1) / NL_WIDTH * NL_WIDTH);
  const size_t columns = (size_t)(r->blocks = (r->columns + NL_WIDTH - 1) / NL_WIDTH) * NL_WIDTH;
  const size_t pattern = (size_t)nl_max(flow->free_motion.pattern.size, flow->sliding.pattern.size);
  r->memory = memory;
  r->x = nl_take(&memory, n);
  r->f = nl_take(&memory, n);
  r->v = nl_take(&memory, (size_t)flow->drives + (size_t)flow->registers);
  r->peak = nl_take(&memory, n);
  r->noise = nl_take(&memory, n);
  r->mode_vector = nl_take(&memory, n);
  r->guards = nl_take(&memory, 4 * guards);
  r->slack = nl_take(&memory, guards);
  r->cursors = nl_take(&memory, (size_t)flow->delays);
  r->sensitivity = nl_take(&memory, n * columns);
  r->scratch = memory;
  r->saved = nl_take(&memory, (size_t)(r->scratch - r->memory));
  r->guess = nl_take(&memory, n);
  r->worst = nl_take(&memory, n);
  r->tolerance = nl_take(&memory, n);
  r->weight = nl_take(&memory, n);
  r->dead_times = nl_take(&memory, (size_t)flow->delays);
  r->points = nl_take(&memory, (NL_MOST_STAGES + 1) * stride);
  r->slopes = nl_take(&memory, (NL_MOST_STAGES + 1) * stride);
  r->work = nl_take(&memory, 2 * stride);
  r->new_guards = nl_take(&memory, 4 * guards);
  r->other_guards = nl_take(&memory, 4 * guards);
  r->entries = nl_take(&memory, pattern);
  r->factors = nl_take(&memory, pattern);
  r->rate_before = nl_take(&memory, n);
  r->timing = nl_take(&memory, columns);
  r->floors = nl_take(&memory, columns);
  r->new_sensitivity = nl_take(&memory, n * columns);
  r->d_point = nl_take(&memory, n * NL_WIDTH);
  r->d_slopes = nl_take(&memory, (NL_MOST_STAGES + 1) * n * NL_WIDTH);
  r->d_parameters = nl_take(&memory, (size_t)flow->parameters * NL_WIDTH);
  r->d_work = nl_take(&memory, (n + guards) * NL_WIDTH);
  r->d_entries = nl_take(&memory, pattern * NL_WIDTH);
  r->d_bends = nl_take(&memory, NL_MOST_STAGES * n * NL_WIDTH);
}

static inline double* nl_registers(const nl_run* r) { return r->v + r->flow->drives; }
static inline double nl_elapsed(const nl_run* r) { return r->x[r->n - 1]; }

/* How far two times near the present may differ by rounding alone. */
static inline double nl_time_rounding(const nl_run* r) {
  const double* v = r->v;
  return 64 * NL_EPSILON * (fabs(v[r->flow->time]) + 1e-3 * v[r->flow->interval] + nl_elapsed(r)) +
         1e-290;
}

static inline const nl_equations* nl_equations_of(const nl_run* r) {
  return r->stuck ? &r->flow->sliding : &r->flow->free_motion;
}

static inline void nl_value(const nl_run* r, const nl_map* map, const double* x, double* value) {
  map->value(r->constants, x, r->v, 0, 1, value);
}

static inline void nl_tangent(const nl_run* r, const nl_map* map, const double* x, const double* dx,
                              double* result) {
  map->tangent(r->constants, x, r->v, 0, 1, dx, r->d_parameters, r->work, result);
}

static inline double* nl_block(const nl_run* r, double* sensitivity, int block) {
  return sensitivity + (size_t)block * (size_t)r->n * NL_WIDTH;
}

/* Sets the parameters' directions for a block of columns, or with a factor of 0 clears them.
 * Returns where the next block's seeds begin. */
static inline int nl_seed_block(const nl_run* r, int block, int first, double factor) {
  for (; first < r->seed_count && r->seeds[first].column < (block + 1) * NL_WIDTH; ++first) {
    const nl_seed* seed = r->seeds + first;
    if (seed->index < r->n) continue;
    r->d_parameters[(seed->index - r->n) * NL_WIDTH + seed->column % NL_WIDTH] =
        factor * seed->value;
  }
  return first;
}

static inline void nl_tell(const nl_run* r, int what, int which, double amount,
                           const double* values) {
  if (r->observe) r->observe(r->context, what, which, amount, values);
}
