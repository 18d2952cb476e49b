"""The fixed parts of an exported ODE that the integrator follows."""

MEMORY_NOTE = """
 *
 * The states named past[i] hold earlier inputs. Begin them at 0, and leave them to the step.
 * Derivatives by those and by u are central differences."""

TYPES = """\
#define NL_WIDTH 1
typedef double nl_lanes;
typedef struct nl_map {
  void (*value)(const double *, const double *, const double *, double, double, double *);
  void (*tangent)(const double *, const double *, const double *, double, double, const double *,
      const double *, double *, double *);
} nl_map;"""

NO_MEMORY = """\
static int @_recall({arguments},
    double *drive, double *history) {{
  (void)x, (void)u, (void)p, (void)t, (void)dt, (void)drive, (void)history;
  return 0;
}}

static void @_remember(const double *x, const double *u, double t, double *next) {{
  (void)x, (void)u, (void)t, (void)next;
}}"""

MEMORY = """\
/* After the model's own states come the number of samples that are remembered, the last sample's
 * value of some inputs, and rows of a time and the delayed inputs. */
enum {{ @_HELD = {held_count}, @_ROW = 1 + @_DELAYS, @_FIRST_ROW = @_OWN_STATES + 1 + @_HELD }};
static const int @_held[] = {{{held}}}, @_delayed[] = {{{delayed}}};

static int @_remembered(const double *x) {{
  return x[@_OWN_STATES] > 0 ? (int)fmin(x[@_OWN_STATES], @_ROWS) : 0;
}}

static void @_write_row(double time, const double *u, double *row) {{
  row[0] = time;
  for (int j = 0; j < @_DELAYS; ++j) row[1 + j] = u[@_delayed[j]];
}}

/* Completes the drive, and writes the history. Returns whether that has lost any rows. */
static int @_recall({arguments},
    double *drive, double *history) {{
  const int count = @_remembered(x), linear = {linear};
  const double *later = u + linear * @_INPUTS / 2;
  double *now = history + (count + 1) * @_ROW;
  (void)p;
  for (int j = 0; j < @_HELD; ++j) drive[j] = count ? x[@_OWN_STATES + 1 + j] : u[@_held[j]];
  for (int i = 0; i < count * @_ROW; ++i) history[@_ROW + i] = x[@_FIRST_ROW + i];
  @_write_row(t, u, now);
  @_write_row(t + dt, later, now + @_ROW);
  @_write_row(HUGE_VAL, later, now + (1 + linear) * @_ROW);
  for (int i = 0; i < @_ROW; ++i) history[i] = i ? history[@_ROW + i] : -HUGE_VAL;
  if (@_DELAYS) drive[{row}] = count + 1;
  return x[@_OWN_STATES] > @_ROWS;
}}

static void @_remember(const double *x, const double *u, double t, double *next) {{
  const int count = @_remembered(x), dropped = count == @_ROWS;
  for (int i = 0; i < (@_ROWS - dropped) * @_ROW; ++i) {{
    next[@_FIRST_ROW + i] = x[@_FIRST_ROW + dropped * @_ROW + i];
  }}
  @_write_row(t, u, next + @_FIRST_ROW + (count - dropped) * @_ROW);
  for (int j = 0; j < @_HELD; ++j) next[@_OWN_STATES + 1 + j] = u[@_held[j]];
  next[@_OWN_STATES] = count + 1;
}}

/* Fills the columns of the inputs, present and past, for a function with so many values. */
static void @_differences(
    void (*function)(const double *, const double *, const double *, double, double, double *),
    int rows, {arguments},
    double *by_x, double *by_u) {{
  double moved[@_STATES + @_INPUTS], high[@_STATES + @_OUTPUTS], low[@_STATES + @_OUTPUTS];
  for (int j = 0; j < @_STATES + @_INPUTS; ++j) moved[j] = j < @_STATES ? x[j] : u[j - @_STATES];
  for (int j = @_OWN_STATES + 1; j < @_STATES + @_INPUTS; ++j) {{
    const int is_time = j >= @_FIRST_ROW && j < @_STATES && (j - @_FIRST_ROW) % @_ROW == 0;
    const double value = moved[j];
    double *column = j < @_STATES ? by_x : by_u;
    if (is_time || !column) continue;
    const double size = 1e-5 * (value != 0 ? fabs(value) : 1);
    moved[j] = value + size;
    function(moved, moved + @_STATES, p, t, dt, high);
    moved[j] = value - size;
    function(moved, moved + @_STATES, p, t, dt, low);
    moved[j] = value;
    for (int i = 0; i < rows; ++i) {{
      const int at = j < @_STATES ? i * @_STATES + j : i * @_INPUTS + j - @_STATES;
      column[at] = (high[i] - low[i]) / (2 * size);
    }}
  }}
}}"""

RUN = """\
enum {{ @_DIRECTIONS = @_OWN_STATES + @_INPUTS + @_PARAMETERS }};
#define @_MEMORY(columns) \\
  NL_MEMORY(@_OWN_STATES + 1, {drives}, {guards}, {pattern}, @_DIRECTIONS, columns, 1)

typedef struct @_integration {{
  nl_flow flow;
  nl_run run;
  double constants[@_INPUTS + @_PARAMETERS + 1], drive[{drives}];
  double history[(@_ROWS + 4) * (1 + @_DELAYS)];
  nl_seed seeds[@_DIRECTIONS];
}} @_integration;

/* The inputs count as parameters here, so that they get derivatives too. */
static int @_begin(@_integration *on, int columns, double *memory,
    {arguments}) {{
  static const double atol[] = {{{atol}}};
  static nl_run blank;
  const nl_settings settings = {{{settings}, {has_atol} ? atol : NULL, on->history}};
  nl_run *run = &on->run;
  for (int j = 0; j < @_INPUTS + @_PARAMETERS; ++j) {{
    on->constants[j] = j < @_INPUTS ? u[j] : p[j - @_INPUTS];
  }}
  for (int j = 0; j < columns; ++j) {{
    const nl_seed seed = {{j, j + (j >= @_OWN_STATES), 1}};
    on->seeds[j] = seed;
  }}
  @_describe(&on->flow);
  nl_fill(on->drive, {drives}, 0);
  on->drive[on->flow.time] = t;
  on->drive[on->flow.interval] = dt;
  const int has_forgotten = @_recall(x, u, p, t, dt, on->drive, on->history);
  *run = blank;
  run->flow = &on->flow;
  run->settings = settings;
  run->constants = on->constants;
  run->seeds = on->seeds;
  run->seed_count = run->columns = columns;
  nl_fill(memory, (size_t)@_MEMORY(columns), 0);
  nl_lay_out(run, memory);
  if (!(t * 0 == 0 && dt >= 0 && dt < HUGE_VAL)) return NL_NOT_FINITE;
  int status = nl_begin(run, x, on->drive, on->constants);
  for (int j = 0; j < @_DELAYS; ++j) status |= has_forgotten && run->cursors[j] == 0;
  return status;
}}

/* If the ODE cannot be followed, or a delay is longer than the memory, the result is NaN. */
void @_step({arguments},
    double *next) {{
  @_integration on;
  double memory[@_MEMORY(0)];
  const int failed = @_begin(&on, 0, memory, x, u, p, t, dt) || nl_advance(&on.run, on.drive);
  @_remember(x, u, t, next);
  for (int i = 0; i < @_OWN_STATES; ++i) next[i] = failed ? NAN : on.run.x[i];
}}

void @_step_jacobian({arguments},
    double *by_x, double *by_u, double *by_p) {{
  @_integration on;
  double memory[@_MEMORY(@_DIRECTIONS)], *to[] = {{by_x, by_u, by_p}};
  const int widths[] = {{@_STATES, @_INPUTS, @_PARAMETERS}};
  const int failed =
      @_begin(&on, @_DIRECTIONS, memory, x, u, p, t, dt) || nl_advance(&on.run, on.drive);
  for (int k = 0, first = 0; k < 3; first += k++ ? @_INPUTS : @_OWN_STATES) {{
    for (int at = 0; at < @_STATES * widths[k] && to[k]; ++at) {{
      const int i = at / (widths[k] + !widths[k]), j = at - i * widths[k];
      const int is_own = i < @_OWN_STATES && (k || j < @_OWN_STATES);
      to[k][at] = failed ? NAN : is_own ? on.run.sensitivity[(first + j) * on.run.n + i] : 0;
    }}
  }}{differences}
}}"""

STEP_DIFFERENCES = "\n  @_differences(@_step, @_STATES, x, u, p, t, dt, by_x, by_u);"

DELAYED_INPUTS = """\
/* Writes u, and after it what the output needs of the delayed inputs. */
static void @_delay({arguments},
    double *signals) {{
  @_integration on;
  double memory[@_MEMORY(0)];
  const int failed = @_begin(&on, 0, memory, x, u, p, t, dt);
  if (!failed) nl_delay_inputs(&on.run, on.drive);
  for (int j = 0; j < @_INPUTS; ++j) signals[j] = u[j];
  for (int j = 0; j < 4 * @_DELAYS; ++j) {{
    signals[@_INPUTS + j] = failed ? NAN : on.drive[on.flow.delayed + j];
  }}
}}"""

NOTHING_AROUND_OUTPUT = {"prelude": "", "inputs": "u", "epilogue": ""}
AROUND_DELAYED_OUTPUT = {
    "prelude": "\n  double signals[@_INPUTS + 4 * @_DELAYS];\n  @_delay(x, u, p, t, dt, signals);",
    "inputs": "signals",
    "epilogue": "\n  @_differences(@_output, @_OUTPUTS, x, u, p, t, dt, by_x, by_u);",
}
