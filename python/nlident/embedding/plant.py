"""A model with its values, as another simulator needs it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from nlident import _core
from nlident._times import as_seconds
from nlident._types import Floats
from nlident.compiler.ode.program import FlowProgram, Settings
from nlident.compiler.program import Purpose
from nlident.compiler.system import System, Trace
from nlident.labels import Labels

INTERVAL_SLACK = 1.01  # so much longer an interval needs no more substeps


class Plant(NamedTuple):
    program: Callable[[Purpose, bool, bool], object] | FlowProgram
    settings: Settings | None  # of a flow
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
    substeps: int
    interval: float  # the longest that the substeps are for; 0 if they are for any
    labels: Labels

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
        inputs, struct, delayed = self.inputs, *self._struct()
        first = {"u": 0, "du": inputs, "before": 2 * inputs, "t": 3 * inputs, "dt": 3 * inputs + 1}
        sources = [first[kind] + i if kind in first else 3 * inputs + 2 for kind, i in self.drives]
        return _core.Stepper(
            struct,
            self.parameters,
            self.x0,
            inputs,
            sources,
            (self.t0, interval),
            substeps,
            self.linear_inputs,
            delayed,
        )

    def _struct(self) -> tuple[object, list[int]]:
        """With the inputs that are delayed."""
        if not isinstance(self.program, FlowProgram):
            return self.program("value", False, False), []
        assert self.settings is not None
        self.program.provide_all(self.settings)
        return self.program.struct("value", False, self.settings), self.program.flow.ode.delayed
