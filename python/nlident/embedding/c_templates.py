"""The fixed parts of an exported C file. `@` stands for the prefix of its identifiers."""

HEAD = """\
/* A model exported by nlident. C99; needs only the math library, and allocates nothing.
 *
 *   void @_step(x, u, p, t, dt, next)     the state at the next sample; next may be x
 *   void @_output(x, u, p, t, dt, y)      the output at this sample
 *   void @_step_jacobian(x, u, p, t, dt, by_x, by_u, by_p)
 *   void @_output_jacobian(x, u, p, t, dt, by_x, by_u, by_p)
 *
 * t is the sample's time and dt the interval to the next; all else are arrays of double. Pass
 * @_parameters as p, and begin at @_initial_state. Jacobians are row-major, and a null one is
 * left out.{inputs}
 */
#include <math.h>
#include <stddef.h>
"""

LINEAR_INPUTS = " u has the inputs at this sample, and then those at the next."

ARGUMENTS = "const double *x, const double *u, const double *p, double t, double dt"

TAKE = """\
/* Takes one substep from z. `total`, unless null, holds z's derivatives and is carried along. */
static inline void @_take(double *z, const double *u, const double *p, double t, double dt,
    double from, double span, double *total) {{
  if (total) @_carry(z, u, p, t, dt, from, span, total);
  @_substep(z, u, p, t, dt, from, span, z);
}}"""

CARRY = """\
static void @_carry({arguments},
    double from, double span, double *total) {{
  double own[@_STATES * @_COLUMNS], column[@_STATES];
  @_substep_slopes(x, u, p, t, dt, from, span, own);
  for (int j = 0; j < @_COLUMNS; ++j) {{
    for (int i = 0; i < @_STATES; ++i) column[i] = total[i * @_COLUMNS + j];
    for (int i = 0; i < @_STATES; ++i) {{
      double sum = j < @_STATES ? 0 : own[i * @_COLUMNS + j];
      for (int k = 0; k < @_STATES; ++k) sum += own[i * @_COLUMNS + k] * column[k];
      total[i * @_COLUMNS + j] = sum;
    }}
  }}
}}"""

GIVEN_SUBSTEPS = """\
static inline void @_advance({arguments},
    double *z, double *total) {{
  const long count = {count};
  const double span = 1.0 / (double)count;
  for (int i = 0; i < @_STATES; ++i) z[i] = x[i];
  for (long j = 0; j < count; ++j) @_take(z, u, p, t, dt, (double)j * span, span, total);
}}"""

SPLIT = """\
static void @_split(const double *slopes, int rows, double *by_x, double *by_u, double *by_p) {{
  double *to[] = {{by_x, by_u, by_p}};
  const int widths[] = {{@_STATES, @_INPUTS, @_PARAMETERS}};
  for (int i = 0; i < rows; ++i) {{
    for (int k = 0; k < 3; slopes += widths[k++]) {{
      for (int j = 0; j < widths[k] && to[k]; ++j) *to[k]++ = slopes[j];
    }}
  }}
}}"""

STEP = """\
void @_step({arguments},
    double *next) {{
  double z[@_STATES];
  @_advance(x, u, p, t, dt, z, NULL);
  for (int i = 0; i < @_STATES; ++i) next[i] = z[i];
}}

void @_step_jacobian({arguments},
    double *by_x, double *by_u, double *by_p) {{
  double z[@_STATES], total[@_STATES * @_COLUMNS] = {{0}};
  for (int i = 0; i < @_STATES; ++i) total[i * @_COLUMNS + i] = 1;
  @_advance(x, u, p, t, dt, z, total);
  @_split(total, @_STATES, by_x, by_u, by_p);
}}"""

NO_STEP = """\
/* A static model has no state to advance. */
void @_step({arguments},
    double *next) {{
  (void)x, (void)u, (void)p, (void)t, (void)dt, (void)next;
}}

void @_step_jacobian({arguments},
    double *by_x, double *by_u, double *by_p) {{
  (void)x, (void)u, (void)p, (void)t, (void)dt, (void)by_x, (void)by_u, (void)by_p;
}}"""

OUTPUT = """\
void @_output({arguments},
    double *y) {{{prelude}
  @_observe(x, {inputs}, p, t, dt, 0, 1, y);
}}

void @_output_jacobian({arguments},
    double *by_x, double *by_u, double *by_p) {{
  double slopes[@_OUTPUTS * @_COLUMNS + 1];{prelude}
  @_observe_slopes(x, {inputs}, p, t, dt, 0, 1, slopes);
  @_split(slopes, @_OUTPUTS, by_x, by_u, by_p);{epilogue}
}}"""

KERNEL_MAP = """\
static void @_kernel_{map}(const double *c, const double *x, const double *v,
    double from, double span, double *value) {{
  (void)from, (void)span;
  @_{map}(x, v, c, v[@_INPUTS], v[@_INPUTS + 1], value);
}}

static void @_kernel_{map}_adjoint(const double *c, const double *x, const double *v,
    double from, double span, const double *seed, double *dx, double *dp) {{
  double by_x[{rows} * @_STATES + 1], by_p[{rows} * @_PARAMETERS + 1];
  (void)from, (void)span;
  @_{map}_jacobian(x, v, c, v[@_INPUTS], v[@_INPUTS + 1], by_x, NULL, by_p);
  for (int j = 0; j < @_STATES; ++j) dx[j] = 0;
  for (int i = 0; i < {rows}; ++i) {{
    if (seed[i] == 0) continue;
    for (int j = 0; j < @_STATES; ++j) dx[j] += seed[i] * by_x[i * @_STATES + j];
    for (int j = 0; j < @_PARAMETERS; ++j) dp[j] += seed[i] * by_p[i * @_PARAMETERS + j];
  }}
}}"""

KERNEL_MODEL = """\
/* For nlident's kernels. A sample's drive is u, then t and dt. The substeps are within the step, so
 * leave the kernels' own at 1. */
nlident_model @_model(void) {{
  static const int32_t slots[] = {{{slots}}};
  nlident_model model;
  memset(&model, 0, sizeof model);
  model.shape.lanes = 1;
  model.shape.states = @_STATES;
  model.shape.drives = @_INPUTS + 2;
  model.shape.outputs = @_OUTPUTS;
  model.shape.parameters = @_PARAMETERS;
  model.step.value = @_kernel_step;
  model.step.adjoint = @_kernel_step_adjoint;
  model.output.value = @_kernel_output;
  model.output.adjoint = @_kernel_output_adjoint;
  model.step.slot_parameter = model.output.slot_parameter = slots;
  model.step.slots = model.output.slots = @_PARAMETERS;
  return model;
}}"""
