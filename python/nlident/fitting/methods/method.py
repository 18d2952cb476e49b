"""What a fit asks of its method."""

from typing import ClassVar

from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.fitting.run import Descent, Request, Run
from nlident.objectives.objective import Objective
from nlident.solvers.problem import Outcome


class Method:
    """One object serves one fit. As it stands, it runs `descent` from the start."""

    name: str  # for the report
    descent: Descent  # which profiles use as well
    takes: ClassVar[tuple[str, ...]] = ()  # those options of `fit` that not every method has
    purpose: Purpose = "sensitivity"  # the derivatives that it mostly needs
    has_many_starts = False  # if so, an executor shares out those, and not the data

    def __init__(self, request: Request) -> None:
        self.facts: list[str] = []  # for the report's heading
        self.optima: list[Outcome] = []

    @classmethod
    def chosen_for(cls, request: Request) -> "Method":
        """May refuse the request, or pass it to another method."""
        return cls(request)

    def problem(self, whole: Objective) -> Objective:
        """What is minimised, given the objective that the user means."""
        return whole

    def solve(self, run: Run, start: Floats) -> Outcome:
        """Is called again, from its own solution, each time that the tuning is revised."""
        return run.descend(self.descent, run.problem, start)

    def go_on_from(self, run: Run, better: Floats) -> Outcome:
        """Finishes from a point that is better than its own solution."""
        return self.solve(run, better)
