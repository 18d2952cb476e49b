"""Losses that give less say to outliers."""

import math

import numpy as np

from nlident._checks import as_floats
from nlident._types import Floats
from nlident.evaluation.loss import LOSSES, Loss
from nlident.evaluation.part import Tuning
from nlident.objectives.criteria.least_squares import Criterion
from nlident.objectives.criteria.noise_levels import noise_levels
from nlident.objectives.objective import Objective
from nlident.solvers.problem import Outcome


class Robust(Criterion):
    """The loss bends at `loss_scale`, or else at a multiple of the noise."""

    def first_tuning(self, objective: Objective, theta: Floats) -> Tuning:
        tuning = super().first_tuning(objective, theta)
        noise = self._noise(objective, theta) if self.loss_scale is None else np.ones(1)
        return self._with_loss(objective, tuning, np.nan_to_num(noise, nan=1.0))

    def log_likelihood(self, objective: Objective, outcome: Outcome) -> float:
        return math.nan

    def facts(self, objective: Objective) -> list[str]:
        scales = np.divide(objective.tuning.loss.scales, objective.tuning.weights or 1.0)
        listed = ", ".join(f"{scale:.3g}" for scale in scales[:8])
        return [f"{self.loss} loss at {listed}"] * bool(listed) + super().facts(objective)

    def _follows_noise(self, objective: Objective) -> bool:
        return self.loss_scale is None or super()._follows_noise(objective)

    def _noise(self, objective: Objective, theta: Floats) -> Floats:
        return noise_levels(objective, theta, is_robust=True)

    def _for_noise(self, objective: Objective, noise: Floats) -> Tuning:
        return self._with_loss(objective, super()._for_noise(objective, noise), noise)

    def _with_loss(self, objective: Objective, tuning: Tuning, noise: Floats) -> Tuning:
        outputs, scales = len(objective.totals.counts), LOSSES[self.loss] * noise
        if self.loss_scale is not None:
            scales = as_floats(self.loss_scale, "loss_scale", ValueError)
            if scales.shape not in ((), (outputs,)) or not np.all((scales > 0) & (scales < np.inf)):
                raise ValueError("loss_scale must be a positive number, or one for each output")
        weighted = np.broadcast_to(scales, outputs) * (tuning.weights or 1.0)
        return tuning._replace(loss=Loss(self.loss, tuple(weighted.tolist())))
