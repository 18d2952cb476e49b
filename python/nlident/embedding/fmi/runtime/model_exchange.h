/* The functions of FMI 2.0 for model exchange. Each of the integrator's guards is an indicator. */
#if FMU_HAS_MODEL_EXCHANGE

#if FMU_INDICATORS
/* The margins are positive for as long as the modes hold. After them come the rates of those that
 * curve in time, so that a host stops at their peaks, and does not step over a brief crossing. None
 * is left at 0, where a host would not watch it. */
static void find_indicators(Instance* m, double* indicators) {
  const model_nl_run* run = present_run(m);
  double* rates = indicators + run->flow->guard_count;
  model_nl_value(run, &model_nl_equations_of(run)->guards, run->x, run->new_guards);
  for (int k = 0; k < run->flow->guard_count; ++k) {
    const model_nl_guard* guard = run->flow->guard + k;
    const int is_announced = guard->kind == model_NL_MOMENT;
    indicators[k] = is_announced ? 1 : model_nl_margin(run, run->new_guards, k) + 1e-100;
    if (guard->motion == model_NL_CURVED_IN_TIME) {
      *rates++ = model_nl_margin_rate(run, run->new_guards, k) + 1e-100;
    }
  }
}

static int has_crossed(Instance* m) {
  double indicators[FMU_INDICATORS];
  find_indicators(m, indicators);
  for (int k = 0; k < m->integration.flow.guard_count; ++k) {
    if (indicators[k] < 0) return 1;
  }
  return 0;
}

/* Changes modes and fires events. Returns whether they came to rest. */
static int settle(Instance* m) {
  State* s = &m->state;
  model_nl_run* run = present_run(m);
  /* A crossing that the host has located this closely counts as being on the surface. */
  run->slack_time = 16 * model_nl_time_rounding(run) + 1e-10 * fabs(s->time - s->start);
  const int status = model_nl_settle(run);
  copy(run->x, FMU_STATES, s->x);
  s->stuck = run->stuck;
  m->is_current = 0;
  return status != model_NL_CHATTER && are_finite(s->x, FMU_STATES);
}
#else
static void find_indicators(Instance* m, double* indicators) { (void)m, (void)indicators; }

static int has_crossed(Instance* m) { return m == NULL; }

static int settle(Instance* m) { return m != NULL; }
#endif

/* Events within rounding of the present have fired. */
static double next_event_time(const State* s) {
  double times[FMU_EVENT_TIMES + 1], next = HUGE_VAL;
  ode_event_times(s->p, times);
  for (int i = 0; i < FMU_EVENT_TIMES; ++i) {
    const double rounding = 8 * DBL_EPSILON * (fabs(times[i]) + fabs(s->time));
    if (times[i] - s->time > rounding) next = fmin(next, times[i]);
  }
  return next;
}

static fmi2Status check_call(const Instance* m, size_t count, size_t expected) {
  if (!m || !m->state.is_model_exchange) return refuse(m, "this call is for model exchange");
  return count == expected ? fmi2OK : refuse(m, "the array has the wrong length");
}

fmi2Status fmi2EnterEventMode(fmi2Component c) {
  if (check_call(c, 0, 0) != fmi2OK) return fmi2Error;
#if FMU_INDICATORS
  model_nl_evaluate(present_run(c)); /* so that what changes from here on is known for a jump */
#endif
  return fmi2OK;
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo* info) {
  Instance* m = c;
  double before[FMU_STATES];
  if (check_call(m, 0, 0) != fmi2OK) return fmi2Error;
  copy(m->state.x, FMU_STATES, before);
  if (!settle(m)) return refuse(m, "events fire without end, or leave a state that is not finite");
  const double next = next_event_time(&m->state);
  memset(info, 0, sizeof *info);
  info->valuesOfContinuousStatesChanged = memcmp(before, m->state.x, sizeof before) != 0;
  info->nextEventTimeDefined = next < HUGE_VAL;
  info->nextEventTime = next < HUGE_VAL ? next : 0;
  return fmi2OK;
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return check_call(c, 0, 0); }

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean is_final,
                                       fmi2Boolean* has_event, fmi2Boolean* terminates) {
  (void)is_final;
  if (check_call(c, 0, 0) != fmi2OK) return fmi2Error;
  *has_event = has_crossed(c);
  *terminates = fmi2False;
  return fmi2OK;
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
  Instance* m = c;
  if (check_call(m, 0, 0) != fmi2OK) return fmi2Error;
  m->state.time = time;
  m->is_current = 0;
  return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t count) {
  Instance* m = c;
  if (check_call(m, count, FMU_STATES) != fmi2OK) return fmi2Error;
  copy(x, FMU_STATES, m->state.x);
  m->is_current = 0;
  return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t count) {
  const Instance* m = c;
  if (check_call(m, count, FMU_STATES) != fmi2OK) return fmi2Error;
  copy(m->state.x, FMU_STATES, x);
  return fmi2OK;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rates[], size_t count) {
  Instance* m = c;
  if (check_call(m, count, FMU_STATES) != fmi2OK) return fmi2Error;
  if (!m->is_current) find_rate(m);
  copy(m->rate, FMU_STATES, rates);
  return are_finite(rates, FMU_STATES) ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t count) {
  if (check_call(c, count, FMU_INDICATORS) != fmi2OK) return fmi2Error;
  find_indicators(c, indicators);
  return fmi2OK;
}

/* A host's absolute tolerance is in proportion, so a state that starts small is not lost in it. */
fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t count) {
  if (check_call(c, count, FMU_STATES) != fmi2OK) return fmi2Error;
  for (int i = 0; i < FMU_STATES; ++i) {
    nominals[i] = model_initial_state[i] != 0 ? fmin(fabs(model_initial_state[i]), 1) : 1;
  }
  return fmi2OK;
}

#endif
