"""Noise that grows with the signal, as that of counts and of many assays does."""

from typing import NamedTuple

import numpy as np

from nlident._types import Floats

_POWERS = np.array([1.0, 1.5, 2.0])  # of the signal, in the variance
_FLOORS = np.geomspace(1e-6, 1, 19)  # of the variance at the largest signal
_FEWEST = 30  # measurements
_LEAST_DEVIANCE = 15.0  # by which growth must beat constant noise
# Of the noise at large signals to that at small ones: what is worth saying, and what is so plain
# that the errors should allow for it.
_LEAST_RATIO, PLAIN_RATIO = 2.0, 4.0


class Growth(NamedTuple):
    """An output m has the relative variance floor + (|m| / scale)^power, whose mean is 1."""

    floors: Floats
    scales: Floats
    powers: Floats

    def levels(self, outputs: Floats) -> Floats:
        """Relative standard deviations; 1 where an output is not finite."""
        with np.errstate(all="ignore"):
            levels = np.sqrt(self.floors + (abs(outputs) / self.scales) ** self.powers)
        return np.where(np.isfinite(levels), levels, 1.0)


class Trend(NamedTuple):
    growth: Growth
    ratios: Floats  # for each output, of the noise at its largest values to that at small ones
    counts: Floats  # of the measurements whose noise is mostly the part that grows


def trend_in(bins: Floats, sizes: Floats) -> Trend | None:
    """From the `bins` of the residuals' sums, if the noise of any grows."""
    laws = [_law(*each[:, each[0] > 0]) for each in bins]
    if not any(laws):
        return None
    constant = 1.0, np.inf, 1.0, 1.0, np.inf
    floors, scales, powers, ratios, counts = np.transpose([law or constant for law in laws])
    return Trend(Growth(floors, scales * sizes, powers), ratios, counts)


def _law(counts: Floats, sums: Floats, squares: Floats) -> tuple[float, ...] | None:
    """The members of a Trend for one output, by maximum likelihood on a grid."""
    total = counts.sum()
    if total < _FEWEST or len(counts) < 3:
        return None
    signals = sums / counts
    if not signals @ squares / squares.sum() > 1.1 * sums.sum() / total:
        return None  # the squares do not even lean toward large signals
    top = signals[-1]
    shapes = (signals / top) ** _POWERS[:, None, None] + _FLOORS[:, None]
    deviances = total * np.log((1 / shapes) @ squares / squares.sum()) + np.log(shapes) @ counts
    power, floor = np.unravel_index(np.argmin(deviances), deviances.shape)
    shape, mean = shapes[power, floor], shapes[power, floor] @ counts / total
    ratio = np.sqrt(shape[-1] / shape[np.searchsorted(np.cumsum(counts), total / 10)])
    if not (deviances[power, floor] < -_LEAST_DEVIANCE and ratio > _LEAST_RATIO):
        return None
    growing = counts @ (1 - _FLOORS[floor] / shape)
    return _FLOORS[floor] / mean, top * mean ** (1 / _POWERS[power]), _POWERS[power], ratio, growing
