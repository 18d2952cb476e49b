"""Robust losses, as nlident/loss.hpp defines them."""

from typing import NamedTuple

import numpy as np

from nlident._types import Floats

# In the order of nlident::LossKind. At these scales, in standard deviations, each keeps 95% of the
# efficiency of least squares on normal noise.
LOSSES = {"linear": np.inf, "huber": 1.345, "soft_l1": 1.287, "cauchy": 2.385}


class Loss(NamedTuple):
    kind: str = "linear"
    scales: tuple[float, ...] = ()  # for each output

    def softened(self, residuals: Floats) -> Floats:
        """Values whose squares are the loss."""
        return residuals if self.kind == "linear" else residuals * self._shrink(residuals)

    def slopes(self, residuals: Floats) -> Floats | float:
        """The derivative of `softened`."""
        if self.kind == "linear":
            return 1.0
        return self.influence(residuals)[0] / self._shrink(residuals)

    def influence(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Each residual's pull on the fit as a multiple of itself, and that pull's derivative."""
        z = (residuals / self.scales) ** 2
        if self.kind == "huber":
            return np.maximum(z, 1) ** -0.5, np.where(z <= 1, 1.0, 0.0)
        if self.kind == "soft_l1":
            return (1 + z) ** -0.5, (1 + z) ** -1.5
        return 1 / (1 + z), (1 - z) / (1 + z) ** 2

    def _shrink(self, residuals: Floats) -> Floats:
        z = np.maximum((residuals / self.scales) ** 2, 1e-300)
        if self.kind == "huber":
            return np.sqrt(np.where(z <= 1, z, 2 * np.sqrt(z) - 1) / z)
        return np.sqrt(2 / (1 + np.sqrt(1 + z)) if self.kind == "soft_l1" else np.log1p(z) / z)
