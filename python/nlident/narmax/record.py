"""All experiments end to end, as the lagged columns of a regression."""

import copy
from collections.abc import Sequence

import numpy as np

from nlident import _core
from nlident._types import Flags, Floats
from nlident.errors import DataError, ModelError
from nlident.experiments import Experiment, columns, inputs_of, measured_outputs
from nlident.narmax.terms import INPUT, OUTPUT, Term, Variable, Vocabulary


class Record:
    """Row r of a regression is sample `depth` + r. Rows that cannot be used have the weight 0."""

    def __init__(
        self,
        experiments: list[Experiment],
        vocabulary: Vocabulary,
        variables: list[set[Variable]],
        offsets: tuple[Floats, Floats],
    ) -> None:
        self.experiments = experiments
        self.vocabulary = vocabulary
        self.offsets = offsets
        self.y = np.vstack(measured_outputs(experiments))
        self.u = np.vstack([inputs_of(data) for data in experiments])
        self.depth = max((variable.lag for own in variables for variable in own), default=0)
        self.weights = self._weights(variables)
        self.present_inputs = {v.channel for own in variables for v in own if not v.lag}
        self._signals: dict[tuple[str, int, int], tuple[Floats, float]] = {}

    @property
    def usable(self) -> Flags:
        return self.weights > 0

    def reweighted(self, weights: Floats) -> "Record":
        other = copy.copy(self)
        other.weights = weights
        return other

    def _weights(self, variables: list[set[Variable]]) -> Floats:
        """Of each sample and output: 0 where a lag reaches into a gap or across a join."""
        missing = np.isnan(self.y)
        complete = np.concatenate([np.arange(len(data)) >= self.depth for data in self.experiments])
        usable = complete[:, None] & ~missing
        for output, own in enumerate(variables if missing.any() else ()):
            for channel, lag in {(v.channel, v.lag) for v in own if v.kind == OUTPUT}:
                usable[lag:, output] &= ~missing[:-lag, channel]
        weights = np.vstack(
            [
                np.ones((len(data), self.y.shape[1]))
                if data.weights is None
                else columns(data.weights)
                for data in self.experiments
            ]
        )
        weights *= usable
        for output in np.flatnonzero(np.count_nonzero(weights, axis=0) < 2).tolist():
            raise DataError(
                f"too few samples of {self.vocabulary.signal_name(OUTPUT, output)} are measured "
                f"together with their lags, which reach back {self.depth}; "
                "use fewer lags or more data"
            )
        return weights

    def target(self, output: int) -> Floats:
        return np.where(
            np.isnan(self.y[:, output]), 0.0, self.y[:, output] - self.offsets[OUTPUT][output]
        )

    def regression(
        self,
        terms: Sequence[Term],
        target: Floats,
        weight: Floats,
        extra: dict[tuple[str, int, int], Floats],
    ) -> tuple[_core.Regression, Floats]:
        """The terms' columns, and what each has been divided by. `extra` has further signals."""
        variables = sorted({variable for term in terms for variable in term})
        place = {variable: index for index, variable in enumerate(variables)}
        degree = max([1, *map(len, terms)])
        rows = [[place[v] for v in term] + [-1] * (degree - len(term)) for term in terms]
        factors = np.array(rows, dtype=np.int32).reshape(len(terms), degree)
        signals = {key: _scaled(signal) for key, signal in extra.items()}
        lagged, units = [], []
        for variable in variables:
            signal, unit = signals.get(variable[:3]) or self._signal(*variable[:3])
            lagged.append(signal[self.depth - variable.lag : len(signal) - variable.lag])
            units.append(unit)
        regression = _core.Regression(lagged, target[self.depth :], weight[self.depth :], factors)
        return regression, np.prod(np.array([*units, 1.0])[factors], axis=1)

    def _signal(self, function: str, kind: int, channel: int) -> tuple[Floats, float]:
        key = function, kind, channel
        if key not in self._signals:
            values = (self.u if kind == INPUT else self.y)[:, channel] - self.offsets[kind][channel]
            missing = np.isnan(values)
            if function:
                values = self._applied(function, values, self.vocabulary.signal_name(kind, channel))
            self._signals[key] = _scaled(np.where(missing, 0.0, values))
        return self._signals[key]

    def _applied(self, function: str, values: Floats, name: str) -> Floats:
        result: Floats = self.vocabulary.functions[function](values)
        if (bad := ~np.isfinite(result) & ~np.isnan(values)).any():
            raise ModelError(f"{function}({name}) is not finite at {name} = {values[bad][0]:g}")
        return result


def _scaled(signal: Floats) -> tuple[Floats, float]:
    """Divides by a power of two, which is exact, so that no product of signals overflows."""
    unit = float(np.ldexp(1.0, np.frexp(np.abs(signal).max())[1]))
    return signal / unit, unit
