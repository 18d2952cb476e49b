"""A NARMAX model with its coefficients: free runs and predictions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from nlident import _core
from nlident._checks import thread_count
from nlident._types import Floats
from nlident.embedding.plant import Plant
from nlident.errors import DataError, DivergenceWarning, counted, warn
from nlident.evaluation.compiled import CompiledEngine
from nlident.evaluation.setup import Point
from nlident.experiments import (
    Experiment,
    columns,
    dropped_as_missing,
    inputs_of,
    regular_interval,
    require_regular,
    shaped_like,
)
from nlident.labels import Labels
from nlident.models.equations import Discrete
from nlident.models.model import with_values
from nlident.narmax.structure import Structure, predictor_inputs


def run(
    model: Discrete,
    c: Floats,
    x0: Floats,
    inputs: Floats,
    threads: int | None,
    states: bool = False,
) -> tuple[Floats, Floats]:
    """The outputs and, if asked for, the states of one of a structure's models."""
    engine = CompiledEngine(model.setup([_driven_by(inputs)]), "value", thread_count(threads))
    return engine.simulate(Point(c, x0[None], 1), states)


def _driven_by(inputs: Floats) -> Experiment:
    return Experiment(samples=len(inputs), u=inputs)


@dataclass(frozen=True, eq=False)
class Equation:
    structure: Structure
    coefficients: Floats
    ratios: Floats  # of error reduction
    first_outputs: Floats  # of the training data
    dt: float | None
    labels: Labels = field(default_factory=Labels)
    is_static: ClassVar[bool] = False

    @property
    def memory(self) -> int:
        return self.structure.memory

    def simulate(
        self, experiments: list[Experiment], warmup: int = 0, threads: int | None = None
    ) -> list[Floats]:
        return self.each(experiments, lambda each: self.free_run(each, warmup, threads))

    def predict(
        self, experiments: list[Experiment], steps: int = 1, threads: int | None = None
    ) -> list[Floats]:
        return self.each(experiments, lambda each: self._predict(each, steps, threads))

    def plant(self, data: Experiment | None) -> Plant:
        """The free run from sample `memory`. Before it come the data's first samples, or else the
        training data's first outputs with the inputs at their offsets."""
        structure, vocabulary = self.structure, self.structure.vocabulary
        if data is None:
            data = _driven_by(np.tile(structure.offsets[1], (self.memory + 1, 1)))
        [data] = self.checked([data])
        if len(data) < self.memory:
            raise DataError(f"the model's lags need {counted(self.memory, 'sample')}")
        x0 = structure.state_at(
            self.head(data, self.memory * (data.y is not None)), inputs_of(data), self.memory
        )
        model = with_values(structure.free_run, {"c": self.coefficients}, x0)
        return (
            replace(model, inputs=vocabulary.inputs, dt=self.dt)
            .plant(None)
            ._replace(
                labels=self.labels.completed(data),
                parameter_names=structure.names(),
                state_names=[
                    f"{vocabulary.signal_name(kind, i)}(t-{lag})"
                    for kind, i, lag in structure.states
                ],
            )
        )

    def for_validation(
        self, experiments: list[Experiment], warmup: int
    ) -> tuple[list[Floats], int]:
        return self.predict(experiments), max(warmup, self.memory)

    def each(
        self, experiments: list[Experiment], compute: Callable[[Experiment], Floats]
    ) -> list[Floats]:
        results: list[Floats] = []
        for given, each in zip(experiments, self.checked(experiments), strict=True):
            y = compute(each)
            if not np.isfinite(y).all():
                sample = int(np.argmax(~np.isfinite(y).all(axis=1)))
                where = "" if len(experiments) == 1 else f" of experiment {len(results)}"
                warn(DivergenceWarning(f"the output is not finite at sample {sample}{where}"))
            results.append(shaped_like(each, self.labels.as_given(given, y)))
        return results

    def checked(self, experiments: list[Experiment]) -> list[Experiment]:
        vocabulary = self.structure.vocabulary
        experiments = list(map(self.labels.matched, experiments))
        for each in experiments:
            require_regular(each)
            if self.dt and (dt := regular_interval(each)) and abs(dt / self.dt - 1) > 0.01:
                raise DataError(f"the model is for dt={self.dt:g}, but the data have dt={dt:g}")
            for name, signal, wanted in (
                ("u", inputs_of(each), vocabulary.inputs),
                ("y", each.y, vocabulary.outputs),
            ):
                if signal is not None and columns(signal).shape[1] != wanted:
                    given = counted(columns(signal).shape[1], "column")
                    raise DataError(f"{name} has {given}, but the model was fitted with {wanted}")
        return list(map(dropped_as_missing, experiments))

    def head(self, data: Experiment, measured: int) -> Floats:
        """The first outputs: as measured, with a value for each one that the lags need."""
        if measured > len(data):
            raise DataError(f"warmup is {measured:,}, but the experiment has {len(data):,} samples")
        memory = min(self.structure.memory, len(data))
        head = np.full((max(measured, memory), self.structure.vocabulary.outputs), np.nan)
        if measured:
            if data.y is None or np.isnan(data.y[:measured]).all():
                raise DataError(f"a measured y is needed among the first {measured:,} samples")
            head[:measured] = columns(data.y)[:measured]
        head[:memory] = filled(head[:memory], self.first_outputs)
        return head

    def _track(
        self, head: Floats, u: Floats, threads: int | None, states: bool
    ) -> tuple[Floats, Floats]:
        """The predictor over the samples of `head` that follow the memory."""
        structure, memory = self.structure, self.structure.memory
        inputs = predictor_inputs(u[memory : len(head)], head[memory:])
        x0 = structure.state_at(head, u, memory)
        return run(structure.predictor, self.coefficients, x0, inputs, threads, states)

    def free_run(self, data: Experiment, warmup: int, threads: int | None) -> Floats:
        structure, u, head = self.structure, inputs_of(data), self.head(data, warmup)
        first, memory = len(head), structure.memory
        x0 = structure.state_at(head, u, first)
        if first > memory and (structure.process is not structure or np.isnan(head).any()):
            # One sample more, of no consequence, gives the state that follows the warm-up.
            longer = np.vstack([head, head[-1:]]), np.vstack([u[:first], u[-1:]])
            predicted, states = self._track(*longer, threads, states=True)
            head[memory:] = np.where(np.isnan(head[memory:]), predicted[:-1], head[memory:])
            x0 = states[-1]
        if first == len(data):
            return head
        return np.vstack(
            [head, run(structure.free_run, self.coefficients, x0, u[first:], threads)[0]]
        )

    def _predict(self, data: Experiment, steps: int, threads: int | None) -> Floats:
        structure, u, y = self.structure, inputs_of(data), self.head(data, len(data))
        memory, ahead = structure.memory, steps - 1
        if len(data) <= memory:
            return y
        predicted, states = self._track(y, u, threads, states=ahead > 0)
        if ahead:
            model, inputs, c = structure.free_run, u[memory:], self.coefficients
            predicted[:ahead] = run(model, c, states[0], inputs[:ahead], threads)[0]
        if 0 < ahead < len(states):
            setup = model.setup([_driven_by(inputs)])
            code = setup.compiled.struct("value", True, False)
            drive = setup.compiled.drive(setup.experiments[0])
            predicted[ahead:] = _core.forecast(
                code.address, c, states[:-ahead], drive, ahead, thread_count(threads)
            )
        return np.vstack([y[:memory], predicted])


def filled(y: Floats, fallback: Floats) -> Floats:
    """y with its gaps interpolated. A channel with no value at all is taken from `fallback`."""
    if not np.isnan(y).any():
        return y
    result, rows = y.copy(), np.arange(len(y))
    for channel, values in enumerate(y.T):
        known = ~np.isnan(values)
        source = (
            (rows[known], values[known])
            if known.any()
            else (np.arange(len(fallback)), fallback[:, channel])
        )
        result[:, channel] = np.interp(rows, *source)
    return result
