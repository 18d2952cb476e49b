"""The adjoint and sensitivity recursions for steps in a graph, and differences for others."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.compiler.derivatives import Differentiator, Entry
from nlident.compiler.graph import Graph
from nlident.compiler.interpreter import evaluate
from nlident.compiler.program import Purpose
from nlident.errors import ModelError
from nlident.evaluation.definition import Definition
from nlident.evaluation.engine import Columns, Engine
from nlident.evaluation.setup import Point, Setup
from nlident.experiments import Experiment
from nlident.models.traced import Traced
from nlident.reference._integration import Integration
from nlident.reference._simulation import run


class _Linearised(NamedTuple):
    """One experiment. Derivatives are with respect to [state, parameters]."""

    residuals: Floats
    step: Floats  # for each substep
    output: Floats  # for each sample, weighted


class ReferenceEngine(Engine):
    def __init__(self, model: Definition, setup: Setup, purpose: Purpose, threads: int) -> None:
        super().__init__(setup)
        if (system := setup.system) is None or setup.links or not isinstance(model, Traced):
            raise ModelError("the reference needs a traced model, and has no multiple shooting")
        if setup.compiled.given or any(data.t0 is not None for data in setup.experiments):
            raise ModelError("the reference takes no constants, doses, t0, each or computed x0")
        self._model = model
        self._size = setup.initial.size
        self._has_moments = bool(system.ode and system.ode.has_moments)
        self._code = setup.compiled.with_equal_steps() if system.is_integrated else setup.compiled
        if self._code and self._code.system:
            system = self._code.system
        self._drives, self._graph = system.drives, Graph()
        derive = Differentiator(self._graph, careful=True)
        self._step, self._output = (
            derive.jacobian(self._graph.insert(system.graph, roots), self._size, limited=False)
            for roots in (system.step, system.output)
        )

    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]:
        if point.substeps and not self._has_moments:
            return self._at_samples(self._run(point), point)
        self.setup.budget.spend()
        with np.errstate(all="ignore"):
            runs = [
                Integration(self._model, data, point.parameters).run(x0)
                for data, x0 in zip(self.setup.experiments, point.initial_states, strict=True)
            ]
        return self._at_samples(runs, point._replace(substeps=1))

    def gradient(self, point: Point, cotangent: Floats | None) -> tuple[float, Floats]:
        if not (self._code and point.substeps):
            return super().gradient(point, cotangent)
        cost, experiments = self._linearise(point)
        size, parameters, initial = self._size, np.zeros(len(point.parameters)), []
        seeds = (
            [e.residuals for e in experiments] if cotangent is None else self.setup.split(cotangent)
        )
        with np.errstate(all="ignore"):
            for each, seed in zip(experiments, seeds, strict=True):
                direct = np.einsum("kij,ki->kj", each.output, seed)
                adjoint = direct[-1, :size]
                parameters += direct[:, size:].sum(axis=0)
                for index in reversed(range(len(each.step))):
                    pulled = adjoint @ each.step[index]
                    parameters += pulled[size:]
                    sample, substep = divmod(index, point.substeps)
                    adjoint = pulled[:size] + (direct[sample, :size] if substep == 0 else 0)
                initial.append(adjoint)
        return cost, np.concatenate([parameters, *initial])

    def jacobian(self, point: Point, columns: Columns) -> tuple[float, Floats]:
        if not (self._code and point.substeps):
            return self._by_differences(point, columns)
        cost, experiments = self._linearise(point)
        size, chosen = self._size, [*columns.states, *(self._size + i for i in columns.parameters)]
        rows = []
        with np.errstate(all="ignore"):
            for each in experiments:
                sensitivity = np.eye(size + len(point.parameters))[:, chosen]
                used = np.flatnonzero(
                    sensitivity.any(axis=1) | (np.arange(len(sensitivity)) < size)
                )
                sensitivity = sensitivity[used]
                for sample, output in enumerate(each.output):
                    rows.append(np.c_[output[:, used] @ sensitivity, each.residuals[sample]])
                    for step in each.step[sample * point.substeps :][: point.substeps]:
                        sensitivity[:size] = step[:, used] @ sensitivity
        return cost, np.vstack(rows)

    def _by_differences(self, point: Point, columns: Columns) -> tuple[float, Floats]:
        is_smooth = point.substeps and not self._has_moments
        fraction, stencil = (2e-3, (3 / 4, -3 / 20, 1 / 60)) if is_smooth else (1e-4, (1 / 2,))

        def slope(name: str, index: int) -> Floats:
            values = getattr(point, name)
            step = np.zeros_like(values)
            step[..., index] = size = fraction * (abs(values[..., index]).max() or 1.0)
            moved = (
                sign
                * weight
                * self.residuals(point._replace(**{name: values + sign * k * step}))[1]
                for k, weight in enumerate(stencil, 1)
                for sign in (1, -1)
            )
            return np.sum(list(moved), axis=0).ravel() / size

        cost, residuals = self.residuals(point)
        slopes = [slope("initial_states", index) for index in columns.states]
        slopes += [slope("parameters", index) for index in columns.parameters]
        return cost, np.column_stack([*slopes, residuals.ravel()])

    def _run(self, point: Point) -> list[tuple[Floats, Floats]]:
        self.setup.budget.spend()
        with np.errstate(all="ignore"):
            return [
                run(self._model, data, point.parameters, x0, point.substeps)
                for data, x0 in zip(self.setup.experiments, point.initial_states, strict=True)
            ]

    def _at_samples(self, runs: list[tuple[Floats, Floats]], point: Point) -> tuple[Floats, Floats]:
        outputs = np.vstack([outputs for outputs, _ in runs])
        states = np.vstack([states[:: point.substeps] for _, states in runs])
        outputs[~np.isfinite(states).all(axis=1)] = np.nan
        return outputs, states

    def _linearise(self, point: Point) -> tuple[float, list[_Linearised]]:
        setup, runs = self.setup, self._run(point)
        outputs, path = self._at_samples(runs, point)
        cost, residuals = self._compared(outputs, path)
        parts = zip(
            setup.experiments,
            runs,
            setup.split(setup.slopes(outputs)),
            setup.split(residuals),
            strict=True,
        )
        return cost, [
            _Linearised(errors, *self._derivatives(data, states, weights, point))
            for data, (_, states), weights, errors in parts
        ]

    def _derivatives(
        self, data: Experiment, states: Floats, weights: Floats, point: Point
    ) -> Iterator[Floats]:
        assert self._code is not None
        names, count, drives = self._drives, point.substeps, self._code.drive(data)

        def at(
            entries: list[Entry], rows: int, x: Floats, drive: Floats, start: Floats | float
        ) -> Floats:
            leaves: dict[str, Any] = defaultdict(dict)
            for (kind, index), column in zip(names, drive.T, strict=True):
                leaves[kind][index] = column
            leaves.update({"x": x.T, "p": point.parameters, "from": [start], "span": [1 / count]})
            result = np.zeros((len(x), rows, self._size + len(point.parameters)))
            values = evaluate(self._graph, [node for _, _, node in entries], leaves)
            for (row, column, _), value in zip(entries, values, strict=True):
                result[:, row, column] = value
            return result

        starts = np.tile(np.arange(count) * (1 / count), len(data) - 1)
        yield at(self._step, self._size, states[:-1], np.repeat(drives[:-1], count, axis=0), starts)
        output = at(self._output, self.setup.outputs, states[::count], drives, 0.0)
        yield np.where(weights[:, :, None] > 0, output, 0.0) * weights[:, :, None]
