"""Signs in a simulation's residuals that the plant is disturbed, or is under feedback.

Coloured noise on a sensor leaves the estimates sound, and the errors can allow for it. A
disturbance that passes through the plant does neither.
"""

import math

import numpy as np

from nlident import _core
from nlident._types import Floats
from nlident.analysis.noise import Colour
from nlident.analysis.residuals import Sums
from nlident.evaluation.part import Tuned
from nlident.evaluation.setup import Point
from nlident.experiments import inputs_of
from nlident.objectives.objective import Objective

_FEW_INDEPENDENT = 16  # stretches of a record
_SLOW = 6  # samples in such a stretch
_BEYOND_FIRST_ORDER = 12.0  # deviance, past what BIC asks
_FEEDBACK = 5.0  # standard deviations of a correlation
_FEW_OWN = 0.1  # unknowns of single experiments, for each measurement
_LAGS, _MOST_INPUTS = 4, 16


def symptom(
    objective: Objective, theta: Floats, sums: Sums, colours: list[Colour], freedom: float
) -> str:
    """What the residuals do, or nothing. `freedom` is what their autocorrelation has left."""
    fits = [_core.levinson(row[: c.order + 1]) for row, c in zip(sums.lagged, colours, strict=True)]
    parts = objective.map(_feedback, theta, [coefficients for coefficients, _ in fits])
    products, squares = np.sum(parts, axis=0)
    sizes = abs(products) / np.sqrt(np.where(squares > 0, squares, np.inf))
    earlier, later = (half.max(initial=0) for half in np.split(sizes, 2, axis=1))
    if later > max(_FEEDBACK, 1.5 * earlier):  # a misfit goes with earlier changes as well
        return "are followed by changes of the input, as under feedback"
    if np.count_nonzero(objective.unknowns.wanted) > _FEW_OWN * sums.counts.sum():
        return ""  # fitting each short experiment's own unknowns correlates its residuals
    if freedom < min(_FEW_INDEPENDENT, sums.counts.sum() / _SLOW):
        return "wander"
    for (_, shares), count in zip(fits, sums.counts, strict=True):
        if (extra := len(shares) - 2) > 0:
            gain = count * math.log(shares[1] / shares[-1])
            if gain > extra * math.log(count) + _BEYOND_FIRST_ORDER:
                return "have dynamics of their own"
    return "go with the changes of the input" if later > _FEEDBACK else ""


def _feedback(on: Tuned, point: Point, coefficients: list[Floats]) -> Floats:
    """The sums of what is new in a residual times an input's change, and of their squares.

    The axes after the first are outputs, lags from before the residual to after it, and inputs.
    """
    setup = on.setup
    inputs = min(inputs_of(setup.experiments[0]).shape[1], _MOST_INPUTS)
    sums = np.zeros((2, setup.means, 2 * _LAGS, inputs))
    errors = setup.split(setup.errors(on.outputs(point)))
    for data, own, weights in zip(
        setup.experiments, errors, setup.split(setup.weights), strict=True
    ):
        changes = np.zeros((len(data) + 2 * _LAGS, inputs))
        changes[1 + _LAGS : -_LAGS] = np.diff(inputs_of(data)[:, :inputs], axis=0)
        for j in range(setup.means):
            rows, order = np.flatnonzero(weights[:, j]), len(coefficients[j])
            if len(rows) <= order:
                continue
            news = np.zeros(len(data))
            news[rows[order:]] = np.convolve(own[rows, j], np.append(1, -coefficients[j]), "valid")
            for total, a, b in zip(sums, (news, news**2), (changes, changes**2), strict=True):
                total[j] += [np.einsum("k,ki", a, b[lag:][: len(a)]) for lag in range(2 * _LAGS)]
    return sums
