"""Notices when a standard error is a poor guide to the profile likelihood."""

import math

import numpy as np

from nlident._types import Flags, Floats
from nlident.objectives.objective import Objective

_DISTANCE = 2.0  # in standard errors
_LEAST_RELATIVE_ERROR = 0.05  # below which a model is seldom curved over the interval
_TOLERATED = 1.3  # the factor by which the profile's own distance may differ
_MOST_CHECKED = 3


def curved_unknowns(
    objective: Objective,
    theta: Floats,
    cost: float,
    covariance: Floats,
    variance: float,
    chosen: Flags,
) -> list[int]:
    """Among the least certain of the chosen. `covariance` is (J'J)^-1 times `variance`."""
    errors = np.sqrt(covariance.diagonal())
    relative = np.where(chosen, errors / np.where(objective.logarithmic, 1.0, abs(theta)), 0.0)
    found = []
    for index in np.argsort(-relative)[:_MOST_CHECKED].tolist():
        if not relative[index] > _LEAST_RELATIVE_ERROR:
            break
        way = _DISTANCE * covariance[index] / errors[index]
        if any(_is_off(objective, cost, variance, index, theta + side * way) for side in (-1, 1)):
            found.append(index)
    return sorted(found)


def _is_off(objective: Objective, cost: float, variance: float, index: int, end: Floats) -> bool:
    """Whether the profile's rise at one end of the interval is not that of a parabola."""
    if not objective.lower[index] <= end[index] <= objective.upper[index]:
        return True
    end, expected = np.clip(end, objective.lower, objective.upper), _DISTANCE**2 * variance
    rise = 2 * (objective.value(end) - cost)
    if expected * _TOLERATED**2 < rise < math.inf:
        # The valley may only be bent, so the others take a Gauss-Newton step back into it.
        factor = np.delete(objective.factor(end), index, axis=1)
        if np.isfinite(factor).all():
            removable = np.asarray(np.linalg.qr(factor, mode="r"))[: len(end) - 1, -1]
            rise -= removable @ removable
    return not _TOLERATED**-2 <= rise / expected <= _TOLERATED**2
