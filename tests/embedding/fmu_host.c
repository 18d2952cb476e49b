/* Takes two instances of an FMU through their lives, for the sanitizers to watch. */
#include <assert.h>

#include "fmu.c"

#define OK(call) assert((call) == fmi2OK)

static void advance(fmi2Component c, fmi2Type type, double t, double h) {
  if (type == fmi2CoSimulation) OK(fmi2DoStep(c, t, h, fmi2True));
#if FMU_HAS_MODEL_EXCHANGE
  if (type == fmi2CoSimulation) return;
  double x[FMU_STATES], rates[FMU_STATES], indicators[FMU_INDICATORS + 1];
  fmi2EventInfo info;
  fmi2Boolean has_event, terminates;
  OK(fmi2NewDiscreteStates(c, &info));
  OK(fmi2EnterContinuousTimeMode(c));
  OK(fmi2GetContinuousStates(c, x, FMU_STATES));
  OK(fmi2GetDerivatives(c, rates, FMU_STATES));
  for (int i = 0; i < FMU_STATES; ++i) x[i] += h * rates[i];
  OK(fmi2SetTime(c, t + h));
  OK(fmi2SetContinuousStates(c, x, FMU_STATES));
  OK(fmi2GetEventIndicators(c, indicators, FMU_INDICATORS));
  OK(fmi2CompletedIntegratorStep(c, fmi2True, &has_event, &terminates));
  OK(fmi2EnterEventMode(c));
#endif
}

static void live(fmi2Type type) {
  const fmi2CallbackFunctions functions = {0};
  const fmi2ValueReference input = AT_INPUTS, absent = VARIABLES;
  const double one = 1;
  fmi2ValueReference all[VARIABLES];
  double values[VARIABLES];
  fmi2Component both[2];
  fmi2FMUstate state = NULL, carried;
  size_t size;
  for (int i = 0; i < VARIABLES; ++i) all[i] = (fmi2ValueReference)i;
  assert(!fmi2Instantiate("wrong", type, "{}", "", &functions, 0, 0));
  for (int i = 0; i < 2; ++i) {
    assert((both[i] = fmi2Instantiate("one", type, FMU_GUID, "", &functions, 0, 0)));
    OK(fmi2SetupExperiment(both[i], 0, 0, 0, 0, 0));
    OK(fmi2EnterInitializationMode(both[i]));
    OK(fmi2GetReal(both[i], all, VARIABLES, values));
    OK(fmi2ExitInitializationMode(both[i]));
  }
  for (int k = 0; k < 30; ++k) {
    fmi2Component c = both[k % 2], other = both[1 - k % 2];
    OK(fmi2SetReal(c, &input, 1, &one));
    advance(c, type, 0.0625 * k, 0.0625);
    OK(fmi2GetReal(c, all, VARIABLES, values));
    OK(fmi2GetDirectionalDerivative(c, all, VARIABLES, &input, 1, &one, values));
    OK(fmi2GetFMUstate(c, &state));
    OK(fmi2SerializedFMUstateSize(c, state, &size));
    fmi2Byte* bytes = malloc(size);
    OK(fmi2SerializeFMUstate(c, state, bytes, size));
    assert(fmi2DeSerializeFMUstate(other, bytes, size - 1, &carried) == fmi2Error);
    OK(fmi2DeSerializeFMUstate(other, bytes, size, &carried));
    OK(fmi2SetFMUstate(other, carried));
    OK(fmi2FreeFMUstate(other, &carried));
    free(bytes);
  }
  assert(fmi2GetReal(both[0], &absent, 1, values) == fmi2Error);
  assert(fmi2SetReal(both[0], &absent, 1, values) == fmi2Error);
  OK(fmi2FreeFMUstate(both[0], &state));
  for (int i = 0; i < 2; ++i) {
    OK(fmi2Terminate(both[i]));
    OK(fmi2Reset(both[i]));
    fmi2FreeInstance(both[i]);
  }
}

int main(void) {
  live(fmi2CoSimulation);
  if (FMU_HAS_MODEL_EXCHANGE) live(fmi2ModelExchange);
  return 0;
}
