"""The size of the noise in each output, as the residuals show it."""

import numpy as np

from nlident._types import Floats
from nlident.evaluation.moments import Moments, moments, pooled
from nlident.evaluation.part import Tuned
from nlident.evaluation.setup import Point
from nlident.objectives.objective import Objective

_BISQUARE = 1.547645  # the cut-off at which the mean loss of normal noise is a half


def noise_levels(objective: Objective, theta: Floats, is_robust: bool) -> Floats:
    """Each output's standard deviation under the data's own weights. If robust, one that
    up to half the samples cannot spoil."""
    counts, weights = objective.totals.counts, np.array(objective.tuning.weights or 1.0)
    freedom = np.maximum(counts * (1 - _fitted(objective, theta) / counts.sum()), 1)
    floor = np.sqrt(1e-22 * objective.totals.squares / np.maximum(counts, 1)) * weights
    floor = np.where(floor > 0, floor, 1e-20)
    level = np.maximum(np.sqrt(sum(objective.map(_squares, theta)) / freedom), floor)
    for _ in range(100 if is_robust and np.isfinite(level).all() else 0):
        total, slope, used = np.sum(objective.map(_bisquares, theta, _BISQUARE * level), axis=0)
        excess = total - freedom * used / np.maximum(counts, 1) / 2  # falls as the level rises
        step = np.clip(excess / np.maximum(slope, 1e-300), -1.5, 0.5)
        level, before = np.maximum(level * np.exp(step), floor), level
        if np.allclose(level, before, rtol=1e-8, atol=0):
            break
    return np.where(counts > 0, level / weights, 1.0)


def signal_levels(objective: Objective, theta: Floats) -> Floats:
    """The measurements' own spread, which stands in for the noise before any fit."""
    found = pooled(objective.map(_signals, theta))
    spread = found.variation / np.sqrt(np.maximum(found.counts, 1))
    return np.where(found.variation > 1e-290, spread, 1.0)


def _fitted(objective: Objective, theta: Floats) -> float:
    """How many unknowns the data must pay for. Half of one with a prior is a fair guess."""
    priors = len(objective.priors.chosen) if objective.priors else 0
    return min(objective.degrees - priors / 2, objective.observations - 1)


def _errors(on: Tuned, point: Point) -> Floats:
    return on.setup.errors(on.outputs(point))[:, : on.setup.outputs - on.setup.links]


def _signals(on: Tuned, point: Point) -> Moments:
    shown = on.setup.outputs - on.setup.links
    weights = on.setup.weights[:, :shown]
    return moments(weights * on.setup.measured[:, :shown], weights > 0)


def _squares(on: Tuned, point: Point) -> Floats:
    errors = _errors(on, point)
    return np.einsum("ij,ij->j", errors, errors)


def _bisquares(on: Tuned, point: Point, cutoff: Floats) -> Floats:
    """The sum of Tukey's loss, how fast it falls with the cut-off's logarithm, and its terms."""
    z = np.minimum(abs(_errors(on, point)) / cutoff, 1) ** 2
    y, is_used = on.setup.measured[:, : z.shape[1]], on.setup.weights[:, : z.shape[1]] > 0
    # A reading that stands still, as at rest, shows nothing of the noise.
    is_used[1:-1] &= (y[1:-1] != y[:-2]) | (y[1:-1] != y[2:])
    return np.sum([1 - (1 - z) ** 3, 6 * z * (1 - z) ** 2, np.ones_like(z)], axis=1, where=is_used)
