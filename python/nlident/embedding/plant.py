"""A model with its values, as another simulator needs it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from nlident import _core
from nlident._times import as_seconds
from nlident._types import Floats
from nlident.compiler.system import System, Trace

MOST_TRIALS = 100_000  # of an error-controlled step, in one sample interval
INTERVAL_SLACK = 1.01  # so much longer an interval needs no more substeps


class Plant(NamedTuple):
    struct: Callable[[], object]
    drives: Sequence[tuple[str, int]]
    system: System | None
    functions: Trace | None
    parameters: Floats
    parameter_names: list[str]
    x0: Floats
    state_names: list[str]
    inputs: int
    outputs: int
    linear_inputs: bool
    is_continuous: bool
    dt: float | None
    t0: float
    substeps: int  # 0: as many as `tolerance` needs, found anew at each step
    interval: float  # the longest that the substeps are for; 0 if they are for any
    tolerance: float

    @property
    def longest_span(self) -> float:
        """Of an interval. Long steps can agree because all miss what the function makes from t."""
        return 1 / 32 if ("t", 0) in self.drives else 1.0

    def sample_interval(self, dt: Any) -> float:
        if dt is None and self.dt is None and self.is_continuous:
            raise ValueError("an ODE that was not fitted at a regular interval needs dt")
        seconds = as_seconds((self.dt or 1.0) if dt is None else dt, "dt", ValueError)
        if seconds.ndim or not 0 < seconds < math.inf:
            raise ValueError(f"dt must be positive and finite, not {dt!r}")
        return float(seconds)

    def stepper(self, dt: Any) -> _core.Stepper:
        interval, substeps = self.sample_interval(dt), self.substeps
        if self.interval:
            substeps *= math.ceil(min(interval / (INTERVAL_SLACK * self.interval), 1e5))
        first = {"u": 0, "du": self.inputs, "t": 2 * self.inputs, "dt": 2 * self.inputs + 1}
        return _core.Stepper(
            self.struct(),
            self.parameters,
            self.x0,
            self.inputs,
            [first[kind] + index for kind, index in self.drives],
            (self.t0, interval),
            (substeps, self.tolerance, MOST_TRIALS, self.longest_span),
            self.linear_inputs,
        )
