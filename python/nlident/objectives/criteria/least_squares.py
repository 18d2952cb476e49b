"""Weighted least squares, which is the base of every criterion."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlident._types import Floats
from nlident.errors import DataError, counted
from nlident.evaluation.part import Tuning
from nlident.objectives.criteria.noise_levels import noise_levels, signal_levels
from nlident.objectives.objective import Objective
from nlident.objectives.priors import GivenPriors
from nlident.solvers.problem import Outcome

WEIGHTINGS = ("relative", "absolute", "auto")

_FEWEST_FOR_A_WEIGHT = 8
_SETTLED = 1e-3  # a relative change of any weight or scale


@dataclass(frozen=True)
class Criterion:
    """Holds the options of `fit` that say what is known of the noise and the parameters.

    A criterion shapes the cost through the objective's tuning. Where that depends on the size of
    the noise, the fit is repeated until the residuals bear the tuning out.
    """

    loss: str = "linear"
    loss_scale: Any = None
    weighting: str = "relative"
    priors: GivenPriors | None = None
    noise: str = "auto"

    def first_tuning(self, objective: Objective, theta: Floats) -> Tuning:
        if self.weighting == "auto":
            _require_enough_measurements(objective)
            weights = 100 / signal_levels(objective, theta)
            return objective.tuning._replace(weights=tuple(weights.tolist()))
        if self._weighs_priors(objective):
            weight = 0.01 * float(signal_levels(objective, theta).min())
            return objective.tuning._replace(prior_weight=weight)
        return objective.tuning

    def revised_tuning(self, objective: Objective, theta: Floats) -> Tuning:
        """The objective's own, if the residuals at theta bear it out."""
        old = objective.tuning
        if not self._follows_noise(objective):
            return old
        new = self._for_noise(objective, self._noise(objective, theta))
        before, after = ((*t.weights, *t.loss.scales, t.prior_weight) for t in (old, new))
        return old if np.allclose(after, before, rtol=_SETTLED, atol=0) else new

    def deviance(self, objective: Objective, outcome: Outcome) -> float:
        """Minus twice the log-likelihood of the data, but for a constant."""
        squares = max(2 * (outcome.cost - objective.prior_cost(outcome.theta)), 0.0)
        if self.weighting == "absolute":
            return squares
        counts = objective.totals.counts
        weights = objective.tuning.weights or np.ones(len(counts))
        pooled = deviance_of(np.array([squares]), counts.sum(keepdims=True))
        return pooled - 2 * float(counts @ np.log(weights))

    def log_likelihood(self, objective: Objective, outcome: Outcome) -> float:
        """For independent normal noise, of the size that fits best unless the weights state it."""
        estimated = 0 if self.weighting == "absolute" else objective.observations
        varying = (self.deviance(objective, outcome) + estimated) / 2
        return -varying - float(objective.totals.constants.sum())

    def facts(self, objective: Objective) -> list[str]:
        """For the report's heading."""
        return [counted(len(objective.priors.chosen), "prior")] if objective.priors else []

    def _weighs_priors(self, objective: Objective) -> bool:
        return objective.priors is not None and self.weighting == "relative"

    def _follows_noise(self, objective: Objective) -> bool:
        return self._weighs_priors(objective) or self.weighting == "auto"

    def _noise(self, objective: Objective, theta: Floats) -> Floats:
        return noise_levels(objective, theta, is_robust=False)

    def _for_noise(self, objective: Objective, noise: Floats) -> Tuning:
        if self.weighting == "auto":
            return objective.tuning._replace(weights=tuple((1 / noise).tolist()))
        if self._weighs_priors(objective):
            counts = objective.totals.counts
            weight = math.sqrt(noise**2 @ counts / counts.sum())
            return objective.tuning._replace(prior_weight=weight)
        return objective.tuning


def deviance_of(squares: Floats, counts: Floats) -> float:
    """For groups of residuals, each with a variance of its own that is not known."""
    with np.errstate(divide="ignore"):
        return float(counts[counts > 0] @ np.log(squares[counts > 0] / counts[counts > 0]))


def _require_enough_measurements(objective: Objective) -> None:
    counts = objective.totals.counts
    if (few := (counts > 0) & (counts < _FEWEST_FOR_A_WEIGHT)).any():
        name = objective.setup.output_name(int(np.argmax(few)))
        raise DataError(
            f'weighting="auto" needs {_FEWEST_FOR_A_WEIGHT} measurements of each output, and '
            f"{name} has {counts[few][0]:.0f}; give Data weights"
        )
