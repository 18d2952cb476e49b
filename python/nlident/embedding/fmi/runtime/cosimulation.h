/* The functions of FMI 2.0 for co-simulation. */

#define MOST_PIECES 1e9 /* of one communication step */

/* A sample takes the inputs of the step in which it falls, and its result shows at the next. */
static void pass_samples(State* s, double from, double span) {
  const double end = from + span, slack = 1e-4 * FMU_INTERVAL + 4 * DBL_EPSILON * fabs(end);
  while (are_finite(s->x, FMU_STATES)) {
    const double t = sample_time(s);
    if (!s->is_holding) {
      if (t >= end - slack) return;
      inputs_of_step(s, t - from, FMU_INTERVAL, s->held);
      s->is_holding = 1;
    }
    if (t + FMU_INTERVAL > end + slack) return;
    model_step(s->x, s->held, s->p, t, FMU_INTERVAL, s->x);
    s->samples += 1;
    s->is_holding = 0;
  }
}

/* In pieces no longer than the interval for which the model's steps were chosen. */
static void integrate(State* s, double from, double span) {
  const long pieces = (long)fmax(ceil(span / FMU_LONGEST_STEP), 1);
  const double piece = span / (double)pieces;
  double u[model_INPUTS + 1] = {0};
  for (long i = 0; i < pieces && are_finite(s->x, FMU_STATES); ++i) {
    inputs_of_step(s, (double)i * piece, piece, u);
    model_step(s->x, u, s->p, from + (double)i * piece, piece, s->x);
  }
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real from, fmi2Real span, fmi2Boolean is_final) {
  Instance* m = c;
  (void)is_final;
  if (!m || m->state.is_model_exchange || !m->state.is_initialized) {
    return refuse(m, "a step needs an initialized instance for co-simulation");
  }
  State* s = &m->state;
  if (!(span >= 0 && (fabs(from - s->time) + span) / FMU_LONGEST_STEP <= MOST_PIECES)) {
    return refuse(m, "a step must be finite, not negative, and within a billion samples");
  }
  if (FMU_IS_SAMPLED) {
    pass_samples(s, from, span);
  } else if (FMU_STATES > 0 && span > 0) {
    integrate(s, from, span);
  }
  m->is_current = 0;
  if (!are_finite(s->x, FMU_STATES)) {
    return refuse(m, "the state is not finite, or the ODE or a delay could not be followed");
  }
  for (int i = 0; i < FMU_INPUTS; ++i) s->u[i] += span * s->input_slopes[i];
  s->time = from + span;
  return fmi2OK;
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference references[],
                                       size_t count, const fmi2Integer orders[],
                                       const fmi2Real values[]) {
  Instance* m = c;
  for (size_t i = 0; i < count; ++i) {
    if (!m || model_INPUTS == FMU_INPUTS) return refuse(m, "this model holds its inputs");
    const long long at = references[i];
    if (at >= AT_OUTPUTS) return refuse(m, "this variable is no input");
    if (orders[i] == 1) m->state.input_slopes[at] = values[i];
    m->is_current = 0;
  }
  return fmi2OK;
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference references[],
                                        size_t count, const fmi2Integer orders[],
                                        fmi2Real values[]) {
  (void)references, (void)orders, (void)values;
  return count ? refuse(c, "the outputs' derivatives in time are not provided") : fmi2OK;
}

fmi2Status fmi2CancelStep(fmi2Component c) { return refuse(c, "no step is ever pending"); }

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real* value) {
  if (!c || kind != fmi2LastSuccessfulTime) return fmi2Discard;
  *value = ((const Instance*)c)->state.time;
  return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean* value) {
  if (!c || kind != fmi2Terminated) return fmi2Discard;
  *value = fmi2False;
  return fmi2OK;
}

#define NO_STATUS(function, type)                                                \
  fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type* value) { \
    (void)c, (void)kind, (void)value;                                            \
    return fmi2Discard;                                                          \
  }

NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetStringStatus, fmi2String)
