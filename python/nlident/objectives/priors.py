"""Priors, as rows beside those of the data."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nlident._checks import as_floats
from nlident._types import Floats
from nlident.errors import ModelError
from nlident.objectives.unknowns import Unknowns

GivenPriors = Mapping[str, Any]  # by name, a pair (mean, standard deviation) or a Prior

_ROUNDED_PEAK = 1e-4  # of a Laplace prior's scale, so that the cost is smooth


class Prior(NamedTuple):
    """A normal or Laplace distribution, of a parameter's value or of its natural logarithm."""

    location: Any
    scale: Any
    is_laplace: bool = False
    of_logarithm: bool = False
    per_unit_value: bool = False  # with `of_logarithm`: the log-normal or log-Laplace density


class Priors:
    """Their cost is the negative log-density but for a constant, times the square of a weight.

    As under a likelihood, each has a slope and a residual whose product is its gradient.
    """

    def __init__(self, given: GivenPriors, unknowns: Unknowns) -> None:
        if not isinstance(given, Mapping):
            raise TypeError("priors must be a dict of names and (mean, standard deviation) pairs")
        fields = np.zeros((len(Prior._fields), len(unknowns.free)))
        for name, each in given.items():
            places = unknowns.places(name, "priors")
            free = places >= 0
            for row, values in zip(fields, _checked(name, each, places.shape), strict=True):
                row[places[free]] = values[free]
        self.chosen = np.flatnonzero((fields[1] > 0) & (fields[1] < np.inf))
        self._location, self._scale = fields[:2, self.chosen]
        self._is_laplace, self._of_logarithm, self._per_unit_value = fields[2:, self.chosen] != 0
        self._is_log = unknowns.logarithmic[self.chosen]
        self.is_expected = False

    @property
    def are_normal(self) -> bool:
        return not self._is_laplace.any()

    def expected(self) -> "Priors":
        """With the Fisher information as curvature, which suits errors better than steps."""
        other = copy.copy(self)
        other.is_expected = True
        return other

    def cost(self, theta: Floats, weight: float) -> Floats:
        """Of a vector, or each row of a matrix."""
        with np.errstate(all="ignore"):
            variable = self._variable(theta)[0]
            z = (variable - self._location) / self._scale
            costs = np.where(
                self._is_laplace, np.hypot(z, _ROUNDED_PEAK) - _ROUNDED_PEAK, z * z / 2
            )
            return weight**2 * np.sum(costs + np.where(self._per_unit_value, variable, 0), axis=-1)

    def linearised(self, theta: Floats, weight: float) -> tuple[Floats, Floats]:
        """A slope and a residual for each unknown; 0 for one without a prior."""
        slopes, residuals = np.zeros((2, len(theta)))
        with np.errstate(all="ignore"):
            variable, derivative = self._variable(theta)
            z = (variable - self._location) / self._scale
            # A Laplace prior counts as the parabola that touches it here and lies above it.
            curvature = np.where(self._is_laplace, 1 / np.hypot(z, _ROUNDED_PEAK), 1.0)
            pull = curvature * z + self._per_unit_value * self._scale
            root = 1.0 if self.is_expected else np.sqrt(curvature)
            slopes[self.chosen] = weight * root * derivative / self._scale
            residuals[self.chosen] = weight * pull / root
        return slopes, residuals

    def rows(
        self, theta: Floats, residuals_at: Floats, weight: float, width: int | None = None
    ) -> Floats:
        """Those of [J r], over the first `width` unknowns."""
        slopes, residuals = self.linearised(theta, weight)
        if residuals_at is not theta:
            residuals = self.linearised(residuals_at, weight)[1]
        rows = np.zeros((len(self.chosen), (len(theta) if width is None else width) + 1))
        rows[np.arange(len(rows)), self.chosen] = slopes[self.chosen]
        rows[:, -1] = residuals[self.chosen]
        return rows

    def _variable(self, theta: Floats) -> tuple[Floats, Floats]:
        """That which has the distribution, and its derivative by theta."""
        own = theta[..., self.chosen]
        is_same = self._is_log == self._of_logarithm
        return (
            np.where(is_same, own, np.where(self._is_log, np.exp(own), np.log(own))),
            np.where(is_same, 1.0, np.where(self._is_log, np.exp(own), 1 / own)),
        )


def _checked(name: str, given: Any, shape: tuple[int, ...]) -> list[Floats]:
    try:
        if not isinstance(given, Prior):
            mean, deviation = given
            given = Prior(mean, deviation)
        fields = [np.broadcast_to(as_floats(a, name, ValueError), shape) for a in given]
    except (TypeError, ValueError):
        raise ModelError(
            f"the prior of {name!r} must be a pair (mean, standard deviation), each a number"
            + (f" or of the shape {shape}" if shape else "")
        ) from None
    mean, deviation = fields[:2]
    if not (np.isfinite(mean).all() and (deviation > 1e-300).all()):
        raise ModelError(f"the prior of {name!r} needs a finite mean and a positive deviation")
    return fields
