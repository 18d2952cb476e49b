"""Refits the chosen model on all the data, and turns it into a Result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nlident._faces import face_on
from nlident._types import Floats
from nlident.analysis.causes import has_feedback
from nlident.analysis.free_runs import (
    DO_NOT_RELY,
    FreeRuns,
    Simulator,
    usual_warmup,
    worse_than_mean,
)
from nlident.errors import ConvergenceWarning, FitWarning, counted
from nlident.experiments import Experiment, regular_interval
from nlident.labels import Labels
from nlident.objectives.criteria.least_squares import deviance_of
from nlident.objectives.unknowns import Unknowns
from nlident.result import Result
from nlident.result.report import Scores, Summary, scores_of
from nlident.result.result import Concluded, Findings, information_criteria
from nlident.statespace.equations import Equations
from nlident.statespace.fitted import FittedStateSpace
from nlident.statespace.matrices import Matrices, independent_unknowns, poles
from nlident.statespace.problem import Problem
from nlident.statespace.search import allowance
from nlident.statespace.training import (
    EXHAUSTED,
    INTERRUPTED,
    Training,
    refitted,
    sizes_of,
    uses_gradients,
    work_of_step,
)

_REFIT_WORK = 2.0
_FEWEST_REFIT_STEPS, _MOST_REFIT_STEPS = 3, 15
_MOST_POLES = 16


class Final(NamedTuple):
    matrices: Matrices
    first_states: Floats
    steps: int


def finalised(problem: Problem, training: Training, experiments: list[Experiment]) -> Final:
    """`experiments` are the problem's training data, with any that it held out from them.

    The refit is undone if it spoils the runs that a user would make, which begin with a warm-up.
    """
    whole, best = problem.on(experiments), training.best.matrices
    is_own_split = experiments is not problem.training
    is_new = is_own_split or training.samples < problem.samples
    if is_new and training.history and training.ending != INTERRUPTED:
        steps = int(_REFIT_WORK * allowance(problem) / work_of_step(whole, best))
        steps = min(max(steps, _FEWEST_REFIT_STEPS), _MOST_REFIT_STEPS)
        final = Final(*refitted(whole, training, steps))
        runs = problem.held_out
        if is_own_split:
            runs = FreeRuns(experiments, usual_warmup(experiments), runs.units)
        if problem.error(final.matrices, runs) <= runs.margin * problem.error(best, runs):
            return final
    return as_it_is(whole, best)


def as_it_is(problem: Problem, matrices: Matrices) -> Final:
    states, model = problem.warmed_states(matrices), problem.model(matrices)
    if not problem.options.predicts:
        states = model.fitted_states(problem.training, states)
    return Final(*problem.whitened(matrices, states), 0)


def fitted_model(problem: Problem, matrices: Matrices, states: Floats | None = None) -> Equations:
    first, model = problem.training[0], problem.model(matrices)
    states = problem.warmed_states(matrices) if states is None else states
    dt, t0, labels = regular_interval(first), float(first.t[0]), Labels.of(problem.training)
    return replace(model.starting_from(states), dt=dt, t0=t0, labels=labels)


def conclude(
    problem: Problem,
    training: Training,
    final: Final,
    experiments: list[Experiment],
    notes: Sequence[str] = (),
) -> Concluded:
    model, predicts = (
        fitted_model(problem.on(experiments), final.matrices, final.first_states),
        "K" in final.matrices,
    )
    runs, is_own_split = FreeRuns(experiments, 0), experiments is not problem.training
    outputs = runs.run(model)
    scores = [Scores("free run", runs.fits(outputs))]
    warnings = _warnings(training, model, scores[0], experiments)
    if predicts:
        pairs = zip(experiments, final.first_states, strict=True)
        outputs = [model.run(each, state, predicts=True)[0] for each, state in pairs]
        scores.insert(0, Scores("one step ahead", runs.fits(outputs)))
    if is_own_split:
        scores.append(held_out_scores(problem, problem.model(training.best.matrices)))
    else:
        scores.append(scores_of("validation", problem.held_out, problem.held_out.run(model)))
        warnings += problem.held_out.warnings(scores[-1].outputs)
    unknowns = Unknowns(model.params, model.initial.param)
    count = independent_unknowns(final.matrices) + final.first_states.size
    deviance = deviance_of(runs.squares(outputs), runs.counts)
    aic, bic = information_criteria(deviance, count, int(runs.counts.sum()))
    errors = np.zeros(len(unknowns.values))
    errors[unknowns.free] = np.nan
    facts = [counted(int(runs.counts.sum()), "measurement")]
    facts += [counted(len(experiments), "experiment")] * (len(experiments) > 1)
    notes = [*_description(final.matrices, problem), *notes]
    is_by_gradients = uses_gradients(problem, sizes_of(problem, final.matrices))
    result = Result(
        params=unknowns.by_name(unknowns.values),
        stderr=unknowns.by_name(errors),
        names=[unknowns.labels[index] for index in unknowns.free],
        covariance=None,
        undetermined=[],
        cost=runs.cost(outputs),
        aic=aic,
        bic=bic,
        success=not any(isinstance(warning, ConvergenceWarning) for warning in warnings),
        message=training.ending or "stopped at its limit of work; max_iterations allows more",
        iterations=len(training.history) + final.steps,
        warnings=[str(warning) for warning in warnings],
        model=face_on(FittedStateSpace, model),
        method="quasi-newton" if is_by_gradients else "gauss-newton",
        _inner=Findings(
            summary=Summary([], [], facts, "", notes, training.history, scores),
            estimates=unknowns.values[unknowns.free],
            spread=None,
            experiments=experiments,
        ),
    )
    return result, warnings


def held_out_scores(problem: Problem, model: Simulator) -> Scores:
    """Of the model as it was before it saw those data."""
    scores = scores_of("held out", problem.held_out, problem.held_out.run(model))
    return scores._replace(note=f"{scores.note}, before any refit")


def _warnings(
    training: Training, model: Equations, own: Scores, experiments: list[Experiment]
) -> list[FitWarning]:
    warnings: list[FitWarning] = []
    if training.ending and training.ending in (EXHAUSTED, INTERRUPTED):
        warnings.append(ConvergenceWarning(f"the fit has not converged: {training.ending}"))
    predicts, where = "K" in model.params, "its own training input"
    cure = "The model is for predictions only" if predicts else DO_NOT_RELY
    poor = worse_than_mean(own.outputs, experiments, where, cure)
    if not poor:
        runs = FreeRuns(experiments, usual_warmup(experiments))
        warmed = scores_of("", runs, runs.run(model))
        poor = worse_than_mean(warmed.outputs, experiments, f"{where}, {warmed.note},", cure)
    return warnings + poor + ([] if predicts else feedback_warnings(experiments))


def feedback_warnings(experiments: list[Experiment]) -> list[FitWarning]:
    message = (
        "the inputs follow past outputs, as under feedback, and a model that is fitted to free "
        'runs may then describe the controller; try a StateSpace with focus="prediction"'
    )
    return [FitWarning(message)] * has_feedback(experiments, clearly=True)


def _description(matrices: Matrices, problem: Problem) -> list[str]:
    order, hidden, found = len(matrices["A"]), len(matrices.get("bias", ())), poles(matrices)
    kind = f"with {counted(hidden, 'tanh unit')}" if hidden else "and linear"
    direct = "" if problem.options.feedthrough else " It has no feedthrough."
    upper = [pole for pole in found.tolist() if pole.imag >= 0]
    listed = ", ".join(
        f"{p.real:.4g}" + f" +/- {p.imag:.4g}j" * bool(p.imag) for p in upper[:_MOST_POLES]
    )
    listed += ", ..." * (len(upper) > _MOST_POLES)
    verdict = "stable" if abs(found[0]) < 1 else "not stable"
    place = " at the mean state and input" * bool(hidden)
    return [
        f"The model is of order {order} {kind}.{direct}",
        f"Its poles{place} are {listed}. The largest has the modulus {abs(found[0]):.6g}, so it "
        f"is {verdict}{' there' * bool(hidden)}.",
    ]
