"""FMUs that nlident has not made: one by PythonFMU, and one of FMI 3 that is written in C."""

import inspect
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

TANK = """
import math
from pythonfmu import Boolean, Fmi2Causality as C, Fmi2Initial, Fmi2Slave, Fmi2Variability as V
from pythonfmu import Integer, Real


class Tank(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.tau, self.gain, self.pumps = 1.0, 1.0, 1
        self.level, self.flow, self.on = 0.0, 0.0, True
        for name in ("tau", "gain"):
            self.register_variable(Real(name, causality=C.parameter, variability=V.tunable))
        self.register_variable(Integer("pumps", causality=C.parameter, variability=V.tunable))
        self.register_variable(Real("flow", causality=C.input))
        self.register_variable(Boolean("on", causality=C.input, variability=V.discrete))
        self.register_variable(Real("level", causality=C.output, initial=Fmi2Initial.exact))

    def do_step(self, time, step):
        if self.tau <= 0:
            return False
        settled = self.gain * self.pumps * self.flow * self.on
        self.level = settled + (self.level - settled) * math.exp(-step / self.tau)
        return True
"""

# Two lags side by side. `sum` also has the input in it directly. A rate over 50 is an error.
LAGS = """
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
typedef void (*Log)(void *, int, const char *, const char *);
typedef struct { double rates[2], x[2], gain, t; float u; Log log; } Lags;

void *fmi3InstantiateCoSimulation(const char *name, const char *token, const char *path,
    bool a, bool b, bool c, bool d, void *required, size_t n, void *own, Log log, void *update) {
  Lags *m = calloc(1, sizeof *m);
  m->rates[0] = 1, m->rates[1] = 3, m->gain = 1, m->log = log;
  return m;
}
int fmi3Reset(Lags *m) { return m->x[0] = m->x[1] = 0; }
void fmi3FreeInstance(Lags *m) { free(m); }
int fmi3EnterInitializationMode(Lags *m, bool a, double tolerance, double start, bool b, double c) {
  m->t = start;
  return 0;
}
int fmi3SetFloat32(Lags *m, const unsigned *r, size_t n, const float *v, size_t k) {
  m->u = *v;
  return 0;
}
int fmi3SetFloat64(Lags *m, const unsigned *r, size_t n, const double *v, size_t k) {
  for (; n--; ++r) {
    if (*r == 2) m->gain = *v++;
    else for (int i = 0; i < 2; ++i) (*r == 1 ? m->rates : m->x)[i] = *v++;
  }
  return 0;
}
int fmi3GetFloat64(Lags *m, const unsigned *r, size_t n, double *v, size_t k) {
  for (; n--; ++r) {
    if (*r == 4) *v++ = m->x[0], *v++ = m->x[1];
    else *v++ = *r ? m->x[0] + m->x[1] + m->u : m->t;
  }
  return 0;
}
int fmi3DoStep(Lags *m, double t, double h, bool a, bool *b, bool *c, bool *d, double *reached) {
  if (m->rates[0] > 50 || fabs(t - m->t) > 1e-9) return m->log(0, 3, "", "too fast"), 3;
  for (int i = 0; i < 2; ++i) m->x[i] += (m->gain * m->u - m->x[i]) * -expm1(-h * m->rates[i]);
  *reached = m->t = t + h;
  return 0;
}
"""
LAGS_DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="lags" instantiationToken="lags">
  <CoSimulation modelIdentifier="lags" canHandleVariableCommunicationStepSize="true"/>
  <ModelVariables>
    <Float64 name="time" valueReference="0" causality="independent"/>
    <Float64 name="rates" valueReference="1" causality="parameter" variability="fixed" start="1 3"
             min="0.01"><Dimension start="2"/></Float64>
    <Float64 name="gain" valueReference="2" causality="parameter" variability="fixed" start="1"/>
    <Float32 name="u" valueReference="3" causality="input" start="0"/>
    <Float64 name="x" valueReference="4" causality="output" initial="exact" start="0 0">
      <Dimension start="2"/></Float64>
    <Float64 name="sum" valueReference="5" causality="output"/>
  </ModelVariables>
  <ModelStructure>
    <Output valueReference="4"/><Output valueReference="5"/><InitialUnknown valueReference="5"/>
  </ModelStructure>
</fmiModelDescription>
"""


def tank(folder: Path) -> Path:
    pytest.importorskip("pythonfmu")
    (folder / "tank.py").write_text(TANK)
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", "tank.py"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "Tank.fmu"


def lags(folder: Path) -> Path:
    fmpy, fmi3 = pytest.importorskip("fmpy"), pytest.importorskip("fmpy.fmi3")
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    names = [name for name, _ in inspect.getmembers(fmi3.FMU3Slave) if name.startswith("fmi3")]
    others = "".join(f"int {name}() {{ return 0; }}\n" for name in names if f"{name}(" not in LAGS)
    (folder / "lags.c").write_text(LAGS + others)
    command = ["cc", "-O2", "-shared", "-fPIC", "lags.c", "-o", "lags.library", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    with zipfile.ZipFile(folder / "lags.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", LAGS_DESCRIPTION)
        binary = f"binaries/{fmpy.platform_tuple}/lags{fmpy.sharedLibraryExtension}"
        archive.write(folder / "lags.library", binary)
    return folder / "lags.fmu"


def lag(t, u, rate, gain, start=0.0):
    """What either of them computes for one state."""
    x = [start]
    for interval, held in zip(np.diff(t), u, strict=False):
        x.append(gain * held + (x[-1] - gain * held) * np.exp(-rate * interval))
    return np.array(x)
