"""A free run of a model, from its own initial state or from one fitted to the first samples."""

from dataclasses import replace

import numpy as np

from nlident._checks import whole_number
from nlident._types import Floats
from nlident.data import Data, shaped_like
from nlident.errors import (
    ConvergenceWarning,
    DataError,
    DivergenceWarning,
    FitWarning,
    IdentifiabilityWarning,
    warn,
)
from nlident.models import step_control
from nlident.models.engine import CompiledEngine, first_failure
from nlident.models.estimation import estimate
from nlident.models.initial_state import InitialState
from nlident.models.objective import Objective
from nlident.models.setup import Point, Setup
from nlident.parameters import Param
from nlident.solvers.curvature import column_norms
from nlident.solvers.gauss_newton import GaussNewton
from nlident.solvers.subproblem import significant_triplets
from nlident.solvers.trust_region import Limits, minimise


def simulate(setup: Setup, warmup: int, threads: int | None) -> list[Floats]:
    if whole_number(warmup, "warmup", 0) and setup.initial.size:
        states = _warmed_up(setup, warmup, threads)
    else:
        states = own_initial_states(setup)
    # Nothing past this line is shown a measurement.
    blind = replace(setup, experiments=[data._with_y(None) for data in setup.experiments])
    engine = CompiledEngine(blind, "value", threads)
    point = Point(setup.params._flat.values, states, setup.stepping.substeps)
    verdict = step_control.for_simulation(blind, engine, point)
    if verdict.warning:
        warn(verdict.warning)
    if not np.isfinite(verdict.outputs).all():
        point = point._replace(substeps=verdict.substeps)
        failure = first_failure(setup, engine, point, measured_only=False)
        warn(DivergenceWarning(f"the simulation did not stay finite: {failure}"))
    return shaped_as_measured(setup, verdict.outputs)


def own_initial_states(setup: Setup) -> Floats:
    states: Floats = setup.initial_rows.value
    if not setup.initial.is_for(len(setup.experiments)):
        warn(
            FitWarning(
                f"the model has initial states for {len(setup.initial.param.value)} experiments, "
                "and the first is used. Pass warmup=, or choose with model.replace(x0=...)"
            )
        )
    return states


def shaped_as_measured(setup: Setup, outputs: Floats) -> list[Floats]:
    return list(map(shaped_like, setup.experiments, setup.split(outputs)))


def _warmed_up(setup: Setup, warmup: int, threads: int | None) -> Floats:
    given = setup.initial.param
    own_rows = len(given.value) == len(setup.experiments)
    held = setup.params._updated({n: Param(p.value, fixed=True) for n, p in setup.params.items()})
    states = []
    for index, data in enumerate(setup.experiments):
        row = slice(index, index + 1) if own_rows else slice(1)
        lower, upper = given.lower[row], given.upper[row]
        is_known = lower == upper
        bounds = np.where(is_known, -np.inf, lower), np.where(is_known, np.inf, upper)
        free = InitialState(Param(given.value[row], *bounds))
        own = replace(setup, params=held, initial=free)
        head = _objective(own, _head(data, warmup), threads)
        state, rank = _fit_state(head)
        states.append(state)
        if rank < len(state):
            # A state that the output never shows does no harm, so it is the later samples that say.
            later = data[: 20 * (warmup + len(state))]
            whole = _objective(own, later._with_y(np.zeros((len(later), setup.outputs))), threads)
            whole._substeps = head._substeps
            if _rank(whole._factor(state)) > rank:
                warn(
                    IdentifiabilityWarning(
                        f"warmup={warmup} is too short to determine the initial state"
                    )
                )
    return np.array(states)


def _head(data: Data, warmup: int) -> Data:
    if warmup > len(data):
        raise DataError(f"warmup is {warmup:,}, but the experiment has {len(data):,} samples")
    head = data[:warmup]
    if head.y is None or np.isnan(head.y).all():
        raise DataError(f"warmup={warmup} needs a measured y among the first {warmup} samples")
    return head


def _objective(setup: Setup, data: Data, threads: int | None) -> Objective:
    setup = replace(setup, experiments=[data])
    return Objective(setup, CompiledEngine(setup, "sensitivity", threads))


def _fit_state(objective: Objective) -> tuple[Floats, int]:
    """The state, and in how many directions the measurements determine it."""
    outcome, _ = estimate(
        objective, lambda start: minimise(GaussNewton(objective), start, Limits())
    )
    if not outcome.success:
        warn(
            ConvergenceWarning(f"the warm-up did not settle on an initial state: {outcome.message}")
        )
    return outcome.theta, _rank(objective._factor(outcome.theta))


def _rank(factor: Floats) -> int:
    norms = column_norms(factor)
    if not np.isfinite(norms).all():
        return 0
    return len(significant_triplets(factor[:, :-1] / np.where(norms, norms, 1.0))[1])
