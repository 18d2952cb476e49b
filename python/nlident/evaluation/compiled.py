"""The engine of a model that is machine code."""

from collections.abc import Sequence

import numpy as np

from nlident import _core
from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.evaluation.engine import Columns, Engine, Factor, NoiseModel, Subproblems
from nlident.evaluation.setup import Point, Setup, Struct
from nlident.solvers.searches import Compiled

_Arrays = tuple[Floats, Floats | None, Floats | None]
_SPARE_MESH_STEPS = 200_000
_MESH_STEPS = 64  # for each sample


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
        problem, model = self._for(self._purpose)
        return problem.cost(model, point)

    def residuals(self, point: Point) -> tuple[float, Floats]:
        problem, model = self._for(self._purpose)
        return problem.residuals(model, point)

    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]:
        problem, model = self._for(self._purpose)
        return problem.simulate(model, point, states)

    def gradient(self, point: Point, cotangent: Floats | None) -> tuple[float, Floats]:
        problem, model = self._for("gradient")
        return problem.gradient(model, point, cotangent)

    def factor(self, point: Point, columns: Columns, cotangent: Floats | None) -> Factor:
        problem, model = self._for("sensitivity")
        return problem.factor(model, point, *columns, cotangent)

    def coloured_factor(self, point: Point, columns: Columns, noise: NoiseModel) -> Factor:
        problem, model = self._for("sensitivity")
        return problem.coloured_factor(model, point, *columns, noise)

    def jacobian(self, point: Point, columns: Columns) -> tuple[float, Floats]:
        problem, model = self._for("sensitivity")
        return problem.jacobian(model, point, *columns)

    def products(
        self, point: Point, columns: Columns, sizes: list[int], directions: Floats, with_grams: bool
    ) -> tuple[float, Floats, Floats]:
        problem, model = self._for("sensitivity")
        return _core.products(problem, model, point, *columns, sizes, directions, with_grams)

    def subproblems(self, point: Point, given: Subproblems) -> tuple[Floats, Floats]:
        model = self._for("sensitivity")[1]
        if missing := [each[:2] for each in given.blocks if each[:2] not in self._sample_sets]:
            arrays = self._arrays()
            self._sample_sets |= {rows: self._sample_set(model, arrays, *rows) for rows in missing}
        blocks = [(*self._sample_sets[first, end], chosen) for first, end, chosen in given.blocks]
        return _core.solve_blocks(model, point, blocks, *given[1:], self._threads)

    def differentiate_carefully(self) -> bool:
        changed, self._careful = not self._careful, True
        self._structs = {}
        return changed

    def mesh(self, point: Point, tolerance: float) -> list[Floats] | None:
        model, meshes = self._struct(self._purpose).address, []
        for data, state in zip(self.setup.experiments, point.initial_states, strict=True):
            most = _SPARE_MESH_STEPS + _MESH_STEPS * len(data)
            drive = self.setup.compiled.drive(data)
            mesh = _core.choose_mesh(model, point.parameters, state, drive, tolerance, most)
            if mesh is None:
                return None
            meshes.append(mesh)
        return meshes

    def batch(self, point: Point, varied: Sequence[int]) -> Compiled:
        struct, loss = self.setup.compiled.struct("value", True, False), self.setup.loss_for_kernel
        values = np.append(point.parameters, point.initial_states)
        function = _core.model_cost(
            struct.address, self._arrays(), values, varied, point.substeps, loss, self._threads
        )
        return Compiled(function, struct)

    def _arrays(self) -> list[_Arrays]:
        drive, widened = self.setup.compiled.drive, self.setup.widened
        return [
            (drive(data), widened(data.y, np.nan), widened(data.weights, 0.0))
            for data in self.setup.experiments
        ]

    def _sample_set(
        self, model: int, arrays: list[_Arrays], first: int, end: int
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

    def _struct(self, purpose: Purpose) -> Struct:
        if purpose not in self._structs:
            side_by_side = self.setup.samples >= 2 * max(self.setup.lengths)
            self._structs[purpose] = self.setup.compiled.struct(
                purpose, side_by_side, self._careful
            )
        return self._structs[purpose]

    def _for(self, purpose: Purpose) -> tuple[_core.Problem, int]:
        self.setup.budget.spend()
        struct = self._struct(purpose)
        if struct.lanes not in self._problems:
            self._problems[struct.lanes] = _core.Problem(
                struct.address, self._arrays(), self.setup.loss_for_kernel, self._threads
            )
        return self._problems[struct.lanes], struct.address
