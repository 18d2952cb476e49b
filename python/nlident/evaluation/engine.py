"""What evaluates a model on its experiments."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlident._types import Flags, Floats
from nlident.evaluation.setup import Point, Setup
from nlident.solvers.searches import Compiled

Factor = tuple[float, Floats, Floats]  # the cost, each experiment's own rows, the shared triangle


class Columns(NamedTuple):
    """Of the Jacobian: these initial states of a row's own experiment, then these parameters."""

    states: Sequence[int]
    parameters: Sequence[int]


class NoiseModel(NamedTuple):
    """As in nlident/sensitivity.hpp."""

    coefficients: Floats
    root: Floats
    tail: int
    levels: Floats | None = None


class Subproblems(NamedTuple):
    """As in cpp/src/dynamics/blocks/compensation.hpp, the blocks' parts one after another."""

    blocks: list[tuple[int, int, list[int]]]  # the first row, the row after the last, parameters
    lower: Floats
    upper: Floats
    gradient: Floats
    grams: Floats | None
    iterations: int
    tolerance: float


class Integration(NamedTuple):
    """With an element or a row for each experiment; see cpp/src/integrator/trajectory.hpp."""

    statuses: Floats
    times: Floats
    steps: Floats
    stiff_steps: Floats
    switches: Floats
    peaks: Floats


class Engine(ABC):
    """The kernels of cpp/include/nlident, whose headers give the contracts.

    Here they are worked out in NumPy from the whole Jacobian, for an engine with no better way.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._kept: tuple[object, float, Floats] | None = None  # a Jacobian, after what it is of

    @abstractmethod
    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def jacobian(self, point: Point, columns: Columns) -> tuple[float, Floats]: ...

    def differentiate_carefully(self) -> bool:
        """Turns to slower derivatives in which 0 times anything is 0, if that is a change."""
        return False

    def roughness(self, point: Point) -> float:
        """The error of an ODE's equal steps, as a multiple of that at which they are given up."""
        return 0.0

    def integration(self) -> Integration | None:
        """How the last evaluation went, if the integrator made it."""
        return None

    def batch(self, point: Point, varied: Sequence[int]) -> Compiled | None:
        """The cost as a compiled function of some of the parameters and initial states."""
        return None

    def costs(self, points: Sequence[Point]) -> list[float]:
        return [self.cost(point) for point in points]

    def cost(self, point: Point) -> float:
        return self.residuals(point)[0]

    def residuals(self, point: Point) -> tuple[float, Floats]:
        return self._compared(*self.simulate(point, states=True))

    def gradient(self, point: Point, cotangent: Floats | None) -> tuple[float, Floats]:
        """By the parameters, then by each experiment's initial state."""
        size, free = self.setup.initial.size, np.flatnonzero(self.setup.params.flat.free)
        cost, rows = self._spread(point, Columns(range(size), free.tolist()))
        values = (rows[:, -1] if cotangent is None else cotangent.ravel()) @ rows[:, :-1]
        parameters = np.zeros(len(point.parameters))
        parameters[free] = values[: len(free)]
        return cost, np.concatenate([parameters, values[len(free) :]])

    def factor(self, point: Point, columns: Columns, cotangent: Floats | None) -> Factor:
        cost, rows = self.jacobian(point, columns)
        if cotangent is not None:
            rows[:, -1] = cotangent.ravel()
        return cost, *_reduced(self._by_experiment(rows), len(columns.states))

    def coloured_factor(self, point: Point, columns: Columns, noise: NoiseModel) -> Factor:
        return self.coloured_from_rows(point, columns, noise)

    def coloured_from_rows(self, point: Point, columns: Columns, noise: NoiseModel) -> Factor:
        """Several kinds of noise at one point share its Jacobian."""
        if not (self._kept and self._kept[0] == (point.key, columns)):
            self._kept = (point.key, columns), *self.jacobian(point, columns)
        _, cost, rows = self._kept
        if not np.isfinite(rows).all():
            self._kept = None
        if noise.levels is not None:
            rows = rows * noise.levels.reshape(-1, 1)
        polynomials = np.vstack([np.ones(self.setup.outputs), -noise.coefficients.T])
        root = noise.root[noise.root.any(axis=1)]

        def filtered(part: Floats) -> Floats:
            if noise.coefficients.size:
                size = len(part) + len(polynomials) + noise.tail
                response = np.fft.rfft(polynomials, size, axis=0)[:, :, None]
                part = np.fft.irfft(np.fft.rfft(part, size, axis=0) / response, size, 0)
            return root @ part

        return cost, *_reduced(list(map(filtered, self._by_experiment(rows))), len(columns.states))

    def products(
        self, point: Point, columns: Columns, sizes: list[int], directions: Floats, with_grams: bool
    ) -> tuple[float, Floats, Floats]:
        cost, rows = self._spread(point, columns)
        matrix = rows[:, :-1]
        images = np.vstack([directions @ matrix.T, rows[:, -1]]) @ matrix
        edges = np.cumsum(sizes + [len(columns.states)] * len(self.setup.experiments))
        blocks = np.split(matrix, edges[:-1], axis=1) if with_grams else []
        return cost, images, np.concatenate([[], *((a.T @ a).ravel() for a in blocks)])

    def subproblems(self, point: Point, given: Subproblems) -> tuple[Floats, Floats]:
        """One Gauss-Newton step on each, which has the same fixed points as solving it."""
        chosen = [index for _, _, block in given.blocks for index in block]
        rows, outputs = self.jacobian(point, Columns([], chosen))[1], self.setup.outputs
        steps, hessians, at, square = np.empty(len(chosen)), [], 0, 0
        for first, end, block in given.blocks:
            size, own = len(block), slice(at, at := at + len(block))
            if given.grams is None:
                mine = rows[first * outputs : end * outputs, own]
                hessian = mine.T @ mine + np.eye(size)
            else:
                hessian = given.grams[square : (square := square + size**2)].reshape(size, size)
            steps[own] = -np.linalg.lstsq(hessian, given.gradient[own], rcond=None)[0]
            hessians.append(hessian.ravel())
        here = point.parameters[chosen]
        return np.clip(steps, given.lower - here, given.upper - here), np.concatenate(hessians)

    def _compared(self, outputs: Floats, states: Floats) -> tuple[float, Floats]:
        cost, residuals = self.setup.compared(outputs)
        return cost if np.isfinite(states).all() else np.nan, residuals

    def _by_experiment(self, rows: Floats) -> list[Floats]:
        return self.setup.split(rows.reshape(self.setup.samples, self.setup.outputs, -1))

    def _spread(self, point: Point, columns: Columns) -> tuple[float, Floats]:
        cost, rows = self.jacobian(point, columns)
        wanted = np.ones((len(self.setup.experiments), len(columns.states)), dtype=bool)
        return cost, spread(rows, [n * self.setup.outputs for n in self.setup.lengths], wanted)


def spread(rows: Floats, heights: Sequence[int], wanted: Flags) -> Floats:
    """Turns the columns [own states, parameters, r] into [parameters, all wanted states, r]."""
    own = wanted.shape[1]
    if len(wanted) == 1:
        return np.concatenate(
            [rows[:, own:-1], rows[:, :own].compress(wanted[0], 1), rows[:, -1:]], 1
        )
    count = rows.shape[1] - own - 1
    result = np.zeros((len(rows), count + np.count_nonzero(wanted) + 1))
    result[:, :count], result[:, -1] = rows[:, own:-1], rows[:, -1]
    row, column = 0, count
    for height, flags in zip(heights, wanted, strict=True) if own else ():
        block = rows[row : row + height, :own][:, flags]
        result[row : row + height, column : column + block.shape[1]] = block
        row, column = row + height, column + block.shape[1]
    return result


def _reduced(experiments: list[Floats], own: int) -> tuple[Floats, Floats]:
    tables = [part.reshape(-1, part.shape[-1]) for part in experiments]
    tables = list(map(_triangle, tables)) if own else tables
    shared = _triangle(np.vstack([table[own:, own:] for table in tables]))
    return np.vstack([table[:own] for table in tables]), shared


def _triangle(rows: Floats) -> Floats:
    """The square R of a QR decomposition, however few the rows."""
    square = np.vstack([rows[rows.any(axis=1)], np.zeros((rows.shape[1], rows.shape[1]))])
    return np.asarray(np.linalg.qr(square, mode="r"))
