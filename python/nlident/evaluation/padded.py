"""Rows at which nothing is measured: for an earlier start, a steady state or a dose."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlident._types import Floats, Indices
from nlident.evaluation.engine import Columns, Engine, Factor, Integration, NoiseModel, Subproblems
from nlident.evaluation.setup import Point, Setup
from nlident.experiments import Experiment
from nlident.solvers.searches import Compiled


class Padding(NamedTuple):
    times: Floats  # of the rows to add, in order
    settles: bool  # in the first of them
    settling_inputs: Sequence[float] | None = None


class PaddedEngine(Engine):
    """Shows only the real samples of an engine that runs on all rows."""

    def __init__(
        self,
        setup: Setup,
        paddings: list[Padding],
        linear_inputs: bool,
        engine: Callable[[Setup], Engine],
    ) -> None:
        super().__init__(setup)
        experiments, rows, self._firsts = [], [], [0]
        for data, padding in zip(setup.experiments, paddings, strict=True):
            longer, real = _padded(data, padding, linear_inputs)
            experiments.append(longer)
            rows.append(self._firsts[-1] + real)
            self._firsts.append(self._firsts[-1] + len(longer))
        self._inner = engine(replace(setup, experiments=experiments))
        self._rows = np.concatenate(rows)

    def differentiate_carefully(self) -> bool:
        return self._inner.differentiate_carefully()

    def roughness(self, point: Point) -> float:
        return self._inner.roughness(point)

    def integration(self) -> Integration | None:
        return self._inner.integration()

    def batch(self, point: Point, varied: Sequence[int]) -> Compiled | None:
        return self._inner.batch(point, varied)

    def cost(self, point: Point) -> float:
        return self._inner.cost(point)

    def residuals(self, point: Point) -> tuple[float, Floats]:
        cost, values = self._inner.residuals(point)
        return cost, values[self._rows]

    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]:
        outputs, path = self._inner.simulate(point, states)
        return outputs[self._rows], path[self._rows] if states else path

    def gradient(self, point: Point, cotangent: Floats | None) -> tuple[float, Floats]:
        return self._inner.gradient(point, self._on_all_rows(cotangent))

    def factor(self, point: Point, columns: Columns, cotangent: Floats | None) -> Factor:
        return self._inner.factor(point, columns, self._on_all_rows(cotangent))

    def coloured_factor(self, point: Point, columns: Columns, noise: NoiseModel) -> Factor:
        if noise.coefficients.size:  # its lags count real samples
            return super().coloured_factor(point, columns, noise)
        levels = self._on_all_rows(noise.levels)
        return self._inner.coloured_factor(point, columns, noise._replace(levels=levels))

    def jacobian(self, point: Point, columns: Columns) -> tuple[float, Floats]:
        cost, rows = self._inner.jacobian(point, columns)
        width = rows.shape[1]
        return cost, rows.reshape(-1, self.setup.outputs, width)[self._rows].reshape(-1, width)

    def products(
        self, point: Point, columns: Columns, sizes: list[int], directions: Floats, with_grams: bool
    ) -> tuple[float, Floats, Floats]:
        return self._inner.products(point, columns, sizes, directions, with_grams)

    def subproblems(self, point: Point, given: Subproblems) -> tuple[Floats, Floats]:
        """A model with states is cut only between experiments."""
        edges = dict(zip(np.cumsum([0, *self.setup.lengths]).tolist(), self._firsts, strict=True))
        blocks = [(edges[first], edges[end], chosen) for first, end, chosen in given.blocks]
        return self._inner.subproblems(point, given._replace(blocks=blocks))

    def _on_all_rows(self, values: Floats | None) -> Floats | None:
        if values is None:
            return None
        padded = np.zeros((self._inner.setup.samples, self.setup.outputs))
        padded[self._rows] = values.reshape(len(self._rows), -1)
        return padded


def _padded(data: Experiment, padding: Padding, linear_inputs: bool) -> tuple[Experiment, Indices]:
    """With where the real samples now are."""
    t, real = data.t, np.arange(len(data))
    if not len(padding.times):
        return data, real
    places = np.searchsorted(t, padding.times)
    u = data.u
    if u is not None:
        earlier, lengths = np.maximum(places - 1, 0), t[places] - t[np.maximum(places - 1, 0)]
        fractions = (
            linear_inputs * (padding.times - t[earlier]) / np.where(lengths, lengths, np.inf)
        )
        u = np.insert(u, places, u[earlier] + ((u[places] - u[earlier]).T * fractions).T, axis=0)
        if data.fed_back:  # a filter's measurements, of which these rows have none
            u[places + np.arange(len(places)), -data.fed_back :] = 0
        if padding.settles and padding.settling_inputs is not None:
            u[0] = np.reshape(padding.settling_inputs, u[0].shape)
    y, weights = (
        None if signal is None else np.insert(signal, places, fill, axis=0)
        for signal, fill in ((data.y, np.nan), (data.weights, 0.0))
    )
    times = np.insert(t, places, padding.times)
    longer = data.changed(
        y=y, u=u, weights=weights, dt=None, times=times, samples=len(times), settles=padding.settles
    )
    return longer, real + np.searchsorted(places, real, "right")
