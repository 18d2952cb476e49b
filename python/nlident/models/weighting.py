"""What a fit minimises where that depends on the size of the noise, which the residuals show."""

import math
from typing import Any, NamedTuple

import numpy as np

from nlident._checks import as_floats
from nlident._types import Floats
from nlident.errors import DataError
from nlident.models.loss import LOSSES, Loss
from nlident.models.moments import Moments, moments, pooled
from nlident.models.objective import Objective
from nlident.models.part import Tuned, Tuning
from nlident.models.setup import Point

WEIGHTINGS = ("relative", "absolute", "auto")

_FEWEST_FOR_A_WEIGHT = 8
_SETTLED = 1e-3  # a relative change of any weight or scale
_BISQUARE = 1.547645  # the cut-off at which the mean loss of normal noise is a half


class Criterion(NamedTuple):
    """Those options of `fit` that say what is known of the noise and the parameters."""

    loss: str = "linear"
    loss_scale: Any = None
    weighting: str = "relative"
    priors: Any = None
    noise: str = "auto"


def first_tuning(objective: Objective, theta: Floats, criterion: Criterion) -> Tuning:
    """Before any fit, the residuals say little, so the measurements' own spread stands in."""
    tuning, is_relative = objective._tuning, criterion.weighting == "relative"
    counts = objective._census.counts
    if (
        criterion.weighting == "auto"
        and (few := (counts > 0) & (counts < _FEWEST_FOR_A_WEIGHT)).any()
    ):
        name = objective._setup.output_name(int(np.argmax(few)))
        raise DataError(
            f'weighting="auto" needs {_FEWEST_FOR_A_WEIGHT} measurements of each output, and '
            f"{name} has {counts[few][0]:.0f}; give Data weights"
        )
    if criterion.weighting == "auto" or (objective._priors and is_relative):
        found = pooled(objective._map(_signals, theta))
        spread = np.where(
            found.variation > 1e-290, found.variation / np.sqrt(np.maximum(found.counts, 1)), 1.0
        )
        if is_relative:
            tuning = tuning._replace(prior_weight=0.01 * float(spread.min()))
        else:
            tuning = tuning._replace(weights=tuple((100 / spread).tolist()))
    if criterion.loss == "linear":
        return tuning
    noise = noise_levels(objective, theta, criterion) if criterion.loss_scale is None else 1.0
    return _with_loss(objective, tuning, np.nan_to_num(noise, nan=1.0), criterion)


def revised_tuning(objective: Objective, theta: Floats, criterion: Criterion) -> Tuning:
    """The objective's own, if the residuals at theta bear it out."""
    old = new = objective._tuning
    weighs_priors = objective._priors is not None and criterion.weighting == "relative"
    is_scaled = criterion.loss != "linear" and criterion.loss_scale is None
    if not (weighs_priors or is_scaled or criterion.weighting == "auto"):
        return old
    noise, counts = noise_levels(objective, theta, criterion), objective._census.counts
    if criterion.weighting == "auto":
        new = new._replace(weights=tuple((1 / noise).tolist()))
    if weighs_priors:
        new = new._replace(prior_weight=math.sqrt(noise**2 @ counts / counts.sum()))
    if criterion.loss != "linear":
        new = _with_loss(objective, new, noise, criterion)
    before, after = ((*each.weights, *each.loss.scales, each.prior_weight) for each in (old, new))
    return old if np.allclose(after, before, rtol=_SETTLED, atol=0) else new


def _with_loss(objective: Objective, tuning: Tuning, noise: Any, criterion: Criterion) -> Tuning:
    outputs = len(objective._census.counts)
    scales = LOSSES[criterion.loss] * noise
    if criterion.loss_scale is not None:
        scales = as_floats(criterion.loss_scale, "loss_scale", ValueError)
        if scales.shape not in ((), (outputs,)) or not np.all((scales > 0) & (scales < np.inf)):
            raise ValueError("loss_scale must be a positive number, or one for each output")
    weighted = np.broadcast_to(scales, outputs) * (tuning.weights or 1.0)
    return tuning._replace(loss=Loss(criterion.loss, tuple(weighted.tolist())))


def noise_levels(objective: Objective, theta: Floats, criterion: Criterion) -> Floats:
    """Each output's standard deviation under the data's own weights. With a robust loss, one that
    up to half the samples cannot spoil."""
    counts, weights = objective._census.counts, np.array(objective._tuning.weights or 1.0)
    freedom = np.maximum(counts * (1 - _fitted(objective, theta) / counts.sum()), 1)
    floor = np.sqrt(1e-22 * objective._census.squares / np.maximum(counts, 1)) * weights
    floor = np.where(floor > 0, floor, 1e-20)
    level = np.maximum(np.sqrt(sum(objective._map(_squares, theta)) / freedom), floor)
    for _ in range(100 if criterion.loss != "linear" and np.isfinite(level).all() else 0):
        total, slope, used = np.sum(objective._map(_bisquares, theta, _BISQUARE * level), axis=0)
        excess = total - freedom * used / np.maximum(counts, 1) / 2  # falls as the level rises
        step = np.clip(excess / np.maximum(slope, 1e-300), -1.5, 0.5)
        level, before = np.maximum(level * np.exp(step), floor), level
        if np.allclose(level, before, rtol=1e-8, atol=0):
            break
    return np.where(counts > 0, level / weights, 1.0)


def _fitted(objective: Objective, theta: Floats) -> float:
    """How many unknowns the data must pay for. Half of one with a prior is a fair guess."""
    priors = len(objective._priors.chosen) if objective._priors else 0
    return min(objective._degrees - priors / 2, objective._observations - 1)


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
