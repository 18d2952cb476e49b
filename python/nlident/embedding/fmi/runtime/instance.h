/* One instance of the FMU. Instances share nothing that changes. */
#include <float.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"

/* Where each kind of variable begins among the value references. */
enum {
  AT_INPUTS = 0,
  AT_OUTPUTS = AT_INPUTS + FMU_INPUTS,
  AT_PARAMETERS = AT_OUTPUTS + model_OUTPUTS,
  AT_STATES = AT_PARAMETERS + model_PARAMETERS,
  AT_RATES = AT_STATES + FMU_STATES,
  VARIABLES = AT_RATES + FMU_HAS_MODEL_EXCHANGE * FMU_STATES
};

/* All that changes. It has no pointers, so a copy of its bytes is an FMU state. The arrays have a
 * spare element, since C has no empty one. */
typedef struct State {
  char guid[sizeof FMU_GUID];
  int is_model_exchange, is_initialized;
  double start, time;
  double x[model_STATES + 1]; /* the variables, then any past inputs */
  double u[FMU_INPUTS + 1], input_slopes[FMU_INPUTS + 1], p[model_PARAMETERS + 1];

  double samples; /* that a sampled model has completed */
  int is_holding; /* whether the present sample has been taken, into `held` */
  double held[model_INPUTS + 1];
#if FMU_INDICATORS
  int stuck;
  double modes[model_MEMORY(0)]; /* the memory of the instance's integration */
#endif
} State;

typedef struct Instance {
  State state;
#if FMU_INDICATORS
  model_integration integration;
#endif
  int is_current; /* whether y and rate belong to the state */
  double y[model_OUTPUTS], rate[FMU_STATES + 1];
  fmi2CallbackLogger logger;
  fmi2ComponentEnvironment environment;
  char name[];
} Instance;

static fmi2Status refuse(const Instance* m, const char* message) {
  if (m && m->logger) m->logger(m->environment, m->name, fmi2Error, "logStatusError", message);
  return fmi2Error;
}

static void copy(const double* from, int count, double* to) {
  for (int i = 0; i < count; ++i) to[i] = from[i];
}

static int are_finite(const double* values, int count) {
  for (int i = 0; i < count; ++i) {
    if (!isfinite(values[i])) return 0;
  }
  return 1;
}

/* The u of the model's functions, for a step that begins so long from now. With linear inputs it
 * has their values at both ends. */
static void inputs_of_step(const State* s, double later, double span, double* u) {
  for (int i = 0; i < model_INPUTS; ++i) {
    const int at_end = i >= FMU_INPUTS, own = i - at_end * FMU_INPUTS;
    u[i] = s->u[own] + (later + at_end * span) * s->input_slopes[own];
  }
}

static double sample_time(const State* s) { return s->start + s->samples * FMU_INTERVAL; }
