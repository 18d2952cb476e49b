"""Every kind of black box in one form, in which they are compared and the winner is concluded."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from nlident._faces import face_on, inner_of
from nlident.analysis.free_runs import DO_NOT_RELY, FreeRuns, merit, usual_warmup, worse_than_mean
from nlident.errors import counted
from nlident.experiments import Experiment
from nlident.identifying import narx
from nlident.result import Candidate
from nlident.result.report import scores_of
from nlident.result.result import Concluded
from nlident.statespace import conclusion
from nlident.statespace.fitted import FittedStateSpace
from nlident.statespace.problem import Problem
from nlident.statespace.training import Training


class Contender(NamedTuple):
    name: str
    model: Any
    error: float  # of a held-out free run
    merit: float
    unknowns: int
    conclude: Callable[[list[Experiment]], Concluded]  # given all the data
    note: str = ""

    def as_candidate(self, is_chosen: bool) -> Candidate:
        shown = {
            name: getattr(self, name) for name in ("name", "error", "unknowns", "model", "note")
        }
        return Candidate(**shown, chosen=is_chosen)


def from_training(problem: Problem, training: Training) -> Contender:
    model, size = (
        conclusion.fitted_model(problem, training.best.matrices),
        f"order {training.order}",
    )
    name, error, rank = f"linear, {size}", training.best.error, training.merit
    if training.hidden:
        name = f"neural, {size}, {counted(training.hidden, 'unit')}"
    if problem.options.predicts:  # its errors so far were one step ahead
        name, held_out = f"linear with a noise model, {size}", problem.held_out
        own = FreeRuns(problem.training, usual_warmup(problem.training), held_out.units)
        error, own_error = (runs.error(runs.run(model)) for runs in (held_out, own))
        rank = merit(error, own_error)

    def conclude(experiments: list[Experiment]) -> Concluded:
        final = conclusion.finalised(problem, training, experiments)
        return conclusion.conclude(problem, training, final, experiments)

    face = face_on(FittedStateSpace, model)
    return Contender(name, face, error, rank, training.unknowns, conclude)


def from_narx(problem: Problem, found: narx.Narx) -> Contender:
    model, conclude = (
        found.result and found.result.model,
        functools.partial(_concluded, problem, found),
    )
    unknowns = len(model.params) if model else 0
    return Contender(found.name, model, found.error, found.merit, unknowns, conclude, found.problem)


def _concluded(problem: Problem, winner: narx.Narx, experiments: list[Experiment]) -> Concluded:
    """The fit's own warnings are left out: they are about options that `identify` has set."""
    assert winner.result is not None
    runs, result = problem.held_out, winner.result
    if experiments is problem.training:
        held_out = scores_of("validation", runs, runs.run(inner_of(result.model)))
        warnings = runs.warnings(held_out.outputs)
    else:
        held_out, warnings = conclusion.held_out_scores(problem, inner_of(result.model)), []
        result = narx.refitted(problem, winner, experiments)
    own_runs = FreeRuns(experiments, result.model.memory)
    own = scores_of("free run", own_runs, own_runs.run(inner_of(result.model)))
    warnings += worse_than_mean(own.outputs, experiments, "its own training input", DO_NOT_RELY)
    warnings += conclusion.feedback_warnings(experiments)
    summary = inner_of(result).summary._replace(scores=[own, held_out])
    findings = replace(inner_of(result), summary=summary, experiments=experiments)
    message = "refined on free-run errors" if winner.is_refined else result.message
    texts = list(map(str, warnings))
    return replace(result, success=True, message=message, warnings=texts, _inner=findings), warnings
