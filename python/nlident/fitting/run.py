"""What a fitting method works with: the objective, and descents that keep to the options."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.cluster.replicas import Replicas
from nlident.cluster.split import Remote
from nlident.evaluation.definition import Definition
from nlident.experiments import Experiment
from nlident.fitting.monitor import Monitor
from nlident.fitting.options import Settings
from nlident.objectives.objective import Objective
from nlident.solvers.curvature import Curvature
from nlident.solvers.problem import NotFiniteError, Outcome
from nlident.solvers.trust_region import Limits, minimise

CurvatureOf = Callable[[Objective], Curvature]


class Request(NamedTuple):
    """All that is known when a method is chosen."""

    model: Definition
    data: list[Experiment] | Remote
    settings: Settings

    @property
    def unknowns(self) -> int:
        states = self.model.all_states.rows(len(self.data))
        is_free = ~states.fixed & (states.lower < states.upper)
        return int(np.count_nonzero(self.model.params.flat.free) + np.count_nonzero(is_free))


class Descent(NamedTuple):
    """A way of running the trust region."""

    curvature: CurvatureOf
    most_iterations: int  # unless the user says otherwise


class Run:
    def __init__(
        self, problem: Objective, settings: Settings, replicas: Replicas | None, many_starts: bool
    ) -> None:
        self.problem, self.settings = problem, settings
        self.monitor = Monitor(problem.params_at, settings.callback, settings.progress, many_starts)
        self.diverged = 0  # trial steps
        self.notes: list[str] = []  # for the report
        self.could_filter = False  # as in conclusion.Account
        self.bad_start = ""  # a warning, if the start is to blame for the fit
        self._earlier_iterations = 0  # from starts that were given up
        self._replicas, self._many_starts = replicas, many_starts

    def limits(
        self, descent: Descent, tolerance: float | None = None, iterations: int | None = None
    ) -> Limits:
        """Each of many starts has all the iterations. One start has what is left of them."""
        most = self.settings.max_iterations
        most = descent.most_iterations if most is None else most
        left = (
            most if self._many_starts else most - self.monitor.iterations + self._earlier_iterations
        )
        return Limits(
            0 if self.monitor.stopped else min(iterations or most, left),
            max(tolerance or 0.0, self.settings.tolerance),
        )

    def start_anew(self) -> None:
        """Gives another start all the iterations, unless the user has limited their total."""
        if self.settings.max_iterations is None:
            self._earlier_iterations = self.monitor.iterations

    def note_start(self, problem: Objective, start: Floats) -> None:
        if self.settings.max_evals:  # it may run out before the first step
            self.monitor.remember(start, problem.value(start))

    def descend(
        self,
        descent: Descent,
        problem: Objective,
        start: Floats,
        tolerance: float | None = None,
        iterations: int | None = None,
    ) -> Outcome:
        limits = self.limits(descent, tolerance, iterations)
        self.note_start(problem, start)
        outcome = minimise(descent.curvature(problem), start, limits, self.monitor)
        self.diverged += outcome.diverged
        return outcome

    def descents(
        self, descent: Descent, starts: list[Floats], iterations: int | None
    ) -> list[Outcome]:
        """From each start at which the model is finite."""
        budget, dearest = self.problem.setup.budget, 0
        if self._replicas and budget.most is None:
            return self._descents_elsewhere(self._replicas, descent, starts, iterations)
        outcomes: list[Outcome] = []
        for start in starts:
            if outcomes and (self.monitor.stopped or budget.left < 3 * dearest):
                break
            before = budget.spent
            with contextlib.suppress(NotFiniteError):
                outcomes.append(self.descend(descent, self.problem, start, None, iterations))
            dearest = max(dearest, budget.spent - before)
        return outcomes

    def _descents_elsewhere(
        self, replicas: Replicas, descent: Descent, starts: list[Floats], iterations: int | None
    ) -> list[Outcome]:
        limits = self.limits(descent, None, iterations)
        descend = functools.partial(_descent, descent.curvature, limits)
        found = replicas.descents(self.problem, self.settings.criterion.priors, descend, starts)
        outcomes = [outcome for outcome in found if outcome is not None]
        for outcome in outcomes:
            self.diverged += outcome.diverged
            self.monitor(outcome.theta, outcome.cost, outcome.iterations)
        return outcomes


def _descent(
    curvature: CurvatureOf, limits: Limits, problem: Objective, start: Floats
) -> Outcome | None:
    with contextlib.suppress(NotFiniteError):
        return minimise(curvature(problem), start, limits)
    return None
