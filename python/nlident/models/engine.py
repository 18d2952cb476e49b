"""Evaluates a model on its experiments, with the compiled kernels."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from nlident import _core
from nlident._checks import thread_count
from nlident._types import Floats
from nlident.compiler.assembly import CompiledModel
from nlident.compiler.program import Purpose
from nlident.models.setup import Point, Setup
from nlident.solvers.searches import Compiled


class Engine(Protocol):
    """The kernels of cpp/include/nlident, whose headers give the contracts.

    `differentiate_carefully` turns to the slower derivatives in which 0 times anything is 0, and
    returns whether that is a change.
    """

    def cost(self, point: Point) -> float: ...
    def residuals(self, point: Point) -> tuple[float, Floats]: ...
    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]: ...
    def gradient(self, point: Point, cotangent: Floats | None) -> tuple[float, Floats]: ...
    def factor(
        self,
        point: Point,
        states: Sequence[int],
        parameters: Sequence[int],
        cotangent: Floats | None,
    ) -> tuple[float, Floats, Floats]: ...
    def jacobian(
        self, point: Point, states: Sequence[int], parameters: Sequence[int]
    ) -> tuple[float, Floats]: ...
    def differentiate_carefully(self) -> bool: ...


class CompiledEngine:
    """Values come from the code compiled for the main `purpose`, so that nothing else is."""

    def __init__(self, setup: Setup, purpose: Purpose, threads: int | None) -> None:
        self._setup = setup
        self._purpose = purpose
        self._threads = thread_count(threads)
        self._careful = False
        self._problems: dict[int, _core.Problem] = {}  # by lanes
        self._ready: dict[Purpose, tuple[_core.Problem, CompiledModel]] = {}

    def cost(self, point: Point) -> float:
        problem, model = self._for(self._purpose)
        return problem.cost(model.address, point)

    def residuals(self, point: Point) -> tuple[float, Floats]:
        problem, model = self._for(self._purpose)
        return problem.residuals(model.address, point)

    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]:
        problem, model = self._for(self._purpose)
        return problem.simulate(model.address, point, states)

    def gradient(self, point: Point, cotangent: Floats | None) -> tuple[float, Floats]:
        problem, model = self._for("gradient")
        return problem.gradient(model.address, point, cotangent)

    def factor(
        self,
        point: Point,
        states: Sequence[int],
        parameters: Sequence[int],
        cotangent: Floats | None,
    ) -> tuple[float, Floats, Floats]:
        problem, model = self._for("sensitivity")
        return problem.factor(model.address, point, states, parameters, cotangent)

    def jacobian(
        self, point: Point, states: Sequence[int], parameters: Sequence[int]
    ) -> tuple[float, Floats]:
        problem, model = self._for("sensitivity")
        return problem.jacobian(model.address, point, states, parameters)

    def differentiate_carefully(self) -> bool:
        changed, self._careful = not self._careful, True
        self._ready = {}
        return changed

    def batch(self, values: Floats, varied: Sequence[int], substeps: int) -> Compiled:
        """The cost as a function of some of the parameters and initial states."""
        program = self._setup.program
        model = program.compiled(program.variant("value", side_by_side=True))
        function = _core.model_cost(
            model.address, self._arrays(), values, varied, substeps, (0, []), self._threads
        )
        return Compiled(function, model)

    def _arrays(self) -> list[tuple[Floats, Floats | None, Floats | None]]:
        return [(self._setup.drive(data), data.y, data.weights) for data in self._setup.experiments]

    def _for(self, purpose: Purpose) -> tuple[_core.Problem, CompiledModel]:
        self._setup.budget.spend()
        if (ready := self._ready.get(purpose)) is not None:
            return ready
        setup = self._setup
        side_by_side = setup.samples >= 2 * max(map(len, setup.experiments))
        variant = setup.program.variant(purpose, side_by_side)
        model = setup.program.compiled(variant._replace(careful=self._careful))
        if variant.lanes not in self._problems:
            self._problems[variant.lanes] = _core.Problem(
                model.address, self._arrays(), (0, []), self._threads
            )
        ready = self._ready[purpose] = self._problems[variant.lanes], model
        return ready


def first_failure(setup: Setup, engine: Engine, point: Point, measured_only: bool) -> str | None:
    """Says where a simulation first is not finite."""
    outputs, states = engine.simulate(point, states=True)
    failed_outputs = ~np.isfinite(outputs) & (setup.weights > 0 if measured_only else True)
    failed = np.hstack([~np.isfinite(states), failed_outputs])
    if not failed.any():
        return None
    row, column = divmod(int(np.argmax(failed)), failed.shape[1])
    size = states.shape[1]
    value = states[row, column] if column < size else outputs[row, column - size]
    name = f"state x[{column}]" if column < size else f"output {setup.output_name(column - size)}"
    return f"{name} is {'NaN' if math.isnan(value) else 'infinite'} at {setup.sample_name(row)}"
