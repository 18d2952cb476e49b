/* An ODE with its switches, events and delays, and one run of the integrator on it.
 *
 * The headers of the integrator are C99 as well as C++, since the kernels and exported files share
 * them. Whoever includes them first defines nl_map, with the members `value` and `tangent` of
 * nlident_map; and for all but this one, the type nl_lanes of NL_WIDTH doubles.
 *
 * The last state is the time since the sample, so the equations are autonomous. Every comparison in
 * them has been replaced by a mode, which is constant during a step. A guard says when a mode must
 * change. The drive v of each map is the sample's own, then the registers:
 *
 *     phase, event, and the modes
 */

enum {
  NL_OK,
  NL_NOT_FINITE,
  NL_TOO_MANY_STEPS,
  NL_CHATTER,
  NL_BAD_DELAY,
  NL_UNSTEADY,
  NL_NEEDS_JACOBIAN,
  NL_NEEDS_SLIDING
};
enum { NL_EULER, NL_RK4, NL_DORMAND_PRINCE, NL_RODAS4, NL_RODAS5 };
enum { NL_PHASE, NL_EVENT, NL_MODES };
enum { NL_BEFORE = -1, NL_BETWEEN, NL_AT_SAMPLE };             /* phases */
enum { NL_KINK, NL_SWITCH, NL_DELAY, NL_CROSSING, NL_MOMENT }; /* guards; the last two are events */
enum { NL_ON_STATES, NL_LINEAR_IN_TIME, NL_CURVED_IN_TIME };
enum { NL_STEP, NL_JUMP, NL_TIMING, NL_SHIFT }; /* what an observer is told of */
enum { NL_MOST_STAGES = 8 };

typedef struct nl_guard {
  int kind, motion;
  int mode;    /* its register; for a delay, which one it is */
  int stuck;   /* the register that is 1 while the state slides along it; 0 if it cannot */
  int partner; /* the guard of the way back: itself, unless the mode counts levels */
  int event, direction;
} nl_guard;

typedef void (*nl_solver)(const double* lu, double* b);

/* The rows of the LU factors. Each has its columns in the order of elimination. */
typedef struct nl_pattern {
  const int *order, *start, *diagonal, *column;
  const int *place, *first_entry; /* of each of the Jacobian's entries, and of each of its rows */
  int entries, size;
  /* Where they are not null, these do what the loops over this pattern would. */
  int (*factor)(double shift, const double* entries, double* lu);
  nl_solver solve, solve_lanes, solve_transposed;
} nl_pattern;

/* `guards` writes four arrays: each one's margin, which is negative once its mode is wrong; that
 * margin's rate; the mode to change to; and the function whose zero is the switch. */
typedef struct nl_equations {
  nl_map rate, guards, jacobian;
  nl_pattern pattern;
} nl_equations;

typedef struct nl_flow {
  int states, parameters, drives, registers, guard_count, delays;
  int time, interval, row, delayed; /* places in the drive */
  int jumps_at_samples;             /* by event 0 */
  int linear_inputs;
  int settling; /* the place of a flag for an interval that lasts until nothing changes; or -1 */
  const nl_guard* guard;
  nl_equations free_motion, sliding; /* either may lack functions until a run has asked for them */
  nl_map margins, jump, dead_times;
} nl_flow;

typedef struct nl_settings {
  int method, stiff_method; /* the same, unless the run is to choose between them */
  int substeps;             /* equal steps in each interval; 0 for error control */
  int most_steps;           /* in one interval */
  double rtol;
  const double* atol; /* null: in proportion to each state's peak */
  /* Rows of a time and the delayed inputs. An experiment's are between rows at infinite times. */
  const double* history;
} nl_settings;

/* An element of a direction in which derivatives are taken. They come in order of their columns. */
typedef struct nl_seed {
  int column, index; /* of a state, or after those of a parameter */
  double value;
} nl_seed;

/* Sensitivities are indexed [block of NL_WIDTH columns][state][column in the block]. */
typedef struct nl_run {
  const nl_flow* flow;
  nl_settings settings;
  const double* constants;
  const nl_seed* seeds;
  int seed_count, columns;
  void (*poll)(void* context);
  void (*observe)(void* context, int what, int which, double amount, const double* values);
  void* context;

  int n, stride, blocks;
  int method, stuck, votes, tries;
  double h, slack_time, largest;
  double steps, stiff_steps, switches;

  /* `memory` up to `scratch` is all that the run must remember. */
  double *memory, *x, *f, *v, *peak, *noise, *mode_vector, *guards, *slack, *cursors, *sensitivity;
  double *scratch, *saved, *guess, *worst, *tolerance, *weight, *dead_times, *points, *slopes,
      *work;
  double *new_guards, *other_guards, *entries, *factors, *rate_before, *timing, *floors;
  double *new_sensitivity, *d_point, *d_slopes, *d_parameters, *d_work, *d_entries, *d_bends;
} nl_run;

/* Enough doubles for a run, given the larger of its patterns. */
#define NL_MEMORY(states, drives, guards, pattern, parameters, columns, width)             \
  (((states) + (width)) * (40 + 3 * ((columns) + (width)) + 19 * (width)) + 2 * (drives) + \
   (guards) * (21 + (width)) + (pattern) * (2 + (width)) + (parameters) * (width) +        \
   2 * (columns) + 64 * (width))
