"""Watches a descent's error on validation data, and goes back if that was clearly lower."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from nlident._faces import inner_of
from nlident._types import Floats
from nlident.analysis.free_runs import FreeRuns, Simulator, usual_warmup, validation_runs
from nlident.cluster.split import Remote
from nlident.data import require_alike
from nlident.evaluation.definition import Definition
from nlident.experiments import Experiment, dropped_as_missing, measured_outputs
from nlident.labels import Labels
from nlident.models.model import with_values
from nlident.objectives.objective import Objective
from nlident.result.report import scores_of
from nlident.result.result import Concluded
from nlident.solvers.problem import Outcome

_PATIENCE = 30  # steps, or as many as it took to reach the best


class Validation(NamedTuple):
    runs: FreeRuns
    model_with: Callable[[dict[str, Any]], Simulator]  # these parameters


def validation_for(
    model: Definition, data: list[Experiment] | Remote, held_out: list[Experiment]
) -> Validation:
    """A known initial state serves for runs that begin when the training data do."""
    training, initial = None if isinstance(data, Remote) else data, model.initial
    if training:  # which settles the order of the columns, as it will for the fitted model
        training = model.setup(training).experiments
        model = replace(model, labels=model.labels.updated(training))
    held_out = model.setup(held_out).experiments
    require_alike((training or [])[:1] + held_out)
    first = training[0].t[0] if training else 0.0
    is_known = initial.param.fixed.all() and initial.is_for(len(held_out))
    warmup = 0
    if initial.size and not (is_known and all(each.t[0] == first for each in held_out)):
        warmup = max(usual_warmup(held_out), min(initial.size, min(map(len, held_out)) // 2))
    runs = validation_runs(held_out, warmup, training)
    return Validation(runs, lambda params: with_values(model, params))


def matched_validation(training: list[Experiment], given: list[Experiment]) -> list[Experiment]:
    """For a black box: checked against the training data, with the columns in their order."""
    validation = [dropped_as_missing(Labels.of(training).matched(each)) for each in given]
    require_alike(training + validation)
    measured_outputs(training[:1] + validation)
    return validation


class EarlyStopping:
    """A difference within the validation error's own scatter is no reason to leave an optimum."""

    def __init__(self, problem: Objective, validation: Validation) -> None:
        self._problem, self._validation = problem, validation
        self._latest: tuple[bytes, float] = b"", math.inf
        self._best: tuple[Floats, float] | None = None
        self._steps = self._best_step = self._worse = 0
        self.has_stopped = False

    def __call__(self, theta: Floats) -> bool:
        if theta.tobytes() != self._latest[0]:  # else the step was rejected
            self._steps += 1
            error = self._error(theta)
            if error < (self._best[1] if self._best else math.inf):
                self._best, self._best_step = (theta.copy(), error), self._steps
            self._worse = self._worse + 1 if self._is_clearly_worse(error) else 0
            self.has_stopped |= self._worse >= max(_PATIENCE, self._best_step)
        return self.has_stopped

    def revised(self, outcome: Outcome) -> Outcome:
        if not (self._best and self._is_clearly_worse(self._error(outcome.theta))):
            return outcome
        theta = self._best[0]
        return outcome._replace(
            theta=theta,
            cost=self._problem.value(theta),
            success=True,
            message="stopped early, where the validation error was least; this is no optimum",
            factor=None,
        )

    def _error(self, theta: Floats) -> float:
        if theta.tobytes() != self._latest[0]:
            runs, model_with = self._validation
            outputs = runs.run(model_with(self._problem.params_at(theta)))
            self._latest = theta.tobytes(), runs.error(outputs)
        return self._latest[1]

    def _is_clearly_worse(self, error: float) -> bool:
        return self._best is not None and error > self._validation.runs.margin * self._best[1]


def with_validation_score(concluded: Concluded, runs: FreeRuns) -> Concluded:
    result, warnings = concluded
    findings, scores = (
        inner_of(result),
        scores_of("validation", runs, runs.run(inner_of(result.model))),
    )
    summary = findings.summary._replace(scores=[*findings.summary.scores, scores])
    warnings = warnings + runs.warnings(scores.outputs)
    texts = list(map(str, warnings))
    return replace(result, warnings=texts, _inner=replace(findings, summary=summary)), warnings
