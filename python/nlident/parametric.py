"""Fits a model with given equations: puts together its data's source, an objective and a solver."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlident._types import Floats
from nlident.analysis.profile import Refit
from nlident.cluster.replicas import Replicas
from nlident.cluster.split import Split, has_remote
from nlident.cluster.workers import workers_of
from nlident.conclusion import Course, conclude, params_by_name
from nlident.data import shaped_like
from nlident.errors import DataError, FitWarning, ModelError, attach_result, counted
from nlident.global_search import SEARCHES, SearchedFit
from nlident.models import tasks
from nlident.models.budget import Budget
from nlident.models.decomposition import Decomposition, found_blocks, named_blocks
from nlident.models.definitions import StaticModel
from nlident.models.estimation import estimate
from nlident.models.external import ExternalModel
from nlident.models.model import Model
from nlident.models.objective import Objective
from nlident.models.part import Backend, Part, Source
from nlident.models.shooting import Shooting
from nlident.models.step_control import Verdict
from nlident.monitor import Monitor
from nlident.result import Result
from nlident.settings import Settings
from nlident.solvers.chain import ChainNewton
from nlident.solvers.compensation import Compensation
from nlident.solvers.coordination import coordinate
from nlident.solvers.curvature import Curvature
from nlident.solvers.gauss_newton import MOST_FACTORED, GaussNewton
from nlident.solvers.problem import NotFiniteError, Outcome, OutOfEvaluationsError
from nlident.solvers.quasi_newton import QuasiNewton
from nlident.solvers.trust_region import Limits, minimise

LOCAL_METHODS = {"gauss-newton": 1_000, "quasi-newton": 5_000, "compensation": 5_000}  # iterations
_MOST_FOR_AUTOMATIC_GAUSS_NEWTON = 200  # unknowns
_TRIAL_ITERATIONS = 30  # in which compensation converges if the blocks are really apart

Concluded = tuple[Result, list[FitWarning]]


def fit_parameters(model: Model, data: Any, method: str, settings: Settings) -> Concluded:
    fit = _Fit(model, data, method, settings)
    try:
        with contextlib.closing(fit.monitor):
            outcome, verdict = estimate(fit.problem, fit.solver, settings.criterion)
        if fit.monitor.stopped:
            outcome = outcome._replace(success=False, message="stopped by the callback")
        return fit.concluded(outcome, verdict)
    except OutOfEvaluationsError:
        if fit.monitor.best is None:
            raise ValueError(f"max_evals={settings.max_evals} is too few to begin with") from None
        return fit.cut_short(fit.monitor.best, f"reached max_evals={settings.max_evals:,}")
    except BaseException as error:
        if fit.monitor.best is not None:
            attach_result(
                error, fit.cut_short(fit.monitor.best, f"stopped by {type(error).__name__}")[0]
            )
        raise


class _Fit:
    """`whole` is the objective that the user means, and `problem` the one that is minimised."""

    solver: Callable[[Floats], Outcome]

    def __init__(self, model: Model, data: Any, method: str, settings: Settings) -> None:
        self._model, self._settings, self._is_searched = model, settings, method in SEARCHES
        self._local = _local_method(model, data, method, settings)
        self._method = method if self._is_searched else self._local
        self._is_on_trial = method == "auto" and self._local == "compensation"
        backend = settings.backend._replace(
            purpose="gradient" if self._local == "quasi-newton" else "sensitivity"
        )
        self._part = (
            None if has_remote(data) else Part(model, data, backend, Budget(settings.max_evals))
        )
        self._replicas: Replicas | None = None
        priors = settings.criterion.priors
        self.problem = self._whole = whole = Objective(self._source(data, backend), priors)
        if not whole._observations:
            raise DataError(
                "there is nothing to fit to: every value of y is missing or has weight 0"
            )
        self._curvature = self._curvature_maker()
        self._facts: list[str] = []
        self._searched: SearchedFit | None = None
        self._diverged = 0
        self.solver = self._tried if self._is_on_trial else functools.partial(self._descend, whole)
        if settings.shooting:
            assert self._part is not None
            length = None if settings.shooting is True else settings.shooting
            self.problem = shooting = Shooting(whole, self._part, length, priors)
            self.solver = functools.partial(shooting.descend, descent=self._descend)
            self._facts.append(counted(len(shooting._source.lengths), "segment"))
        by_name = functools.partial(params_by_name, self.problem)
        self.monitor = Monitor(by_name, settings.callback, settings.progress, self._is_searched)
        if self._is_searched:
            self.solver = self._searched = SearchedFit(
                whole, method, settings.search, self.monitor, self._descents
            )

    def _source(self, data: Any, backend: Backend) -> Source:
        """An executor shares out the points or starts if it can, or else the data."""
        model, settings = self._model, self._settings
        if settings.executor is None:
            if self._part is None:
                raise DataError(
                    "futures and delayed data need a dask.distributed.Client as executor"
                )
            return self._part
        workers, budget = workers_of(settings.executor), Budget(settings.max_evals)
        if self._part is None or not (self._is_searched or isinstance(model, ExternalModel)):
            return Split(model, data, backend, budget, workers, settings.criterion.noise)
        self._replicas = Replicas(model, data, backend, workers)
        if isinstance(model, ExternalModel):
            return Part(model._with(_elsewhere=self._replicas.outputs), data, backend, budget)
        return self._part

    def _curvature_maker(self) -> Callable[[Any], Curvature]:
        if self._settings.shooting:
            return ChainNewton
        if self._local != "compensation":
            return GaussNewton if self._local == "gauss-newton" else QuasiNewton
        return functools.partial(_compensation, self._settings.compensation.blocks)

    def _limits(self, iterations: int | None = None, tolerance: float | None = None) -> Limits:
        most = self._settings.max_iterations
        most = LOCAL_METHODS[self._local] if most is None else most
        left = min(
            iterations or most, most if self._is_searched else most - self.monitor.iterations
        )
        return Limits(
            0 if self.monitor.stopped else left, max(tolerance or 0.0, self._settings.tolerance)
        )

    def _descend(
        self,
        problem: Objective,
        start: Floats,
        tolerance: float | None = None,
        iterations: int | None = None,
    ) -> Outcome:
        limits, (blocks, rule, relaxation) = (
            self._limits(iterations, tolerance),
            self._settings.compensation,
        )
        if self._settings.max_evals:  # it may run out before the first step
            self.monitor.remember(start, problem.value(start))
        if rule:
            return coordinate(
                problem, _decomposed(blocks, problem), rule, relaxation, start, limits, self.monitor
            )
        outcome = minimise(self._curvature(problem), start, limits, self.monitor)
        self._diverged += outcome.diverged
        return outcome

    def _tried(self, start: Floats) -> Outcome:
        """The graph cannot tell how far terms overlap, so compensation gets a short trial."""
        if self._local == "compensation":
            outcome = self._descend(self._whole, start, None, _TRIAL_ITERATIONS)
            if outcome.success or not self._limits().iterations:
                return outcome
            self._method = self._local = (
                "gauss-newton" if len(start) <= MOST_FACTORED else "quasi-newton"
            )
            self._curvature, start = self._curvature_maker(), outcome.theta
        return self._descend(self._whole, start)

    def _descents(self, starts: list[Floats], iterations: int | None) -> list[Outcome]:
        """From each start at which the model is finite."""
        budget, monitor, outcomes, dearest = self._whole._setup.budget, self.monitor, [], 0
        if self._replicas and budget.most is None:
            descend = functools.partial(_descent, self._curvature, self._limits(iterations))
            for outcome in self._replicas.descents(
                self._whole, self._settings.criterion.priors, descend, starts
            ):
                if outcome is not None:
                    outcomes.append(outcome)
                    self._diverged += outcome.diverged
                    monitor(outcome.theta, outcome.cost, outcome.iterations)
            return outcomes
        for start in starts:
            if outcomes and (monitor.stopped or budget.left < 3 * dearest):
                break
            before = budget.spent
            with contextlib.suppress(NotFiniteError):
                outcomes.append(self._descend(self._whole, start, None, iterations))
            dearest = max(dearest, budget.spent - before)
        return outcomes

    def cut_short(self, best: tuple[Floats, float], reason: str) -> Concluded:
        theta = self.problem.of_whole(best[0]) if isinstance(self.problem, Shooting) else best[0]
        return self._concluded(self._whole, Outcome(theta, best[1], False, reason, 0, 0), None)

    def concluded(self, outcome: Outcome, verdict: Verdict) -> Concluded:
        problem, whole, part = self.problem, self._whole, self._part
        kept: dict[str, Any] = {}
        if (
            part
        ):  # without the kernels' copies of the data, the workers, or what is left of max_evals
            again = copy.copy(problem)
            again._source = copy.copy(problem._source if isinstance(problem, Shooting) else part)
            again._setup = again._source.setup
            kept["_refit"] = Refit(again, self._curvature, outcome.theta)
        if part and isinstance(problem, Shooting):
            whole, theta = problem.joined(outcome.theta, part), problem.of_whole(outcome.theta)
            outcome = outcome._replace(theta=theta, cost=whole.value(theta))
            outputs = part.setup.split(whole._map(tasks.outputs, theta)[0])
            kept["_outputs"] = list(map(shaped_like, part.setup.experiments, outputs))
        result, warnings = self._concluded(whole, outcome, verdict)
        return dataclasses.replace(
            result, _data=part.setup.experiments if part else None, **kept
        ), warnings

    def _concluded(
        self, objective: Objective, outcome: Outcome, verdict: Verdict | None
    ) -> Concluded:
        searched = self._searched if verdict else None
        course = Course(
            self._method,
            self._settings.criterion,
            outcome._replace(iterations=self.monitor.iterations, diverged=self._diverged),
            verdict,
            self.monitor.history,
            self._facts + (searched.facts if searched else []),
            searched.optima if searched else (),
        )
        return conclude(self._model, objective, course)


def _decomposed(blocks: Any, problem: Objective) -> Decomposition:
    return Decomposition(
        problem, found_blocks(problem) if blocks is None else named_blocks(problem, blocks)
    )


def _compensation(blocks: Any, problem: Objective) -> Curvature:
    return Compensation(problem, _decomposed(blocks, problem))


def _descent(
    curvature: Callable[[Objective], Curvature], limits: Limits, problem: Objective, start: Floats
) -> Outcome | None:
    with contextlib.suppress(NotFiniteError):
        return minimise(curvature(problem), start, limits)
    return None


def _local_method(model: Model, data: Any, method: str, settings: Settings) -> str:
    states = model._initial.rows(max(len(data), 1) if isinstance(data, Sequence) else 1)
    unknowns = np.count_nonzero(model.params._flat.free) + np.count_nonzero(
        ~states.fixed & (states.lower < states.upper)
    )
    if not unknowns:
        raise ModelError("there is nothing to estimate: every parameter and initial state is fixed")
    if method in ("auto", *SEARCHES) and not settings.shooting:
        if unknowns <= _MOST_FOR_AUTOMATIC_GAUSS_NEWTON:
            return "gauss-newton"
        is_formula = isinstance(model, StaticModel) and method == "auto"
        return "compensation" if is_formula else "quasi-newton"
    if method in ("auto", "gauss-newton") and unknowns > MOST_FACTORED:
        raise ModelError(
            f"Gauss-Newton takes up to {MOST_FACTORED:,} unknowns, not {unknowns:,}; "
            'use method="quasi-newton" or "compensation"'
        )
    return "gauss-newton" if method == "auto" else method
