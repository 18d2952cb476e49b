"""Sums over the residuals at a solution, from which the noise is judged."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nlident._types import Floats, Indices
from nlident.analysis.growth import Growth, binned
from nlident.evaluation.moments import Moments, moments, pooled
from nlident.evaluation.part import Tuned
from nlident.evaluation.setup import Point
from nlident.objectives.objective import Objective

MOST_LAGS, OCTAVES = 12, 24
_LONGEST_GAP = 10  # usual gaps; a longer one is an outage, and says nothing about the rate
_FEWEST_COMPARED = 30  # measurements in an experiment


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
    bins: Floats  # see growth.binned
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
    total, variances = Sums._make(map(sum, zip(*sums, strict=True))), np.vstack(levels)
    lowest = variances.min(axis=0, where=variances > 0, initial=np.inf)
    imbalance = float(np.sqrt(np.max(variances.max(axis=0) / lowest)))
    return Residuals(total, pooled(measured), max(objective.source.lengths), imbalance)


def _summed(
    on: Tuned, point: Point, sizes: Floats, growth: Growth | None
) -> tuple[Sums, Moments, Floats]:
    """The last is each experiment's variance; 0 for a short one."""
    setup, rows, levels = on.setup, [], []
    outputs = on.outputs(point)
    errors, weights = setup.errors(outputs), setup.weights_at(outputs)
    pulls = errors / growth.levels(outputs) if growth else errors
    known, stiffness = setup.weights > 0, None
    with np.errstate(all="ignore"):
        if setup.loss.scales:
            factors, stiffness = setup.loss.influence(errors)
            pulls = factors * errors
        for j, is_known in enumerate(known.T):
            at = slice(None) if is_known.all() else np.flatnonzero(is_known)
            own, inverse = errors[at, j], 1 / weights[at, j]
            spacing, series = _closed_up(pulls[at, j], at, setup.lengths)
            slopes = len(own) if stiffness is None else stiffness[at, j].sum()
            squares = [np.einsum("i,i", a, a) for a in (own * inverse, own, inverse)]
            patterns = _lagged(series), *_details(series), binned(outputs[at, j], own, sizes[j])
            rows.append((len(own), *squares, slopes, spacing, *patterns))
            levels.append(
                [
                    np.einsum("i,i", a, a) / len(a) if len(a) >= _FEWEST_COMPARED else 0.0
                    for a in series
                ]
            )
        each = (np.array(column, dtype=float) for column in zip(*rows, strict=True))
        sums = Sums._make([*each, np.einsum("ki,kj->ij", pulls, pulls)])
        return sums, moments(setup.measured, None if known.all() else known), np.transpose(levels)


def _closed_up(
    values: Floats, rows: slice | Indices, lengths: list[int]
) -> tuple[float, list[Floats]]:
    """The sum of the spacings, and each experiment's values without their gaps."""
    spacing, ends = float(len(values)), np.cumsum(lengths)[:-1]
    if not isinstance(rows, slice):
        ends, gaps = np.searchsorted(rows, ends), np.diff(rows)
        spacing *= np.minimum(gaps, _LONGEST_GAP * np.median(gaps)).mean() if len(gaps) else 1
    return spacing, np.split(values, ends) if len(ends) else [values]


def _lagged(series: list[Floats]) -> Floats:
    gap = np.zeros(MOST_LAGS)  # so that no lag reaches from one experiment into the next
    padded = np.concatenate([[0.0], *(part for values in series for part in (values, gap))])
    # np.correlate would call BLAS, whose sums depend on its number of threads.
    shifted = sliding_window_view(padded, len(padded) - MOST_LAGS)
    return np.einsum("ij,j", shifted, shifted[0])


def _details(series: list[Floats]) -> Floats:
    found = np.zeros((2, OCTAVES))
    for sums in series:
        for octave in range(min(len(sums).bit_length() - 1, OCTAVES)):
            first, second = sums[:-1:2], sums[1::2]
            change, sums = first - second, first + second
            found[:, octave] += np.einsum("i,i", change, change) / 2 ** (octave + 1), len(change)
    return found
