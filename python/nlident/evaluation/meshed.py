"""Steps of unequal length, made by adding samples at which nothing is measured."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nlident._types import Floats, Indices
from nlident.evaluation.engine import Columns, Engine, Factor, Subproblems
from nlident.evaluation.setup import Point, Setup
from nlident.experiments import Experiment
from nlident.solvers.searches import Compiled


class MeshedEngine(Engine):
    """Shows only the real samples of an engine that runs on all."""

    def __init__(
        self,
        setup: Setup,
        meshes: list[Floats],
        linear_inputs: bool,
        engine: Callable[[Setup], Engine],
    ) -> None:
        super().__init__(setup)
        experiments, rows, first = [], [], 0
        for data, mesh in zip(setup.experiments, meshes, strict=True):
            finer, real = _refined(data, mesh, linear_inputs)
            experiments.append(finer)
            rows.append(first + real)
            first += len(finer)
        self.inner = engine(replace(setup, experiments=experiments))
        self._rows = np.concatenate(rows)

    def differentiate_carefully(self) -> bool:
        return self.inner.differentiate_carefully()

    def batch(self, point: Point, varied: Sequence[int]) -> Compiled | None:
        return self.inner.batch(point, varied)

    def cost(self, point: Point) -> float:
        return self.inner.cost(point)

    def residuals(self, point: Point) -> tuple[float, Floats]:
        cost, values = self.inner.residuals(point)
        return cost, values[self._rows]

    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]:
        outputs, path = self.inner.simulate(point, states)
        return outputs[self._rows], path[self._rows] if states else path

    def gradient(self, point: Point, cotangent: Floats | None) -> tuple[float, Floats]:
        return self.inner.gradient(point, self._padded(cotangent))

    def factor(self, point: Point, columns: Columns, cotangent: Floats | None) -> Factor:
        return self.inner.factor(point, columns, self._padded(cotangent))

    def jacobian(self, point: Point, columns: Columns) -> tuple[float, Floats]:
        cost, rows = self.inner.jacobian(point, columns)
        width = rows.shape[1]
        return cost, rows.reshape(-1, self.setup.outputs, width)[self._rows].reshape(-1, width)

    def products(
        self, point: Point, columns: Columns, sizes: list[int], directions: Floats, with_grams: bool
    ) -> tuple[float, Floats, Floats]:
        return self.inner.products(point, columns, sizes, directions, with_grams)

    def subproblems(self, point: Point, given: Subproblems) -> tuple[Floats, Floats]:
        edges = [*self._rows.tolist(), self.inner.setup.samples]
        blocks = [(edges[first], edges[end], chosen) for first, end, chosen in given.blocks]
        return self.inner.subproblems(point, given._replace(blocks=blocks))

    def _padded(self, values: Floats | None) -> Floats | None:
        if values is None:
            return None
        padded = np.zeros((self.inner.setup.samples, self.setup.outputs))
        padded[self._rows] = values
        return padded


def _refined(data: Experiment, mesh: Floats, linear_inputs: bool) -> tuple[Experiment, Indices]:
    """The data with a sample at each point of the mesh, and where the real ones now are."""
    before, fraction = mesh[:, 0].astype(np.intp), mesh[:, 1]

    def inserted(signal: Floats | None, fill: float | None, moves: bool = False) -> Floats | None:
        if signal is None:
            return None
        change = ((signal[before + 1] - signal[before]).T * fraction).T if moves else 0.0
        return np.insert(
            signal, before + 1, signal[before] + change if fill is None else fill, axis=0
        )

    finer = data.changed(
        y=inserted(data.y, np.nan),
        u=inserted(data.u, None, linear_inputs),
        weights=inserted(data.weights, 0.0),
        dt=None,
        times=inserted(data.t, None, moves=True),
        samples=len(data) + len(mesh),
    )
    real = np.arange(len(data))
    return finer, real + np.searchsorted(before, real)
