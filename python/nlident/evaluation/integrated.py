"""The engine of an ODE that the integrator follows, or equal steps wherever they will do."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from nlident import _core
from nlident._types import Flags, Floats, Indices
from nlident.compiler.ode.program import FlowProgram, Settings
from nlident.compiler.program import Purpose
from nlident.evaluation.budget import Budget
from nlident.evaluation.compiled import Arrays, CompiledEngine, Found, Kernel
from nlident.evaluation.engine import Integration, Subproblems
from nlident.evaluation.setup import Point, Setup, Stepping, Struct
from nlident.experiments import Experiment, inputs_of
from nlident.parameters import flat
from nlident.solvers.searches import Compiled

MOST_STEPS = 1_000_000  # in one sample interval
_MOST_ROUGH_STEPS, _ROUGH = 20_000, 1e-5  # a search must not wait long for a wild point
_WORST_SLOPES = 0.05  # the relative error of equal steps' derivatives over one interval

_METHODS = {
    "auto": ("dormand-prince", "rodas5"),
    "rosenbrock": ("rodas5", "rodas5"),
    "rk4": ("rk4", "rk4"),
    "euler": ("euler", "euler"),
}


def settings_for(stepping: Stepping, rtol: float, substeps: int) -> Settings:
    method, stiff_method = _METHODS[stepping.integrator]
    if not stepping.automatic:
        method = method.replace("rodas5", "rodas4")
        return Settings(method, method, substeps, MOST_STEPS, rtol)
    most = _MOST_ROUGH_STEPS if rtol >= _ROUGH and not stepping.has_tolerances else MOST_STEPS
    return Settings(
        method, stiff_method, 0, most, rtol, np.array(stepping.atol) if stepping.atol else None
    )


class IntegratedEngine(CompiledEngine):
    """With automatic steps, a point's substeps are a proposal, which is checked at that point."""

    def __init__(self, setup: Setup, flow: FlowProgram, purpose: Purpose, threads: int) -> None:
        super().__init__(setup, purpose, threads)
        self._flow = flow
        self._flows: dict[tuple[Purpose, int], Struct] = {}
        self._last: _core.Problem | None = None
        self._last_checked: tuple[object, float] = None, 0.0  # a point's key and roughness

    def run(self, purpose: Purpose, point: Point, kernel: Kernel[Found]) -> Found:
        self.setup.budget.spend()
        self._last = None
        if self._proposes_equal_steps(point):
            found, roughness = self._checked(purpose, point, kernel)
            if roughness <= 1:
                return found

        def integrated(struct: Struct, at: Point) -> Found:
            self._last = self._problem(struct)
            return kernel(self._last, struct.address, at)

        return self._with_all_it_needs(purpose, point, integrated)

    def roughness(self, point: Point) -> float:
        return self._checked(self._purpose, point, _core.Problem.cost)[1]

    def integration(self) -> Integration | None:
        if self._last is None:
            return None
        table, peaks = _core.reports(self._last)
        statuses, times, steps, stiff_steps, switches = table.T
        return Integration(statuses, times, steps, stiff_steps, switches, peaks)

    def subproblems(self, point: Point, given: Subproblems) -> tuple[Floats, Floats]:
        self.setup.budget.spend()
        if self._proposes_equal_steps(point) and self.roughness(point) <= 1:
            return self._in_lanes.subproblems(point, given)
        return self._with_all_it_needs(
            "sensitivity", point, lambda struct, at: self._subproblems(struct.address, at, given)
        )

    def differentiate_carefully(self) -> bool:
        self._flows = {}
        if "_in_lanes" in vars(self):
            self._in_lanes.differentiate_carefully()
        return super().differentiate_carefully()

    def batch(self, point: Point, varied: Sequence[int]) -> Compiled:
        self._flow.provide_all(self._settings(point))
        self._flows = {}
        exact = self._batch(self._struct("value", point), point._replace(substeps=1), varied)
        if not self._proposes_equal_steps(point):
            return exact
        quick = self._in_lanes.batch(point, varied)
        allowed = self.setup.control.equal_steps, _WORST_SLOPES
        _core.check_steps(quick.function, allowed, exact.function)
        return Compiled(quick.function, (quick, exact))

    def _proposes_equal_steps(self, point: Point) -> bool:
        return self.setup.stepping.automatic and point.substeps > 0

    @cached_property
    def _in_lanes(self) -> CompiledEngine:
        setup = replace(self.setup, code=self.setup.compiled.with_equal_steps(), budget=Budget())
        engine = CompiledEngine(setup, self._purpose, self._threads)
        if self._careful:
            engine.differentiate_carefully()
        return engine

    def _checked(
        self, purpose: Purpose, point: Point, kernel: Kernel[Found]
    ) -> tuple[Found, float]:
        if self._last_checked[0] == (key := point.key):
            return self._in_lanes.run(purpose, point, kernel), self._last_checked[1]
        found, (states, slopes) = self._in_lanes.run(
            purpose, point, lambda *on: (kernel(*on), _core.step_errors(*on))
        )
        roughness = max(states / self.setup.control.equal_steps, slopes / _WORST_SLOPES)
        self._last_checked = key, roughness
        return found, roughness

    def _with_all_it_needs(
        self, purpose: Purpose, point: Point, action: Callable[[Struct, Point], Found]
    ) -> Found:
        while True:
            try:
                return action(self._struct(purpose, point), point._replace(substeps=1))
            except _core.MissingFunctionsError as error:
                self._flow.provide(error.args[0])
                self._flows = {}

    def _settings(self, point: Point) -> Settings:
        settings = settings_for(self.setup.stepping, self.setup.control.rtol, point.substeps)
        return settings._replace(history=self._history[0])

    def _struct(self, purpose: Purpose, point: Point) -> Struct:
        key = purpose, 0 if self.setup.stepping.automatic else point.substeps
        if key not in self._flows:
            is_unknown = self._is_unknown if purpose == "gradient" else None
            settings = self._settings(point)
            self._flows[key] = self._flow.struct(purpose, self._careful, settings, is_unknown)
        return self._flows[key]

    @property
    def _is_unknown(self) -> Flags:
        initial = self.setup.initial.param
        states = flat([initial]).free.reshape(initial.value.shape).any(axis=0)
        return np.append(states, self.setup.params.flat.free)

    @cached_property
    def _history(self) -> tuple[Floats | None, list[Indices]]:
        delayed = self._flow.flow.ode.delayed
        return _history(self.setup.experiments, delayed) if delayed else (None, [])

    def _arrays(self) -> list[Arrays]:
        arrays = super()._arrays()
        for (drive, _, _), rows in zip(arrays, self._history[1], strict=False):
            drive[:, self.setup.compiled.drives.index(("row", 0))] = rows
        return arrays


def _history(experiments: list[Experiment], delayed: list[int]) -> tuple[Floats, list[Indices]]:
    """As nl_settings has it, and each sample's row. The segments of one record share its rows."""
    tables, firsts, rows, size = [], {}, [], 0
    for data in experiments:
        whole = data.part_of[0] if data.part_of else data
        if id(whole) not in firsts:
            table = np.column_stack([whole.t, inputs_of(whole)[:, delayed]])
            tables.append(np.vstack([table[:1], table, table[-1:]]))
            tables[-1][[0, -1], 0] = -math.inf, math.inf
            firsts[id(whole)], size = size + 1, size + len(tables[-1])
        own = (
            np.searchsorted(whole.t, data.t, "right") - 1 if data.part_of else np.arange(len(data))
        )
        rows.append(firsts[id(whole)] + own)
    return np.vstack(tables), rows
