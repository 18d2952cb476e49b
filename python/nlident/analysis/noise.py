"""What the residuals say about the noise: its size, and how it depends on its past."""

import math
from typing import Any, NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.models.engine import NoiseModel
from nlident.models.moments import Moments, moments, pooled
from nlident.models.objective import Objective
from nlident.models.part import Tuned
from nlident.models.setup import Point

_MOST_LAGS = 12
_SAMPLES_A_LAG = 15
_LONGEST_GAP = 10  # usual gaps; a longer one is an outage, and says nothing about the rate


class Sums(NamedTuple):
    """For each output. A pull is a weighted residual as the loss tempers it."""

    counts: Floats
    errors: Floats  # squares, without weights
    squares: Floats  # of the weighted residuals
    inverse_weights: Floats  # squares
    stiffness: Floats  # the derivatives of the pulls
    spacing: Floats  # in samples
    products: Floats  # of one output's pulls with another's
    lagged: Floats  # products with its own, so many measurements before


class Residuals(NamedTuple):
    sums: Sums
    measured: Moments
    longest: int  # experiment


def residuals_at(objective: Objective, theta: Floats) -> Residuals:
    sums, measured = zip(*objective._map(_summed, theta), strict=True)
    total = Sums._make(map(sum, zip(*sums, strict=True)))
    return Residuals(total, pooled(measured), max(objective._source.lengths))


def _summed(on: Tuned, point: Point) -> tuple[Sums, Moments]:
    setup, rows = on.setup, []
    pulls = errors = setup.errors(on.outputs(point))
    known, stiffness = setup.weights > 0, None
    with np.errstate(all="ignore"):
        if setup.loss.scales:
            factors, stiffness = setup.loss.influence(errors)
            pulls = factors * errors
        for j, is_known in enumerate(known.T):
            at = slice(None) if is_known.all() else np.flatnonzero(is_known)
            own, inverse = errors[at, j], 1 / setup.weights[at, j]
            spacing, lagged = _in_time(pulls[at, j], at, setup.lengths)
            slopes = len(own) if stiffness is None else stiffness[at, j].sum()
            squares = [np.einsum("i,i", a, a) for a in (own * inverse, own, inverse)]
            rows.append((len(own), *squares, slopes, spacing, lagged))
        *each, lags = (np.array(column, dtype=float) for column in zip(*rows, strict=True))
        products = np.einsum("ki,kj->ij", pulls, pulls)
        return Sums._make([*each, products, lags]), moments(
            setup.measured, None if known.all() else known
        )


def _in_time(values: Floats, rows: Any, lengths: list[int]) -> tuple[float, Any]:
    """Gaps are closed up, but no lag reaches from one experiment into the next."""
    spacing, ends = float(len(values)), np.cumsum(lengths)[:-1]
    if not isinstance(rows, slice):
        ends, gaps = np.searchsorted(rows, ends), np.diff(rows)
        spacing *= np.minimum(gaps, _LONGEST_GAP * np.median(gaps)).mean() if len(gaps) else 1
    padded = np.insert(values, np.repeat(np.append(ends, len(values)), _MOST_LAGS), 0.0)
    return spacing, np.correlate(padded, padded[:-_MOST_LAGS]) if len(values) else np.zeros(
        _MOST_LAGS + 1
    )


class Noise:
    """`variances` are those that count for the estimates, which a robust loss changes."""

    def __init__(self, residuals: Residuals, fitted: float, is_absolute: bool) -> None:
        self._sums, self._longest = sums, _ = residuals.sums, residuals.longest
        self._counts = counts = np.maximum(sums.counts, 1)
        self.freedom = float(sums.counts.sum() - fitted)
        self._share = max(self.freedom, 1) / sums.counts.sum()
        stiffness = np.maximum(sums.stiffness / counts, 0.05)
        self.stiffness = float(stiffness @ sums.counts / sums.counts.sum())
        self.observed = sums.lagged[:, 0] / (counts * self._share) / stiffness**2
        self._is_absolute = is_absolute
        self.variances = np.ones(len(counts)) if is_absolute else self.observed
        self.variance = float(self.variances @ sums.counts / sums.counts.sum())

    def orders(self) -> list[int]:
        """Of each output's autoregression, by the Bayesian information criterion."""
        orders = []
        for lagged, count in zip(self._sums.lagged, self._counts, strict=True):
            most = min(_MOST_LAGS, int(count) // _SAMPLES_A_LAG) if lagged[0] > 0 else 0
            shares = [share for _, share in _levinson(lagged[: most + 1])]
            orders.append(
                int(np.argmin(count * np.log(shares) + np.arange(len(shares)) * math.log(count)))
            )
        return orders

    def is_uneven(self) -> bool:
        """Whether the outputs' noise differs in size, or is shared, by the same criterion."""
        used = self._sums.counts > 0
        counts, outputs = self._counts[used], int(used.sum())
        if outputs == 1:
            return False
        price = math.log(counts.sum())
        sizes = -counts @ np.log(np.maximum(self.variances[used] / self.variance, 1e-300))
        return bool(sizes > (outputs - 1) * price or self._correlation() is not None)

    def model(self, orders: list[int], hidden: float = 0.0) -> NoiseModel:
        """`hidden` is slow noise that the fit has taken for signal, as a share of what is left."""
        coefficients, innovations = np.zeros((len(orders), max(orders))), self.variances.copy()
        for j, order in enumerate(orders):
            if order:
                lagged = self._sums.lagged[j, : order + 1] + hidden * self._sums.lagged[j, 0]
                own, share = _by_sample(
                    *_levinson(lagged)[-1], self._sums.spacing[j] / self._counts[j]
                )
                coefficients[j, : len(own)] = own
                innovations[j] *= share * (1 + hidden * (not self._is_absolute))
        correlation, root = self._correlation(), np.diag(np.sqrt(innovations))
        if correlation is not None:
            values, vectors = np.linalg.eigh(correlation)
            root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T @ root
        slowest = max(abs(np.roots([1, *-row])).max(initial=0.01) for row in coefficients)
        tail = min(-4 / math.log(min(slowest, 1 - 1e-9)), 5 * self._longest)
        return NoiseModel(coefficients, root, math.ceil(tail) + max(orders))

    def _correlation(self) -> Floats | None:
        products, outputs = self._sums.products, len(self._counts)
        if outputs == 1:
            return None
        sizes = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
        correlation = products / np.outer(sizes, sizes)
        np.fill_diagonal(correlation, 1.0)
        count = float(np.median(self._counts))
        gain = -count * math.log(max(np.linalg.det(correlation), 1e-300))
        return correlation if gain > outputs * (outputs - 1) / 2 * math.log(max(count, 8)) else None


def _levinson(lagged: Floats) -> list[tuple[Floats, float]]:
    """For each order, the coefficients and the share of the variance that they leave."""
    found = [(np.empty(0), 1.0)]
    for order in range(1, len(lagged)):
        coefficients, share = found[-1]
        last = (lagged[order] - coefficients @ lagged[order - 1 : 0 : -1]) / (share * lagged[0])
        if not abs(last) < 1:
            break
        found.append(
            (np.append(coefficients - last * coefficients[::-1], last), share * (1 - last**2))
        )
    return found


def _by_sample(coefficients: Floats, share: float, spacing: float) -> tuple[Floats, float]:
    """For an output that is seldom measured, the first-order model with the same slow noise."""
    if spacing < 1.2:
        return coefficients, share
    gain = share / (1 - coefficients.sum()) ** 2
    decay = max((gain - 1) / (gain + 1), 0) ** (1 / spacing)
    return np.array([decay]), 1 - decay**2
