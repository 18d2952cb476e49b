/* The outputs and rates at an instance's present state, and their derivatives. */

/* A change of the inputs, parameters and states, and what follows from it. */
typedef struct Direction {
  double of[VARIABLES + 1];
} Direction;

#if FMU_INDICATORS
/* In model exchange the host takes the steps. The modes of the switches, sliding and events are
 * still those of the model's own integrator, whose run this brings to the instance's state. */
static model_nl_run* present_run(Instance* m) {
  State* s = &m->state;
  model_integration* on = &m->integration;
  model_nl_run* run = &on->run;
  double u[model_INPUTS + 1] = {0};
  inputs_of_step(s, 0, 0, u);
  if (!s->is_initialized) {
    model_begin(on, 0, s->modes, s->x, u, s->p, s->time, 1);
    s->stuck = 0;
  }
  copy(u, model_INPUTS, on->constants);
  copy(s->p, model_PARAMETERS, on->constants + model_INPUTS);
  copy(s->x, FMU_STATES, run->x);
  run->v[on->flow.time] = s->time;
  run->stuck = s->stuck;
  model_nl_registers(run)[model_NL_PHASE] = model_NL_AT_SAMPLE;
  return run;
}
#endif

#if FMU_HAS_MODEL_EXCHANGE
static void find_rate(Instance* m) {
  const State* s = &m->state;
#if FMU_INDICATORS
  if (s->is_model_exchange) {
    const model_nl_run* run = present_run(m);
    model_nl_value(run, &model_nl_equations_of(run)->rate, run->x, m->rate);
    /* A host looks beyond a switch, where the mode of this side may have no value. */
    if (are_finite(m->rate, FMU_STATES)) return;
  }
#endif
  ode_rate(s->x, s->u, s->p, s->time, m->rate);
}

static void find_rate_changes(Instance* m, Direction* d) {
  const State* s = &m->state;
  const double *dx = d->of + AT_STATES, *du = d->of + AT_INPUTS, *dp = d->of + AT_PARAMETERS;
#if FMU_INDICATORS
  if (s->is_model_exchange) {
    const model_nl_run* run = present_run(m);
    double states[FMU_STATES + 1] = {0}, constants[model_INPUTS + model_PARAMETERS + 1] = {0};
    copy(dx, FMU_STATES, states);
    copy(du, FMU_INPUTS, constants);
    copy(dp, model_PARAMETERS, constants + model_INPUTS);
    model_nl_equations_of(run)->rate.tangent(run->constants, run->x, run->v, 0, 1, states,
                                             constants, run->work, d->of + AT_RATES);
    if (are_finite(d->of + AT_RATES, FMU_STATES)) return;
  }
#endif
  ode_rate_tangent(s->x, s->u, s->p, s->time, d->of + AT_RATES, dx, du, dp);
}
#endif

/* What the model's output function is given in co-simulation. */
typedef struct Sample {
  double t, dt, u[model_INPUTS + 1];
} Sample;

static Sample present_sample(const State* s) {
  Sample at = {0, 0, {0}};
  at.t = FMU_IS_SAMPLED ? sample_time(s) : s->time;
  at.dt = FMU_INTERVAL > 0 ? FMU_INTERVAL : 1;
  inputs_of_step(s, 0, at.dt, at.u);
  if (s->is_holding) copy(s->held, model_INPUTS, at.u);
  return at;
}

static void evaluate(Instance* m) {
  const State* s = &m->state;
  if (m->is_current) return;
  m->is_current = 1;
#if FMU_HAS_MODEL_EXCHANGE
  find_rate(m);
  if (s->is_model_exchange) {
    ode_output(s->x, s->u, s->p, s->time, m->y);
    return;
  }
#endif
  const Sample at = present_sample(s);
  model_output(s->x, at.u, s->p, at.t, at.dt, m->y);
}

/* A slope that is not finite does no harm where nothing changes. */
static double dot(const double* slopes, const double* changes, int count) {
  double sum = 0;
  for (int i = 0; i < count; ++i) sum += changes[i] != 0 ? slopes[i] * changes[i] : 0;
  return sum;
}

static void differentiate(Instance* m, Direction* d) {
  const State* s = &m->state;
  const double *dx = d->of + AT_STATES, *du = d->of + AT_INPUTS, *dp = d->of + AT_PARAMETERS;
#if FMU_HAS_MODEL_EXCHANGE
  find_rate_changes(m, d);
  if (s->is_model_exchange) {
    ode_output_tangent(s->x, s->u, s->p, s->time, d->of + AT_OUTPUTS, dx, du, dp);
    return;
  }
#endif
  const Sample at = present_sample(s);
  double by_x[model_OUTPUTS * model_STATES + 1], by_u[model_OUTPUTS * model_INPUTS + 1];
  double by_p[model_OUTPUTS * model_PARAMETERS + 1];
  model_output_jacobian(s->x, at.u, s->p, at.t, at.dt, by_x, by_u, by_p);
  for (int i = 0; i < model_OUTPUTS; ++i) {
    double change = dot(by_x + i * model_STATES, dx, FMU_STATES) +
                    dot(by_p + i * model_PARAMETERS, dp, model_PARAMETERS);
    for (int first = 0; first < model_INPUTS && !s->is_holding; first += FMU_INPUTS) {
      change += dot(by_u + i * model_INPUTS + first, du, FMU_INPUTS);
    }
    d->of[AT_OUTPUTS + i] = change;
  }
}
