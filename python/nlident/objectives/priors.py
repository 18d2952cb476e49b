"""Gaussian priors, as residuals beside those of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nlident._checks import as_floats
from nlident._types import Floats
from nlident.errors import ModelError
from nlident.objectives.unknowns import Unknowns

GivenPriors = Mapping[str, Any]  # a pair (mean, standard deviation) by name


class Priors:
    """`precision` is 1 / standard deviation for each unknown, and 0 where it has no prior."""

    def __init__(self, given: GivenPriors, unknowns: Unknowns) -> None:
        if not isinstance(given, Mapping):
            raise TypeError("priors must be a dict of names and (mean, standard deviation) pairs")
        self.means, self.precision = np.zeros((2, len(unknowns.free)))
        for name, pair in given.items():
            places = unknowns.places(name, "priors")
            mean, deviation = _checked(name, pair, places.shape)
            free = places >= 0
            self.means[places[free]], self.precision[places[free]] = mean[free], 1 / deviation[free]
        self.chosen = np.flatnonzero(self.precision)

    def residuals(self, theta: Floats, weight: float) -> Floats:
        return weight * self.precision * (theta - self.means)

    def rows(self, theta: Floats, weight: float, width: int | None = None) -> Floats:
        """Those of [J r], over the first `width` unknowns."""
        rows = np.zeros((len(self.chosen), (len(theta) if width is None else width) + 1))
        rows[np.arange(len(rows)), self.chosen] = weight * self.precision[self.chosen]
        rows[:, -1] = self.residuals(theta, weight)[self.chosen]
        return rows


def _checked(name: str, pair: Any, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    try:
        mean, deviation = (np.broadcast_to(as_floats(a, name, ValueError), shape) for a in pair)
    except (TypeError, ValueError):
        raise ModelError(
            f"the prior of {name!r} must be a pair (mean, standard deviation), each a number"
            + (f" or of the shape {shape}" if shape else "")
        ) from None
    if not (np.isfinite(mean).all() and (deviation > 1e-300).all()):
        raise ModelError(f"the prior of {name!r} needs a finite mean and a positive deviation")
    return mean, deviation
