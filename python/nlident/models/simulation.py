"""A free run of a model, from its own initial state or from one fitted to the first samples."""

from dataclasses import replace

import numpy as np

from nlident._types import Flags, Floats
from nlident.errors import (
    ConvergenceWarning,
    DataError,
    DivergenceWarning,
    FitWarning,
    IdentifiabilityWarning,
    warn,
)
from nlident.evaluation import step_control, tasks
from nlident.evaluation.definition import Definition
from nlident.evaluation.part import Backend, Part, Tuning
from nlident.evaluation.setup import Point
from nlident.experiments import Experiment, columns, shaped_like, weights_of
from nlident.objectives.criteria.least_squares import Criterion
from nlident.objectives.estimation import estimate
from nlident.objectives.objective import Objective
from nlident.parameters import Param, held_as_in, rearranged
from nlident.solvers.curvature import column_norms
from nlident.solvers.gauss_newton import GaussNewton
from nlident.solvers.subproblem import significant_triplets
from nlident.solvers.trust_region import Limits, minimise


def free_runs(
    model: Definition, experiments: list[Experiment], warmup: int, backend: Backend
) -> list[Floats]:
    for doubt in model.doubts(model.setup(experiments)):  # checked with their measurements
        warn(doubt)
    if warmup and model.initial.size:
        model = _warmed_up(model, experiments, warmup, backend._replace(purpose="sensitivity"))
        experiments = [each.changed(before={}) for each in experiments]
    states = own_initial_states(model, len(experiments))
    # Nothing past this line is shown a measurement.
    blind = Part(model, [each.with_y(None) for each in experiments], backend)
    point = Point(model.params.flat.values, states)
    verdict = step_control.for_simulation(blind, Tuning.first(model.stepping), point)
    if verdict.warning:
        warn(verdict.warning)
    [outputs] = blind.map(tasks.outputs, verdict.tuning, point)
    if not np.isfinite(outputs).all():
        needed = np.vstack([_needed(model.matched(each), outputs.shape[1]) for each in experiments])
        [failure] = blind.map(tasks.first_failure, verdict.tuning, point, needed)
        if failure:
            warn(DivergenceWarning(f"the simulation did not stay finite: {failure}"))
    runs = map(model.labels.as_given, experiments, blind.setup.split(outputs))
    return list(map(shaped_like, experiments, runs))


def _needed(data: Experiment, outputs: int) -> Flags:
    """The outputs that are measured, or all if none is."""
    weights = weights_of(data)
    if weights is None or not weights.any():
        return np.ones((len(data), outputs), dtype=bool)
    return columns(weights) > 0


def own_initial_states(model: Definition, experiments: int) -> Floats:
    known = model.all_states
    states: Floats = known.rows(experiments).value
    if not known.is_for(experiments):
        what, cure = "initial states", "Pass warmup=, or choose with model.replace(x0=...)"
        if model.initial.is_for(experiments):
            what, cure = "values of parameters", "Choose with model.replace(params=...)"
        count = len(known.param.value)
        warn(
            FitWarning(
                f"the model has {what} for {count} experiments, and the first is used. {cure}"
            )
        )
    return states


def _warmed_up(
    model: Definition, experiments: list[Experiment], warmup: int, backend: Backend
) -> Definition:
    """With a known initial state for each experiment."""
    given, size, count = model.initial.param, model.initial.size, len(experiments)
    own_rows = len(given.value) == count
    guesses = rearranged(
        model.all_states.param, lambda rows: rows if len(rows) == count else rows[[0] * count]
    )
    guesses_at_start = model.first_states(experiments, guesses.value)[:, :size]
    states = []
    for index, data in enumerate(experiments):
        row = slice(index, index + 1) if own_rows else slice(1)
        lower, upper = given.lower[row], given.upper[row]
        is_known = lower == upper
        bounds = np.where(is_known, -np.inf, lower), np.where(is_known, np.inf, upper)
        first = Param(np.clip(guesses_at_start[[index]], *bounds), *bounds, log=given.log[row])
        own = replace(model.with_x0(first), params=held_as_in(model.params, index, count))
        data = data.changed(before={})
        head = Objective(Part(own, [first_samples(data, warmup)], backend))
        state, rank = _fit_state(head)
        states.append(head.unknowns.natural(state))
        if rank < len(state):
            # A state that the output never shows does no harm, so it is the later samples that say.
            later = data[: 20 * (warmup + len(state))]
            whole = Objective(
                Part(own, [later.with_y(np.zeros((len(later), head.setup.outputs)))], backend)
            )
            whole.tuning = head.tuning
            if _rank(whole.factor(state)) > rank:
                message = f"warmup={warmup} is too short to determine the initial state"
                warn(IdentifiabilityWarning(message))
    return model.with_x0(np.array(states))


def first_samples(data: Experiment, warmup: int) -> Experiment:
    if warmup > len(data):
        raise DataError(f"warmup is {warmup:,}, but the experiment has {len(data):,} samples")
    head = data[:warmup]
    if head.y is None or np.isnan(head.y).all():
        raise DataError(f"warmup={warmup} needs a measured y among the first {warmup} samples")
    return head


def _fit_state(objective: Objective) -> tuple[Floats, int]:
    """The state, and in how many directions the measurements determine it."""
    outcome, _ = estimate(
        objective, lambda start: minimise(GaussNewton(objective), start, Limits()), Criterion()
    )
    if not outcome.success:
        warn(
            ConvergenceWarning(f"the warm-up did not settle on an initial state: {outcome.message}")
        )
    return outcome.theta, _rank(objective.factor(outcome.theta))


def _rank(factor: Floats) -> int:
    norms = column_norms(factor)
    if not np.isfinite(norms).all():
        return 0
    return len(significant_triplets(factor[:, :-1] / np.where(norms, norms, 1.0))[1])
