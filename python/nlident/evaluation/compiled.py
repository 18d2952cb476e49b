"""The engine of a model that is machine code."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from nlident import _core
from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.evaluation.engine import Columns, Engine, Factor, NoiseModel, Subproblems
from nlident.evaluation.setup import Point, Setup, Struct
from nlident.solvers.searches import Compiled

Arrays = tuple[Floats, Floats | None, Floats | None]
Found = TypeVar("Found")
Kernel = Callable[[_core.Problem, int, Point], Found]  # of a model's address

_LONG = 5_000  # samples; the kernels cut such a record into stretches at every vector width


class CompiledEngine(Engine):
    """Values come from the code compiled for the main `purpose`, so that nothing else is."""

    def __init__(self, setup: Setup, purpose: Purpose, threads: int) -> None:
        super().__init__(setup)
        self._purpose = purpose
        self._threads = threads
        self._careful = False
        self._structs: dict[Purpose, Struct] = {}
        self._problems: dict[int, _core.Problem] = {}  # by lanes
        self._sample_sets: dict[tuple[int, int], tuple[_core.Problem | None, int]] = {}

    def cost(self, point: Point) -> float:
        return self.run(self._purpose, point, _core.Problem.cost)

    def residuals(self, point: Point) -> tuple[float, Floats]:
        return self.run(self._purpose, point, _core.Problem.residuals)

    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]:
        return self.run(self._purpose, point, lambda on, *at: on.simulate(*at, states))

    def gradient(self, point: Point, cotangent: Floats | None) -> tuple[float, Floats]:
        return self.run("gradient", point, lambda on, *at: on.gradient(*at, cotangent))

    def factor(self, point: Point, columns: Columns, cotangent: Floats | None) -> Factor:
        return self.run("sensitivity", point, lambda on, *at: on.factor(*at, *columns, cotangent))

    def coloured_factor(self, point: Point, columns: Columns, noise: NoiseModel) -> Factor:
        return self.run(
            "sensitivity", point, lambda on, *at: on.coloured_factor(*at, *columns, noise)
        )

    def jacobian(self, point: Point, columns: Columns) -> tuple[float, Floats]:
        return self.run("sensitivity", point, lambda on, *at: on.jacobian(*at, *columns))

    def products(
        self, point: Point, columns: Columns, sizes: list[int], directions: Floats, with_grams: bool
    ) -> tuple[float, Floats, Floats]:

        def kernel(on: _core.Problem, model: int, at: Point) -> tuple[float, Floats, Floats]:
            return _core.products(on, model, at, *columns, sizes, directions, with_grams)

        return self.run("sensitivity", point, kernel)

    def run(self, purpose: Purpose, point: Point, kernel: Kernel[Found]) -> Found:
        self.setup.budget.spend()
        struct = self._struct(purpose, point)
        return kernel(self._problem(struct), struct.address, point)

    def subproblems(self, point: Point, given: Subproblems) -> tuple[Floats, Floats]:
        self.setup.budget.spend()
        return self._subproblems(self._struct("sensitivity", point).address, point, given)

    def _subproblems(self, model: int, point: Point, given: Subproblems) -> tuple[Floats, Floats]:
        if missing := [each[:2] for each in given.blocks if each[:2] not in self._sample_sets]:
            arrays = self._arrays()
            self._sample_sets |= {rows: self._sample_set(model, arrays, *rows) for rows in missing}
        blocks = [(*self._sample_sets[first, end], chosen) for first, end, chosen in given.blocks]
        return _core.solve_blocks(model, point, blocks, *given[1:], self._threads)

    def differentiate_carefully(self) -> bool:
        changed, self._careful = not self._careful, True
        self._structs = {}
        return changed

    def batch(self, point: Point, varied: Sequence[int]) -> Compiled:
        return self._batch(self.setup.compiled.struct("value", True, False), point, varied)

    def _batch(self, struct: Struct, point: Point, varied: Sequence[int]) -> Compiled:
        loss = self.setup.loss_for_kernel
        values = np.append(point.parameters, point.initial_states)
        function = _core.model_cost(
            struct.address, self._arrays(), values, varied, point.substeps, loss, self._threads
        )
        return Compiled(function, struct)

    def _arrays(self) -> list[Arrays]:
        drive, widened = self.setup.compiled.drive, self.setup.widened
        return [
            (drive(data), widened(data.y, np.nan), widened(data.weights, 0.0))
            for data in self.setup.experiments
        ]

    def _sample_set(
        self, model: int, arrays: list[Arrays], first: int, end: int
    ) -> tuple[_core.Problem | None, int]:
        """Some rows as a problem of their own, and the experiment in which they begin."""
        if first == end:
            return None, 0
        edges = np.cumsum([0, *self.setup.lengths])
        touched = range(int(edges.searchsorted(first, "right")) - 1, int(edges.searchsorted(end)))
        pieces = []
        for index in touched:
            rows = slice(max(first - edges[index], 0), end - edges[index])
            drive, y, weights = arrays[index]
            pieces.append(
                (
                    drive[rows],
                    y if y is None else y[rows],
                    weights if weights is None else weights[rows],
                )
            )
        return _core.Problem(model, pieces, self.setup.loss_for_kernel, 1), touched[0]

    def _struct(self, purpose: Purpose, point: Point) -> Struct:
        if purpose not in self._structs:
            setup, longest = self.setup, max(self.setup.lengths)
            # On a long record lanes pay, unless the system has many states and never forgets.
            has_stretches = longest > _LONG and setup.initial.size < 2 * _core.vector_width()
            side_by_side = setup.samples >= 2 * longest or has_stretches
            self._structs[purpose] = setup.compiled.struct(purpose, side_by_side, self._careful)
        return self._structs[purpose]

    def _problem(self, struct: Struct) -> _core.Problem:
        if struct.lanes not in self._problems:
            self._problems[struct.lanes] = _core.Problem(
                struct.address, self._arrays(), self.setup.loss_for_kernel, self._threads
            )
        return self._problems[struct.lanes]
