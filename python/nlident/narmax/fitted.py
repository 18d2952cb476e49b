"""A NARMAX model with its coefficients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlident import _core
from nlident._checks import Immutable, frozen, thread_count, whole_number
from nlident._types import Floats
from nlident.data import (
    Data,
    as_experiments,
    columns,
    dropped_as_missing,
    inputs_of,
    regular_interval,
    require_regular,
    shaped_like,
)
from nlident.embedding.interfaces import Exportable
from nlident.embedding.plant import Plant
from nlident.errors import DataError, DivergenceWarning, counted, warn
from nlident.models.compiled import CompiledEngine
from nlident.models.definitions import DiscreteModel
from nlident.models.setup import Point
from nlident.narmax.structure import Structure, predictor_inputs


def run(
    model: DiscreteModel,
    c: Floats,
    x0: Floats,
    inputs: Floats,
    threads: int | None,
    states: bool = False,
) -> tuple[Floats, Floats]:
    """The outputs and, if asked for, the states of one of a structure's models."""
    engine = CompiledEngine(model._setup(Data(u=inputs)), "value", thread_count(threads))
    return engine.simulate(Point(c, x0[None], 1), states)


class FittedNarmax(Immutable, Exportable):
    """The `model` of a NARMAX fit.

    Attributes
    ----------
    params : dict
        The coefficients, by the names of their terms.
    terms : list
        The terms' names, as `Narmax(terms=...)` takes them.
    error_reduction : dict
        The share of the target's sum of squares that each term explains after those before it.
    equation : str
    memory : int
        The longest lag of an output or input, and so the first sample that can be computed.
    y_offset, u_offset : array
        What is subtracted from each channel before the terms are formed; usually 0.
    """

    _structure: Structure
    _coefficients: Floats
    _ratios: Floats
    _first_outputs: Floats
    _dt: float | None

    def __init__(
        self,
        structure: Structure,
        coefficients: Floats,
        ratios: Floats,
        first_outputs: Floats,
        dt: float | None,
    ) -> None:
        self._set(
            _structure=structure,
            _coefficients=frozen(coefficients.copy()),
            _ratios=ratios,
            _first_outputs=first_outputs,
            _dt=dt,
        )

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self._structure.names(), self._coefficients.tolist(), strict=True))

    @property
    def error_reduction(self) -> dict[str, float]:
        return dict(zip(self._structure.names(), self._ratios.tolist(), strict=True))

    @property
    def terms(self) -> list[Any]:
        structure = self._structure
        names = [
            [structure.term_name(part) for part in structure.parts if part.output == output]
            for output in range(structure.vocabulary.outputs)
        ]
        return names[0] if len(names) == 1 else names

    @property
    def equation(self) -> str:
        return self._structure.equation(self._coefficients)

    @property
    def y_offset(self) -> Floats:
        return self._structure.offsets[0].copy()

    @property
    def u_offset(self) -> Floats:
        return self._structure.offsets[1].copy()

    @property
    def memory(self) -> int:
        return self._structure.memory

    def __repr__(self) -> str:
        return self.equation

    def simulate(
        self, data: Data | Sequence[Data], warmup: int = 0, *, threads: int | None = None
    ) -> Any:
        """A free run, in the shape of `data.y`; a list for several experiments.

        The first `warmup` outputs are the measured ones, and no later one is read. Any more that
        the lags need are those that the training data began with.
        """
        warmup = whole_number(warmup, "warmup", 0)
        return self._each(data, lambda each: self._free_run(each, warmup, threads))

    def predict(
        self, data: Data | Sequence[Data], steps: int = 1, *, threads: int | None = None
    ) -> Any:
        """Each output as predicted from the measurements up to `steps` samples before it.

        The first outputs, which the lags need, are the measured ones. In a gap, predictions stand
        in for the measurements.
        """
        steps = whole_number(steps, "steps", 1)
        return self._each(data, lambda each: self._predict(each, steps, threads))

    def _plant(self, data: Data | None) -> Plant:
        """The free run from sample `memory`. Before it come the data's first samples, or else the
        training data's first outputs with the inputs at their offsets."""
        structure, vocabulary = self._structure, self._structure.vocabulary
        if data is None:
            data = Data(u=np.tile(structure.offsets[1], (self.memory + 1, 1)), dt=self._dt)
        [data] = self._checked(data)
        if len(data) < self.memory:
            raise DataError(f"the model's lags need {counted(self.memory, 'sample')}")
        x0 = structure.state_at(
            self._head(data, self.memory * (data.y is not None)), inputs_of(data), self.memory
        )
        model = structure.free_run.replace({"c": self._coefficients}, x0)
        return (
            model._with(_inputs=vocabulary.inputs, _dt=self._dt)
            ._plant(None)
            ._replace(
                parameter_names=structure.names(),
                state_names=[
                    f"{vocabulary.signal_name(kind, i)}(t-{lag})"
                    for kind, i, lag in structure.states
                ],
            )
        )

    def _for_validation(self, experiments: list[Data], warmup: int) -> tuple[list[Floats], int]:
        return self.predict(experiments), max(warmup, self.memory)

    def _each(self, data: Any, compute: Callable[[Data], Floats]) -> Any:
        results: list[Floats] = []
        for each in self._checked(data):
            y = compute(each)
            if not np.isfinite(y).all():
                sample = int(np.argmax(~np.isfinite(y).all(axis=1)))
                where = "" if isinstance(data, Data) else f" of experiment {len(results)}"
                warn(DivergenceWarning(f"the output is not finite at sample {sample}{where}"))
            results.append(shaped_like(each, y))
        return results[0] if isinstance(data, Data) else results

    def _checked(self, data: Any) -> list[Data]:
        experiments, vocabulary = as_experiments(data), self._structure.vocabulary
        for each in experiments:
            require_regular(each)
            if self._dt and (dt := regular_interval(each)) and abs(dt / self._dt - 1) > 0.01:
                raise DataError(f"the model is for dt={self._dt:g}, but the data have dt={dt:g}")
            for name, signal, wanted in (
                ("u", inputs_of(each), vocabulary.inputs),
                ("y", each.y, vocabulary.outputs),
            ):
                if signal is not None and columns(signal).shape[1] != wanted:
                    given = counted(columns(signal).shape[1], "column")
                    raise DataError(f"{name} has {given}, but the model was fitted with {wanted}")
        return list(map(dropped_as_missing, experiments))

    def _head(self, data: Data, measured: int) -> Floats:
        """The first outputs: as measured, with a value for each one that the lags need."""
        if measured > len(data):
            raise DataError(f"warmup is {measured:,}, but the experiment has {len(data):,} samples")
        memory = min(self._structure.memory, len(data))
        head = np.full((max(measured, memory), self._structure.vocabulary.outputs), np.nan)
        if measured:
            if data.y is None or np.isnan(data.y[:measured]).all():
                raise DataError(f"a measured y is needed among the first {measured:,} samples")
            head[:measured] = columns(data.y)[:measured]
        head[:memory] = filled(head[:memory], self._first_outputs)
        return head

    def _track(
        self, head: Floats, u: Floats, threads: int | None, states: bool
    ) -> tuple[Floats, Floats]:
        """The predictor over the samples of `head` that follow the memory."""
        structure, memory = self._structure, self._structure.memory
        inputs = predictor_inputs(u[memory : len(head)], head[memory:])
        x0 = structure.state_at(head, u, memory)
        return run(structure.predictor, self._coefficients, x0, inputs, threads, states)

    def _free_run(self, data: Data, warmup: int, threads: int | None) -> Floats:
        structure, u, head = self._structure, inputs_of(data), self._head(data, warmup)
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
            [head, run(structure.free_run, self._coefficients, x0, u[first:], threads)[0]]
        )

    def _predict(self, data: Data, steps: int, threads: int | None) -> Floats:
        structure, u, y = self._structure, inputs_of(data), self._head(data, len(data))
        memory, ahead = structure.memory, steps - 1
        if len(data) <= memory:
            return y
        predicted, states = self._track(y, u, threads, states=ahead > 0)
        if ahead:
            model, inputs, c = structure.free_run, u[memory:], self._coefficients
            predicted[:ahead] = run(model, c, states[0], inputs[:ahead], threads)[0]
        if 0 < ahead < len(states):
            setup = model._setup(Data(u=inputs))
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
