"""Chooses a local method by the model's form and what an iteration costs."""

from nlident._types import Floats
from nlident.fitting.methods.compensation import CompensationMethod
from nlident.fitting.methods.local import (
    FEW_UNKNOWNS,
    GaussNewtonMethod,
    QuasiNewtonMethod,
    cheaper_local_method,
)
from nlident.fitting.methods.method import Method
from nlident.fitting.run import Request, Run
from nlident.models.equations import Static
from nlident.solvers.gauss_newton import MOST_FACTORED
from nlident.solvers.problem import Outcome

_TRIAL_ITERATIONS = 30  # in which compensation converges if the blocks are really apart


class Automatic(Method):
    takes = ("shooting",)

    @classmethod
    def chosen_for(cls, request: Request) -> Method:
        if request.settings.shooting:
            return GaussNewtonMethod.chosen_for(request)
        if isinstance(request.model, Static) and request.unknowns > FEW_UNKNOWNS:
            return _CompensationOnTrial(request)
        return cheaper_local_method(request).chosen_for(request)


class _CompensationOnTrial(CompensationMethod):
    """The graph cannot tell how far terms overlap, so compensation gets a short trial."""

    def solve(self, run: Run, start: Floats) -> Outcome:
        if self.name == CompensationMethod.name:
            outcome = run.descend(self.descent, run.problem, start, None, _TRIAL_ITERATIONS)
            if outcome.success or not run.limits(self.descent).iterations:
                return outcome
            other = GaussNewtonMethod if len(start) <= MOST_FACTORED else QuasiNewtonMethod
            self.name, self.descent, start = other.name, other.descent, outcome.theta
        return run.descend(self.descent, run.problem, start)
