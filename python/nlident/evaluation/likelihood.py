"""Likelihoods in NumPy, as nlident/loss.hpp defines them.

Arrays have a row for each sample. Their columns are the means, then for a normal likelihood the
standard deviations, and then any outputs that are left to least squares.
"""

import math
from typing import NamedTuple

import numpy as np

from nlident._types import Floats

LIKELIHOODS = ("", "normal", "poisson")  # in the order of nlident::Likelihood

_LEAST_VARIANCE = 1e-6  # of a count of 0


class Compared(NamedTuple):
    cost: float
    residuals: Floats
    slopes: Floats  # the factors on the outputs' derivatives


class Likelihood(NamedTuple):
    kind: str
    means: int

    def weights(self, outputs: Floats, measured: Floats, given: Floats) -> Floats:
        """1 / standard deviation for each measurement, from the data's `given` weights."""
        means, weights = self.means, given.copy()
        m, y, w = outputs[:, :means], measured[:, :means], given[:, :means]
        with np.errstate(all="ignore"):
            if self.kind == "normal":
                s = outputs[:, means : 2 * means]
                own = np.where(s > 0, w / s, np.nan)
            else:
                own = np.where(y == 0, np.maximum(abs(m), _LEAST_VARIANCE), m) ** -0.5
        weights[:, :means] = np.where(w > 0, own, 0.0)
        return weights

    def compared(self, outputs: Floats, measured: Floats, given: Floats) -> Compared:
        means, slopes = self.means, self.weights(outputs, measured, given)
        is_known = given[:, :means] > 0
        with np.errstate(all="ignore"):
            residuals = np.where(given > 0, slopes * (outputs - measured), 0.0)
            plain = float(np.sum(residuals[:, means:] ** 2)) / 2
            z, weights = residuals[:, :means], slopes[:, :means]
            if self.kind == "normal":
                costs, own = z**2 / 2 - np.log(weights), slice(means, 2 * means)
                residuals[:, own] = np.where(is_known, (1 - z**2) / math.sqrt(2), 0.0)
                slopes[:, own] = np.where(is_known, math.sqrt(2) / outputs[:, own], 0.0)
            else:
                m, y = outputs[:, :means], measured[:, :means]
                costs = np.where(y == 0, abs(m), m - y - y * np.log(m / y))
                z[:] = np.where(is_known & (y == 0), np.where(m < 0, -1, 1) / weights, z)
        return Compared(float(np.sum(costs, where=is_known)) + plain, residuals, slopes)

    def constants(self, measured: Floats, given: Floats) -> Floats:
        """For each output, what the negative log-likelihood has besides the cost."""
        if self.kind == "normal":
            return np.count_nonzero(given, axis=0) * math.log(2 * math.pi) / 2
        from scipy.special import gammaln, xlogy  # slow to import

        return np.sum(measured - xlogy(measured, measured) + gammaln(measured + 1), axis=0)
