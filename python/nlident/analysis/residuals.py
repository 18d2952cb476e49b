"""Sums over the residuals at a solution, from which the noise is judged."""

import itertools
from typing import NamedTuple

import numpy as np

from nlident import _core
from nlident._types import Floats
from nlident.analysis.growth import Growth
from nlident.evaluation.moments import Moments, pooled
from nlident.evaluation.part import Tuned
from nlident.evaluation.setup import Point
from nlident.objectives.objective import Objective

MOST_LAGS = 12
# The members of ResidualSums in cpp/src/statistics/sums.hpp.
_MEASURED, _LAGGED, _DETAILS, _DETAIL_COUNTS, _BINS = itertools.starmap(
    slice, itertools.pairwise([6, 9, 22, 46, 70, None])
)


class Sums(NamedTuple):
    """For each output. A pull is a weighted residual as the loss tempers it."""

    counts: Floats
    errors: Floats  # squares, without weights
    squares: Floats  # of the weighted residuals
    inverse_weights: Floats  # squares
    stiffness: Floats  # the derivatives of the pulls
    spacing: Floats  # in samples
    lagged: Floats  # products of a pull with its own, so many measurements before
    details: Floats  # squares of the pulls' Haar coefficients, by octave
    detail_counts: Floats
    bins: Floats  # by the output's size: the count, the sum of that size, and that of squares
    products: Floats  # of one output's pulls with another's


class Residuals(NamedTuple):
    sums: Sums
    measured: Moments
    longest: int  # experiment
    imbalance: float  # the largest ratio of two experiments' noise


def output_sizes(objective: Objective) -> Floats:
    """The weighted RMS of each output's measurements, or else 1."""
    totals = objective.totals
    return np.sqrt(
        np.where(totals.squares > 0, totals.squares, 1)
        / np.where(totals.squares > 0, totals.weights, 1)
    )


def residuals_at(objective: Objective, theta: Floats, growth: Growth | None = None) -> Residuals:
    """With `growth`, the pulls are divided by its levels."""
    parts = objective.map(_summed, theta, output_sizes(objective), growth)
    sums, measured, levels = zip(*parts, strict=True)
    total = sums[0] if len(sums) == 1 else Sums._make(map(sum, zip(*sums, strict=True)))
    lengths, imbalance = objective.source.lengths, 1.0
    if len(lengths) > 1:
        variances = np.hstack(levels)
        lowest = variances.min(axis=1, where=variances > 0, initial=np.inf)
        imbalance = float(np.sqrt(np.max(variances.max(axis=1) / lowest)))
    return Residuals(total, pooled(measured), max(lengths), imbalance)


def _summed(
    on: Tuned, point: Point, sizes: Floats, growth: Growth | None
) -> tuple[Sums, Moments, Floats]:
    """The last is each output's variance in each experiment; 0 for a short one."""
    setup, outputs = on.setup, on.outputs(point)
    pulls = stiffness = None
    with np.errstate(all="ignore"):
        if setup.loss.scales or growth or setup.outputs > 1:
            pulls = errors = setup.errors(outputs)
            if setup.loss.scales:
                factors, stiffness = setup.loss.influence(errors)
                pulls = factors * errors
            elif growth:
                pulls = errors / growth.levels(outputs)
        signals = outputs, setup.measured, setup.weights, setup.weights_at(outputs)
        rows, levels = _core.residual_sums(
            *signals, pulls, stiffness, setup.lengths, sizes.tolist()
        )
        lagged = rows[:, _LAGGED]
        products = lagged[:, :1] if pulls is None else np.einsum("ki,kj->ij", pulls, pulls)
    octaves, bins = (rows[:, _DETAILS], rows[:, _DETAIL_COUNTS]), rows[:, _BINS]
    sums = Sums._make([*rows.T[:6], lagged, *octaves, bins.reshape(len(rows), 3, -1), products])
    return sums, Moments._make(rows.T[_MEASURED]), levels
