"""The trust region on the whole problem, with either kind of curvature."""

import functools
from typing import cast

import numpy as np

from nlident._types import Floats
from nlident.cluster.split import Remote
from nlident.compiler.packing import work
from nlident.errors import ModelError, counted
from nlident.fitting.methods.method import Method
from nlident.fitting.run import Descent, Request, Run
from nlident.models.external import External
from nlident.objectives.by_experiment import chain_of
from nlident.objectives.objective import Objective
from nlident.objectives.shooting import Shooting
from nlident.solvers.chain import ChainNewton
from nlident.solvers.gauss_newton import MOST_FACTORED, GaussNewton
from nlident.solvers.problem import Outcome
from nlident.solvers.quasi_newton import QuasiNewton
from nlident.solvers.work import Sizes

_MANY_SAMPLES = 1_000_000
FEW_UNKNOWNS = 200  # for which Gauss-Newton is always taken
_WORTH_OF_A_JACOBIAN = 50  # quasi-Newton steps that gain about as much as one of Gauss-Newton


class GaussNewtonMethod(Method):
    name = "gauss-newton"
    descent = Descent(GaussNewton, 1_000)
    takes = ("shooting",)

    @classmethod
    def chosen_for(cls, request: Request) -> Method:
        if has_many_of_their_own(request):
            return _ByExperiment(request)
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


class _ByExperiment(GaussNewtonMethod):
    descent = Descent(
        lambda problem: ChainNewton(problem, functools.partial(chain_of, problem)),
        1_000,
    )


def has_many_of_their_own(request: Request) -> bool:
    """Whether most unknowns belong to single experiments, which can be eliminated one by one."""
    shared = int(np.count_nonzero(request.model.params.flat.free))
    is_many = request.unknowns - shared > FEW_UNKNOWNS >= shared and bool(request.model.params.own)
    return is_many and not request.settings.shooting


class _MultipleShooting(GaussNewtonMethod):
    descent = Descent(lambda problem: ChainNewton(problem, cast(Shooting, problem).chain), 1_000)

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
    if has_many_of_their_own(request):
        return GaussNewtonMethod
    if not FEW_UNKNOWNS < request.unknowns <= MOST_FACTORED:
        return GaussNewtonMethod if request.unknowns <= FEW_UNKNOWNS else QuasiNewtonMethod
    if isinstance(request.model, External):  # its gradient takes the whole Jacobian anyway
        return GaussNewtonMethod
    sizes = _sizes(request)
    pays = sizes.gauss_newton_step <= _WORTH_OF_A_JACOBIAN * sizes.quasi_newton_step
    return GaussNewtonMethod if pays else QuasiNewtonMethod


def _sizes(request: Request) -> Sizes:
    """Data that are on a cluster are taken to be long, and code that is not traced to be lean."""
    model, data, _ = request
    states, parameters = model.initial.size, int(np.count_nonzero(model.params.flat.free))
    samples, outputs, operations = _MANY_SAMPLES, 1, 2 * parameters
    if not isinstance(data, Remote):
        setup = model.setup(data)
        samples, outputs = setup.samples, setup.outputs
        if system := setup.system:
            operations = work(system.graph, [*system.step, *system.output])
    return Sizes(samples, outputs, states, parameters + states, request.unknowns, operations)
