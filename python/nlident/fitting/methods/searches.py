"""Fits that begin with a search: orthogonal tables, foraging, or many random starts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlident._faces import inner_of
from nlident._types import Floats, Indices
from nlident.errors import ModelError
from nlident.evaluation.budget import Budget
from nlident.fitting.methods.local import cheaper_local_method
from nlident.fitting.methods.method import Method
from nlident.fitting.methods.optima import distinct
from nlident.fitting.run import Request, Run
from nlident.objectives.objective import Objective
from nlident.parameters import spans_decades
from nlident.solvers.problem import NotFiniteError, Outcome, OutOfEvaluationsError
from nlident.solvers.search_space import Space, search_space, stream_of
from nlident.solvers.searches import (
    Compiled,
    Foraging,
    OrthogonalSearch,
    Search,
    check_options,
    options_of,
)

_STARTS = 30
_RUNS = 16
_RUN_EVALS = 100  # for each variable that is searched, and two more
_FIRST_ITERATIONS = 20
_FINISHED = 3
_SWARM_RTOL = 1e-5  # enough to rank points, which the trust region then polishes


class _SearchMethod(Method):
    has_many_starts = True

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        local, settings = cheaper_local_method(request), request.settings.search
        self.descent, self.purpose = local.descent, local.purpose
        self._seed, self._starts = stream_of(settings.seed), settings.starts
        self._options = dict(settings.options or {})
        self._evaluations = 0
        check_options(self._options, self._known_options() - {"seed", "max_evals"})

    def _known_options(self) -> set[str]:
        return {"log_scale"}

    def _options_for(self, problem: Objective, varied: Indices) -> dict[str, Any]:
        """An unknown that is a logarithm already is searched as it is."""
        is_log, given = problem.logarithmic[varied], self._options.get("log_scale", "auto")
        if isinstance(given, str) and given == "auto":
            given = spans_decades(problem.lower, problem.upper)[varied]
        if np.asarray(given).dtype == bool and np.shape(given) in ((), is_log.shape):
            given = given & ~is_log
        return self._options | {"log_scale": given}

    def _found_by(
        self, search: Search, run: Run, start: Floats, varied: Indices, rtol: float = 0.0
    ) -> list[tuple[Floats, float]]:
        """The best point and cost of each of the search's runs, best first."""

        def finds() -> list[tuple[Floats, float]]:
            return [(_with(start, varied, x), cost) for x, cost in search.kernel.finds()]

        def observe() -> bool:
            return bool(found := finds()) and run.monitor(*found[0])

        try:
            control = run.problem.tuning.control
            rough = run.problem.retuned(control=control._replace(rtol=max(control.rtol, rtol)))
            function = rough.batch(start, varied)
            search.run(function, observe, 1 if run.monitor.has_callback else 50)
        finally:
            run.monitor.remember(*(finds() or [(start, np.inf)])[0])
        if isinstance(function, Compiled):  # the engine has not seen these
            run.problem.setup.budget.spend(search.kernel.evaluations)
        self._evaluations += search.kernel.evaluations
        self.facts = [f"{self._evaluations:,} search evaluations"]
        if not finds():
            raise _nowhere_finite(run.problem, search.kernel.evaluations)
        return finds()


class OrthogonalMethod(_SearchMethod):
    name = "orthogonal"
    takes = ("search",)

    def solve(self, run: Run, start: Floats) -> Outcome:
        problem, size = run.problem, len(start)
        if not np.isfinite(problem.upper - problem.lower).all() and problem.value(start) == np.inf:
            raise NotFiniteError
        bounds, budget = np.column_stack([problem.lower, problem.upper]), problem.setup.budget
        most = _allowance(budget, 1000 * size, lambda left: left - 2 * size - 8)  # for the errors
        options = self._options_for(problem, np.arange(size))
        search = inner_of(
            OrthogonalSearch(start, bounds, seed=self._seed, max_evals=most, **options)
        )
        theta, cost = self._found_by(search, run, start, np.arange(size))[0]
        success, message = search.status()
        if budget.most and not success and search.kernel.evaluations == most:
            message = f"reached max_evals={budget.most:,} before converging"
        return Outcome(theta, cost, success, message, run.monitor.iterations, 0)

    def _known_options(self) -> set[str]:
        return options_of(OrthogonalSearch)


class Multistart(_SearchMethod):
    """It searches the first time. Once the tuning is revised, it resumes from its optima."""

    name = "multistart"
    takes = ("starts", "search")

    def solve(self, run: Run, start: Floats) -> Outcome:
        self.optima = (self.optima and self._resumed(run)) or self._searched(run, start)
        return self.optima[0]

    def go_on_from(self, run: Run, better: Floats) -> Outcome:
        self.optima = distinct(run.problem, self._descents(run, [better], None) + self.optima)
        return self.optima[0]

    def _searched(self, run: Run, start: Floats) -> list[Outcome]:
        """Unknowns without finite bounds keep their start until the trust region takes over."""
        problem = run.problem
        varied = np.flatnonzero(np.isfinite(problem.upper - problem.lower))
        if not len(varied):
            raise ModelError(
                f'method="{self.name}" searches between bounds, and no parameter has both; '
                "give them as Param(lower=..., upper=...)"
            )
        bounds = np.column_stack([problem.lower, problem.upper])[varied]
        space = search_space(start[varied], bounds, self._options_for(problem, varied)["log_scale"])
        random = np.random.default_rng(self._seed)
        optima = self._explored(run, start, varied, space, random)
        if unbounded := len(start) - len(varied):
            self.facts.append(f"{unbounded} without bounds not searched")
        return optima

    def _explored(
        self, run: Run, start: Floats, varied: Indices, space: Space, random: "np.random.Generator"
    ) -> list[Outcome]:
        others = space.sample((self._starts or _STARTS) - 1, random)
        starts = [start, *(_with(start, varied, x) for x in others)]
        return distinct(run.problem, self._descents(run, starts, None))

    def _resumed(self, run: Run) -> list[Outcome]:
        """Empty if none of the optima is finite under the new tuning."""
        # Those that come close to the best might overtake it under the new tuning.
        limit = self.optima[0].cost + run.problem.squares(self.optima[0].cost) / 2
        close = [each.theta for each in self.optima if each.cost <= limit]
        others = [
            each._replace(cost=run.problem.value(each.theta), factor=None)
            for each in self.optima[len(close) :]
        ]
        run.monitor.best = None  # the cost has changed its meaning
        finite = [each for each in others if each.cost < np.inf]
        return distinct(run.problem, run.descents(self.descent, close, None) + finite)

    def _descents(self, run: Run, starts: list[Floats], iterations: int | None) -> list[Outcome]:
        outcomes = run.descents(self.descent, starts, iterations)
        if not outcomes:
            raise _nowhere_finite(run.problem, len(starts))
        return outcomes


class ForagingMethod(Multistart):
    name = "foraging"

    def _explored(
        self, run: Run, start: Floats, varied: Indices, space: Space, random: "np.random.Generator"
    ) -> list[Outcome]:
        """A few steps from each swarm's best show which are worth finishing."""
        problem, runs = run.problem, self._starts or _RUNS
        usual = runs * _RUN_EVALS * (len(varied) + 2)
        most = _allowance(problem.setup.budget, usual, lambda left: left // 2)
        options: dict[str, Any] = {"tolerance": 1e-3, "run_evals": max(most // runs, 200)}
        options |= self._options_for(problem, varied)
        bounds = np.column_stack([space.lower, space.upper])
        search = Foraging(bounds, start[varied], seed=self._seed, max_evals=most, **options)
        found = self._found_by(inner_of(search), run, start, varied, _SWARM_RTOL)[: 2 * runs]
        early = distinct(problem, self._descents(run, [x for x, _ in found], _FIRST_ITERATIONS))
        finished = self._descents(run, [each.theta for each in early[:_FINISHED]], None)
        return distinct(problem, finished + [each for each in early[_FINISHED:] if each.success])

    def _known_options(self) -> set[str]:
        return options_of(Foraging)


def _allowance(budget: Budget, usual: int, share: Callable[[int], int]) -> int:
    """The evaluations for a search, which leaves some of `max_evals` for what follows it."""
    if budget.left < 1:
        raise OutOfEvaluationsError
    return usual if budget.most is None else max(share(budget.left), 1)


def _nowhere_finite(problem: Objective, count: int) -> ModelError:
    cause = problem.explain_failure(problem.start)
    return ModelError(
        f"the cost is not finite at any of {count:,} points within the bounds; {cause}"
    )


def _with(theta: Floats, varied: Indices, x: Floats) -> Floats:
    result = theta.copy()
    result[varied] = x
    return result
