/* The functions of FMI 2.0 that co-simulation and model exchange share. */

const char* fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char* fmi2GetVersion(void) { return fmi2Version; }

/* Only errors are logged, and those always. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean is_on, size_t count,
                               const fmi2String categories[]) {
  (void)is_on, (void)count, (void)categories;
  return c ? fmi2OK : fmi2Error;
}

fmi2Status fmi2Reset(fmi2Component c) {
  Instance* m = c;
  if (!m) return fmi2Error;
  State* s = &m->state;
  const int is_model_exchange = s->is_model_exchange;
  memset(s, 0, sizeof *s);
  memcpy(s->guid, FMU_GUID, sizeof s->guid);
  s->is_model_exchange = is_model_exchange;
  s->start = s->time = model_initial_time;
  copy(model_initial_state, model_STATES, s->x);
  copy(model_parameters, model_PARAMETERS, s->p);
  m->is_current = 0;
#if FMU_INDICATORS
  present_run(m); /* which lays it out */
#endif
  return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions* functions, fmi2Boolean is_visible,
                              fmi2Boolean is_logging) {
  (void)resources, (void)is_visible, (void)is_logging;
  Instance* m = name && functions ? calloc(1, sizeof *m + strlen(name) + 1) : NULL;
  if (!m) return NULL;
  strcpy(m->name, name);
  m->logger = functions->logger;
  m->environment = functions->componentEnvironment;
  m->state.is_model_exchange = type == fmi2ModelExchange;
  if (!guid || strcmp(guid, FMU_GUID) != 0) {
    refuse(m, "the GUID is that of another FMU");
  } else if (type == fmi2ModelExchange && !FMU_HAS_MODEL_EXCHANGE) {
    refuse(m, "this FMU is for co-simulation only");
  } else {
    fmi2Reset(m);
    return m;
  }
  free(m);
  return NULL;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
  Instance* m = c;
  (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
  if (!m || m->state.is_initialized) return refuse(m, "the experiment has already begun");
  if (!isfinite(start)) return refuse(m, "the start time must be finite");
  m->state.start = m->state.time = start;
  m->is_current = 0;
  return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
  Instance* m = c;
  if (!m) return fmi2Error;
#if FMU_INDICATORS
  present_run(m); /* which finds the first modes */
#endif
  m->state.is_initialized = 1;
  return fmi2OK;
}

fmi2Status fmi2Terminate(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

static int is_calculated(fmi2ValueReference reference) {
  const long long at = reference;
  return (at >= AT_OUTPUTS && at < AT_PARAMETERS) || at >= AT_RATES;
}

static double* variable(Instance* m, fmi2ValueReference reference) {
  const int at = (int)reference;
  if (at >= AT_RATES) return m->rate + (at - AT_RATES);
  if (at >= AT_STATES) return m->state.x + (at - AT_STATES);
  if (at >= AT_PARAMETERS) return m->state.p + (at - AT_PARAMETERS);
  return at >= AT_OUTPUTS ? m->y + (at - AT_OUTPUTS) : m->state.u + at;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                       fmi2Real values[]) {
  for (size_t i = 0; i < count; ++i) {
    if (!c || references[i] >= VARIABLES) return refuse(c, "no variable has this value reference");
    if (is_calculated(references[i])) evaluate(c);
    values[i] = *variable(c, references[i]);
  }
  return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                       const fmi2Real values[]) {
  Instance* m = c;
  for (size_t i = 0; i < count; ++i) {
    if (!m || is_calculated(references[i])) {
      return refuse(m, "only inputs, parameters and states can be set");
    }
    *variable(m, references[i]) = values[i];
    m->is_current = 0;
  }
  return fmi2OK;
}

#define NO_VARIABLES(function, type)                                                        \
  fmi2Status function(fmi2Component c, const fmi2ValueReference references[], size_t count, \
                      type values[]) {                                                      \
    (void)references, (void)values;                                                         \
    return count ? refuse(c, "all of this FMU's variables are real") : fmi2OK;              \
  }

NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)

/* Into a new FMU state, unless one is given to overwrite. */
static fmi2Status keep(const Instance* m, const void* bytes, fmi2FMUstate* kept) {
  if (!*kept) *kept = malloc(sizeof(State));
  if (!*kept) return refuse(m, "there is no memory for an FMU state");
  memcpy(*kept, bytes, sizeof(State));
  return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate* kept) {
  const Instance* m = c;
  return m && kept ? keep(m, &m->state, kept) : fmi2Error;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate kept) {
  Instance* m = c;
  const State* given = kept;
  if (!m || !given || given->is_model_exchange != m->state.is_model_exchange) {
    return refuse(m, "this is no state of such an instance");
  }
  memcpy(&m->state, given, sizeof *given);
  m->is_current = 0;
  return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate* kept) {
  (void)c;
  if (!kept) return fmi2OK;
  free(*kept);
  *kept = NULL;
  return fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate kept, size_t* size) {
  (void)c, (void)kept;
  *size = sizeof(State);
  return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate kept, fmi2Byte bytes[],
                                 size_t size) {
  if (!kept || size < sizeof(State)) return refuse(c, "there is no state, or no room for it");
  memcpy(bytes, kept, sizeof(State));
  return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate* kept) {
  if (!kept || size != sizeof(State) || memcmp(bytes, FMU_GUID, sizeof FMU_GUID) != 0) {
    return refuse(c, "these bytes are no state of this FMU");
  }
  *kept = NULL; /* the standard does not ask a host to clear it */
  return keep(c, bytes, kept);
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[],
                                        size_t unknown_count, const fmi2ValueReference knowns[],
                                        size_t known_count, const fmi2Real seeds[],
                                        fmi2Real changes[]) {
  Direction direction = {{0}};
  if (!c) return fmi2Error;
  for (size_t i = 0; i < known_count; ++i) {
    if (is_calculated(knowns[i])) return refuse(c, "knowns are inputs, parameters and states");
    direction.of[knowns[i]] += seeds[i];
  }
  differentiate(c, &direction);
  for (size_t i = 0; i < unknown_count; ++i) {
    if (unknowns[i] >= VARIABLES) return refuse(c, "no variable has this value reference");
    changes[i] = direction.of[unknowns[i]];
  }
  return fmi2OK;
}
