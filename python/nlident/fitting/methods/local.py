"""The trust region on the whole problem, with either kind of curvature."""

import functools
from typing import cast

from nlident._types import Floats
from nlident.errors import ModelError, counted
from nlident.fitting.methods.method import Method
from nlident.fitting.run import Descent, Request, Run
from nlident.objectives.objective import Objective
from nlident.objectives.shooting import Shooting
from nlident.solvers.chain import ChainNewton
from nlident.solvers.gauss_newton import MOST_FACTORED, GaussNewton
from nlident.solvers.problem import Outcome
from nlident.solvers.quasi_newton import QuasiNewton

_MOST_FOR_AUTOMATIC_GAUSS_NEWTON = 200  # unknowns


class GaussNewtonMethod(Method):
    name = "gauss-newton"
    descent = Descent(GaussNewton, 1_000)
    takes = ("shooting",)

    @classmethod
    def chosen_for(cls, request: Request) -> Method:
        if request.unknowns > MOST_FACTORED:
            raise ModelError(
                f"Gauss-Newton takes up to {MOST_FACTORED:,} unknowns, not {request.unknowns:,}; "
                'use method="quasi-newton" or "compensation"'
            )
        return (_MultipleShooting if request.settings.shooting else cls)(request)


class QuasiNewtonMethod(Method):
    name = "quasi-newton"
    descent = Descent(QuasiNewton, 5_000)
    purpose = "gradient"


class _MultipleShooting(GaussNewtonMethod):
    descent = Descent(lambda problem: ChainNewton(cast(Shooting, problem)), 1_000)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._settings = request.settings

    def problem(self, whole: Objective) -> Objective:
        length = None if self._settings.shooting is True else self._settings.shooting
        shooting = Shooting(whole, length, self._settings.criterion.priors)
        self.facts.append(counted(len(shooting.source.lengths), "segment"))
        return shooting

    def solve(self, run: Run, start: Floats) -> Outcome:
        assert isinstance(run.problem, Shooting)
        return run.problem.descend(start, functools.partial(run.descend, self.descent))


def cheaper_local_method(request: Request) -> type[Method]:
    is_small = request.unknowns <= _MOST_FOR_AUTOMATIC_GAUSS_NEWTON
    return GaussNewtonMethod if is_small else QuasiNewtonMethod
