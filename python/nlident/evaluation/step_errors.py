"""Measures a simulation's integration error, by comparing it with one that takes other steps."""

import math
from typing import NamedTuple

import numpy as np

from nlident import _core
from nlident._types import Floats
from nlident.evaluation.moments import Moments, pooled
from nlident.evaluation.part import Source, Tuned, Tuning
from nlident.evaluation.setup import Control, Point

LOOSER = 100  # the factor between the two tolerances
_FLOOR = 1e-4  # of a state's peak; below it, the integrator's tolerance is absolute
_ROUNDING = 1e-8  # of the largest peak; an error that is small beside this may be only rounding


class Errors(NamedTuple):
    relative: float  # to its variation, in the worst output; infinite if the simulation fails
    weighted: float  # the norm of the residuals' error
    of_cost: float
    is_finite: bool
    steps: Floats  # of the integrator: all, the stiff ones, and the switches


class _Run(NamedTuple):
    outputs: Floats
    states: Floats
    peaks: Floats | float
    steps: Floats


class _Difference(NamedTuple):
    outputs: Moments
    squares: Floats  # for each output
    of_states: float  # relative, in the worst
    weighted_squares: float
    of_cost: float
    has_failed: bool
    is_finite: bool
    steps: Floats


def errors_of(source: Source, tuning: Tuning, point: Point) -> Errors:
    """Equal steps are compared with twice as many, and the integrator's with rougher ones."""
    parts, order = source.map(_difference, tuning, point), source.setup.stepping.order
    # The difference as a multiple of the error. For the integrator it is a cautious guess.
    multiple = 1 - 0.5**order if tuning.substeps else LOOSER ** (0.75 if order > 1 else 0.45)
    with np.errstate(all="ignore"):
        variation = pooled([part.outputs for part in parts]).variation
        relative = float(np.max(np.sqrt(sum(part.squares for part in parts)) / variation))
    if math.isnan(relative) or any(part.has_failed for part in parts):
        relative = math.inf
    else:  # what is left of a state that is used up is all error, and of no account
        relative = min(relative, max(part.of_states for part in parts))
    return Errors(
        relative / multiple,
        math.sqrt(sum(part.weighted_squares for part in parts)) / multiple,
        abs(sum(part.of_cost for part in parts)) / multiple,
        all(part.is_finite for part in parts),
        np.sum([part.steps for part in parts], axis=0),
    )


def _run(on: Tuned, point: Point) -> _Run:
    if point.substeps:
        return _Run(on.outputs(point), np.empty(0), 0.0, np.zeros(3))
    outputs, states = on.engine.simulate(point, states=True)
    on.remember(point, outputs)
    if (found := on.engine.integration()) is None:
        return _Run(outputs, states[:0], 0.0, np.zeros(3))
    return _Run(outputs, states, found.peaks.max(axis=0), np.sum(found[2:5], axis=1))


def _difference(on: Tuned, point: Point) -> _Difference:
    shown, own = on.setup.outputs - on.setup.links, _run(on, point)
    if point.substeps:
        other = _run(on, point._replace(substeps=2 * point.substeps))
    else:
        other = _run(on.with_control(Control(LOOSER * on.setup.control.rtol)), point)
    with np.errstate(all="ignore"):
        weights = on.setup.weights_at(own.outputs)
        sums = _core.difference(own.outputs, other.outputs, on.setup.measured, weights)[:shown]
        *_, spread, _, weighted_squares, of_cost, undefined = sums.sum(axis=0).tolist()
        # An output may be undefined at some samples, such as log(x) where x starts at 0.
        has_failed = undefined > 0 and not math.isfinite(on.engine.cost(point))
        return _Difference(
            Moments._make(sums.T[:3]),
            sums[:, 3],
            _state_error(own, other),
            weighted_squares,
            of_cost,
            has_failed,
            not (math.isnan(spread) or has_failed),
            own.steps,
        )


def _state_error(own: _Run, other: _Run) -> float:
    if not (own.states.size and other.states.size):
        return math.inf
    floors = _FLOOR * own.peaks + _ROUNDING * np.max(own.peaks) + 1e-300
    sizes = np.maximum(np.ptp(own.states, axis=0), floors)
    worst = float(np.max(abs(own.states - other.states) / sizes))
    return math.inf if math.isnan(worst) else worst
