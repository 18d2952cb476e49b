"""Objective compensation: blocks of unknowns, each improved on its own samples."""

import functools
from collections.abc import Sequence

from nlident._types import Floats
from nlident.fitting.methods.method import Method
from nlident.fitting.run import Descent, Request, Run
from nlident.objectives.decomposition import Decomposition, found_blocks, named_blocks
from nlident.objectives.objective import Objective
from nlident.solvers.compensation import Compensation
from nlident.solvers.coordination import coordinate
from nlident.solvers.curvature import Curvature
from nlident.solvers.problem import Outcome

_Blocks = Sequence[Sequence[str]] | None


class CompensationMethod(Method):
    name = "compensation"
    takes = ("blocks", "rule")

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        blocks = request.settings.compensation.blocks
        self.descent = Descent(functools.partial(_curvature, blocks), 5_000)

    def solve(self, run: Run, start: Floats) -> Outcome:
        blocks, rule, relaxation = run.settings.compensation
        if not rule:
            return super().solve(run, start)
        problem, limits = run.problem, run.limits(self.descent)
        run.note_start(problem, start)
        parts = _decomposed(blocks, problem)
        return coordinate(problem, parts, rule, relaxation, start, limits, run.monitor)


def _decomposed(blocks: _Blocks, problem: Objective) -> Decomposition:
    found = found_blocks(problem) if blocks is None else named_blocks(problem, blocks)
    return Decomposition(problem, found)


def _curvature(blocks: _Blocks, problem: Objective) -> Curvature:
    return Compensation(problem, _decomposed(blocks, problem))
