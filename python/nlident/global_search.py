"""Fits that begin with a search: orthogonal tables, foraging, or many random starts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlident._types import Floats, Indices
from nlident.errors import ModelError
from nlident.models import step_control
from nlident.models.objective import Objective
from nlident.monitor import Monitor
from nlident.settings import SearchSettings
from nlident.solvers.curvature import column_norms
from nlident.solvers.problem import NotFiniteError, Outcome, OutOfEvaluationsError
from nlident.solvers.search_space import Space, search_space, stream_of
from nlident.solvers.searches import Compiled, Foraging, OrthogonalSearch, check_options, options_of

SEARCHES = ("orthogonal", "foraging", "multistart")

_RUNS = 16
_RUN_EVALS = 100  # for each variable that is searched, and two more
_FIRST_ITERATIONS = 20
_FINISHED = 3
_STEP_SAMPLES = 12
_MOST_SEARCH_SUBSTEPS = 64

# Runs the trust region from some points, for at most so many iterations, or else to the end.
Descents = Callable[[list[Floats], int | None], list[Outcome]]


class SearchedFit:
    """Called with a start, it searches the first time. Once the steps are refined, it resumes."""

    def __init__(
        self,
        problem: Objective,
        method: str,
        settings: SearchSettings,
        monitor: Monitor,
        descend: Descents,
    ) -> None:
        self.optima: list[Outcome] = []
        self.facts: list[str] = []
        self._problem, self._method, self._settings = problem, method, settings
        self._monitor, self._descend = monitor, descend
        self._seed = stream_of(settings.seed)
        self._options = dict(settings.options or {})
        self._evaluations = 0
        if method == "multistart":
            check_options(self._options, {"log_scale"})
        else:
            known = options_of(Foraging if method == "foraging" else OrthogonalSearch)
            check_options(self._options, known - {"seed", "max_evals"})

    def __call__(self, start: Floats) -> Outcome:
        if self._method == "orthogonal":
            return self._orthogonal(start)
        if self.optima:
            # Those that come close to the best might overtake it with finer steps.
            close = [each.theta for each in self.optima if each.cost <= 2 * self.optima[0].cost]
            others = [
                o._replace(cost=self._problem.value(o.theta), factor=None)
                for o in self.optima[len(close) :]
            ]
            self._monitor.best = None  # the cost has changed its meaning
            self.optima = self._distinct(
                self._descents(close, None) + [o for o in others if o.cost < np.inf]
            )
        else:
            self.optima = self._polished(self._starts(start))
        return self.optima[0]

    def _orthogonal(self, start: Floats) -> Outcome:
        problem, size = self._problem, len(start)
        if not np.isfinite(problem.upper - problem.lower).all() and problem.value(start) == np.inf:
            raise NotFiniteError
        bounds = np.column_stack([problem.lower, problem.upper])
        most = self._allowance(1000 * size, lambda left: left - 2 * size - 8)  # for the errors
        search = OrthogonalSearch(start, bounds, seed=self._seed, max_evals=most, **self._options)
        theta, cost = self._run(search, start, np.arange(size))[0]
        success, message = search._status()
        if (
            (limit := problem._setup.budget.most)
            and not success
            and search._kernel.evaluations == most
        ):
            message = f"reached max_evals={limit:,} before converging"
        return Outcome(theta, cost, success, message, self._monitor.iterations, 0)

    def _allowance(self, usual: int, share: Callable[[int], int]) -> int:
        """The evaluations for a search, which leaves some of `max_evals` for what follows it."""
        budget = self._problem._setup.budget
        if budget.left < 1:
            raise OutOfEvaluationsError
        return usual if budget.most is None else max(share(budget.left), 1)

    def _run(self, search: Any, start: Floats, varied: Indices) -> list[tuple[Floats, float]]:
        def finds() -> list[tuple[Floats, float]]:
            return [(_with(start, varied, x), cost) for x, cost in search._kernel.finds()]

        def observe() -> bool:
            return bool(found := finds()) and self._monitor(*found[0])

        batches = 1 if self._monitor.has_callback else 50
        try:
            function = self._problem._batch(start, varied)
            search._run(function, observe, batches)
        finally:
            self._monitor.remember(*(finds() or [(start, np.inf)])[0])
        if isinstance(function, Compiled):  # the engine has not seen these
            self._problem._setup.budget.spend(search._kernel.evaluations)
        self._evaluations += search._kernel.evaluations
        self.facts = [f"{self._evaluations:,} search evaluations"]
        if not finds():
            raise self._nowhere_finite(search._kernel.evaluations)
        return finds()

    def _nowhere_finite(self, count: int) -> ModelError:
        cause = str(self._problem._explain_failure(self._problem.start))
        return ModelError(
            f"the cost is not finite at any of {count:,} points within the bounds; {cause}"
        )

    def _starts(self, start: Floats) -> list[Floats]:
        """Unknowns without finite bounds keep their start until the trust region takes over."""
        problem, settings = self._problem, self._settings
        varied = np.flatnonzero(np.isfinite(problem.upper - problem.lower))
        if not len(varied):
            raise ModelError(
                f'method="{self._method}" searches between bounds, and no parameter has both; '
                "give them as Param(lower=..., upper=...)"
            )
        bounds = np.column_stack([problem.lower, problem.upper])[varied]
        space = search_space(start[varied], bounds, self._options.get("log_scale", "auto"))
        random = np.random.default_rng(self._seed)
        self._choose_steps(space, start, varied, random)
        if self._method == "multistart":
            starts = [
                start,
                *(
                    _with(start, varied, x)
                    for x in space.sample((settings.starts or 30) - 1, random)
                ),
            ]
        else:
            runs = settings.starts or _RUNS
            most = self._allowance(runs * _RUN_EVALS * (len(varied) + 2), lambda left: left // 2)
            options = {"tolerance": 1e-3, "run_evals": max(most // runs, 200), **self._options}
            search = Foraging(bounds, start[varied], seed=self._seed, max_evals=most, **options)
            starts = [theta for theta, _ in self._run(search, start, varied)[: 2 * runs]]
        if unbounded := len(start) - len(varied):
            self.facts.append(f"{unbounded} without bounds not searched")
        return starts

    def _choose_steps(
        self, space: Space, start: Floats, varied: Indices, random: "np.random.Generator"
    ) -> None:
        """An ODE's steps have to do for all the bounds, not only for the start."""
        problem = self._problem
        if not problem._setup.stepping.automatic:
            return
        most = _MOST_SEARCH_SUBSTEPS
        problem._tuning = problem._tuning._replace(substeps=min(problem._tuning.substeps, most))
        for x in space.sample(0 if problem._tuning.anchor else _STEP_SAMPLES, random):
            theta = _with(start, varied, x)
            needed = step_control.for_start(
                problem._source, problem._tuning, problem._point(theta), most
            )
            if problem._retuned(substeps=needed.substeps).value(theta) < np.inf:
                problem._tuning = needed

    def _descents(self, starts: list[Floats], iterations: int | None) -> list[Outcome]:
        outcomes = self._descend(starts, iterations)
        if not outcomes:
            raise self._nowhere_finite(len(starts))
        return outcomes

    def _polished(self, starts: list[Floats]) -> list[Outcome]:
        """After foraging, a few steps from each start show which are worth finishing."""
        if self._method == "foraging":
            early = self._distinct(self._descents(starts, _FIRST_ITERATIONS))
            starts = [each.theta for each in early[:_FINISHED]]
            settled = [each for each in early[_FINISHED:] if each.success]
            return self._distinct(self._descents(starts, None) + settled)
        return self._distinct(self._descents(starts, None))

    def _distinct(self, outcomes: list[Outcome]) -> list[Outcome]:
        """Best first. Two are the same if the way between them is lost in the noise."""
        kept: list[Outcome] = []
        for outcome in sorted(outcomes, key=lambda each: each.cost):
            if not any(self._is_same(other, outcome) for other in kept):
                kept.append(outcome)
        return kept

    def _is_same(self, better: Outcome, other: Outcome) -> bool:
        problem = self._problem
        noise = 2 * better.cost / max(problem._observations - len(better.theta), 1)
        allowed = max(noise * (len(better.theta) + 4), (1e-7 * problem._signal_norm) ** 2)
        if other.cost - better.cost > allowed:
            return False
        factor = problem._factor(better.theta) if better.factor is None else better.factor
        if not np.isfinite(column_norms(factor)).all():
            return False
        if other.cost - better.cost <= 1e-9 * better.cost and not column_norms(factor).all():
            return True  # a plateau
        # The midpoint settles it where the optima lie along a curved valley.
        change = factor[:, :-1] @ (other.theta - better.theta)
        if change @ change <= allowed:
            return True
        return problem.value((better.theta + other.theta) / 2) - better.cost <= allowed


def _with(theta: Floats, varied: Indices, x: Floats) -> Floats:
    result = theta.copy()
    result[varied] = x
    return result
