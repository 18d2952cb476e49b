"""The covariance of the estimates."""

import math
from typing import NamedTuple

import numpy as np

from nlident._checks import frozen
from nlident._types import Flags, Floats
from nlident.analysis.identifiability import (
    Inverse,
    combinations,
    inverted,
    listed,
    switched_off,
    vague_unknowns,
)
from nlident.analysis.noise import Noise, Residuals
from nlident.errors import FitWarning, IdentifiabilityWarning, counted
from nlident.models.loss import Loss
from nlident.models.objective import Objective
from nlident.models.weighting import Criterion
from nlident.solvers.gauss_newton import MOST_FACTORED
from nlident.solvers.problem import Outcome, OutOfEvaluationsError

NOISES = ("auto", "white", "correlated")

_PLAUSIBLE = 10  # times an unknown's size
_MOST_EXPLORED = 50  # unknowns
_ROUNDING = 1e-11  # of the signal; residuals below this have no pattern that matters


class Spread(NamedTuple):
    """What intervals, profiles and bands are made from. Arrays are by unknown or by output."""

    finite: Floats  # the covariance within the directions that are not blind
    blind: Floats
    freedom: float
    cost_scales: Floats  # twice the rise of the cost at one standard error
    noise: Floats  # standard deviations, under the data's own weights
    plain_noise: Floats  # and without any


class Uncertainty:
    """An undetermined unknown has an infinite variance, and NaN for its covariances."""

    def __init__(
        self, objective: Objective, outcome: Outcome, residuals: Residuals, criterion: Criterion
    ) -> None:
        self.covariance: Floats | None = None
        self.spread: Spread | None = None
        self.undetermined: list[str] = []
        self.warnings: list[FitWarning] = []
        self.notes: list[str] = []
        self._outcome, self._criterion, self._objective = outcome, criterion, objective
        # A robust loss leaves the columns as they are, and changes what counts as the noise.
        self._plain = objective._retuned(loss=Loss())
        if len(outcome.theta) > MOST_FACTORED:
            limit = f"{MOST_FACTORED:,} unknowns"
            self.warnings.append(
                FitWarning(f"standard errors are not computed for more than {limit}")
            )
            return
        factor = outcome.factor
        if factor is None or criterion.loss != "linear":
            factor = self._plain._factor(outcome.theta)
        if not np.isfinite(np.einsum("ij,ij", factor, factor)):
            self.warnings.append(
                FitWarning("there are no standard errors, as the Jacobian is not finite")
            )
            return
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            self._assess(factor[:, :-1], residuals)

    def _assess(self, matrix: Floats, residuals: Residuals) -> None:
        objective, inverse = self._objective, inverted(matrix)
        priors = np.zeros(matrix.shape[1])
        if objective._priors:
            priors = objective._tuning.prior_weight * objective._priors.precision
        fitted = len(inverse.root) - float(inverse.diagonal @ priors**2)
        is_absolute = self._criterion.weighting == "absolute"
        noise = Noise(residuals, fitted, is_absolute)
        deviation, ranges = math.sqrt(noise.variance), self._ranges()
        vague = vague_unknowns(matrix, inverse, deviation, ranges)
        is_open, used = inverse.is_open, inverse
        if vague.any() and len(vague) <= _MOST_EXPLORED and not objective._setup.budget.most:
            theta, cost = self._outcome.theta, self._plain.value(self._outcome.theta)
            ends = (
                np.maximum(theta - 2 * ranges, objective.lower),
                np.minimum(theta + 2 * ranges, objective.upper),
            )
            vague |= switched_off(self._plain._factor, theta, ends, vague, deviation, cost)
        if vague.any():  # the others' errors should not come from these leaving their ranges
            limits = np.where(vague, deviation / ranges, 0.0)
            limited = inverted(np.vstack([matrix, np.diag(limits)]))
            if np.any(~vague & (limited.diagonal < inverse.diagonal / 4)):
                is_open, used, priors = vague | limited.is_open, limited, np.hypot(priors, limits)
                self.notes.append(
                    "Unlike profile(), the errors assume that the undetermined are plausible."
                )
        self._name(matrix, inverse, is_open, vague)
        finite, inflation = self._covariance(used, noise, deviation * priors, fitted)
        freedom = max(noise.freedom / (2 * inflation) if inflation > 1 else noise.freedom, 1)
        if is_absolute:
            self._check_weights(noise, freedom)
        elif noise.freedom <= 1e-6:
            is_open = np.ones_like(is_open)
            measurements = counted(objective._observations, "measurement")
            self._warn(
                f"{measurements} cannot give standard errors for {counted(len(is_open), 'unknown')}"
            )
        self.undetermined = [objective.names[i] for i in np.flatnonzero(is_open | vague)]
        covariance = finite.copy() if is_open.any() else finite
        covariance[is_open, :] = covariance[:, is_open] = np.nan
        covariance[is_open, is_open] = np.inf
        self.covariance, sums = frozen(covariance), residuals.sums
        scales = (
            np.where(is_open, noise.variance, np.diag(finite) / used.diagonal) * noise.stiffness
        )
        variances = noise.variances if is_absolute or noise.freedom > 0 else np.inf * sums.counts
        self.spread = Spread(
            finite,
            used.blind,
            math.inf if is_absolute and inflation == 1 else freedom,
            scales,
            np.sqrt(variances) / (objective._tuning.weights or 1.0),
            np.sqrt(variances * sums.inverse_weights / np.maximum(sums.counts, 1)),
        )

    def _ranges(self) -> Floats:
        """How far each unknown might plausibly be from its estimate; infinite if nothing says."""
        objective = self._objective
        # An estimate near 0 from a start at 0 says nothing about the size that is to be expected.
        sizes = np.where(
            objective.start, np.maximum(abs(objective.start), abs(self._outcome.theta)), np.inf
        )
        return np.minimum(_PLAUSIBLE * sizes, (objective.upper - objective.lower) / 2)

    def _covariance(
        self, inverse: Inverse, noise: Noise, priors: Floats, fitted: float
    ) -> tuple[Floats, float]:
        """With the largest factor by which autocorrelation has raised a variance."""
        root, theta, option = inverse.root, self._outcome.theta, self._criterion.noise
        is_rounding = self._outcome.cost <= (_ROUNDING * self._objective._signal_norm) ** 2
        if option == "white" or is_rounding or noise.freedom < 2:
            return noise.variance * (root.T @ root), 1.0
        orders, setup = noise.orders(), self._objective._setup
        if any(orders) and not (
            option == "correlated" or setup.initial.size or setup.experiments[0]._is_timed
        ):
            self.notes.append(
                "Successive residuals are correlated. If the samples are in order of time, "
                'noise="correlated" corrects the errors.'
            )
            orders = [0] * len(orders)
        if not (any(orders) or noise.is_uneven()):
            return noise.variance * (root.T @ root), 1.0
        meat = self._plain._coloured_factor(theta, noise.model(orders)) @ root.T
        # The fit has taken some of the slowest noise for signal, so the residuals understate it.
        hidden = (np.sum(meat**2) / noise.variance - fitted) / noise.freedom
        if any(orders) and hidden > 0.01:
            meat = self._plain._coloured_factor(theta, noise.model(orders, min(hidden, 2))) @ root.T
        whole = np.vstack([meat, (root * priors).T]) @ root
        covariance = whole.T @ whole
        if not any(orders):
            advice = '; weighting="auto" may give better estimates' * (
                self._criterion.weighting == "relative"
            )
            self.notes.append(f"The errors allow for outputs with unequal or shared noise{advice}.")
            return covariance, 1.0
        ratios = (np.diag(covariance) / (noise.variance * inverse.diagonal))[inverse.diagonal > 0]
        if (largest := float(ratios.max(initial=0.0))) <= 1 and not noise.is_uneven():
            return noise.variance * (root.T @ root), 1.0  # a chance pattern must not shrink them
        self.notes.append(
            f"The residuals are autocorrelated. The errors allow for it, and are up to "
            f"{math.sqrt(largest):.2g} times those for white noise."
        )
        return covariance, largest

    def _name(self, matrix: Floats, inverse: Inverse, is_open: Flags, vague: Flags) -> None:
        objective, names, inert = self._objective, self._objective.names, inverse.norms == 0
        if inert.any():
            self._warn(f"the output does not depend on {listed(names, inert)} at this point")
        if not (loose := (is_open | vague) & ~inert).any():
            return

        def change(theta: Floats) -> float:
            is_inside = np.all((theta >= objective.lower) & (theta <= objective.upper))
            mirrored = theta if is_inside else np.clip(theta, objective.lower, objective.upper)
            return objective.value(mirrored) - self._outcome.cost

        try:
            known = combinations(matrix, loose, self._outcome.theta, names, change)
        except OutOfEvaluationsError:
            known = []
        if known:
            self._warn(
                f"the data do not determine {listed(names, loose)}, only {' and '.join(known)}"
            )
        elif (loose & is_open).any():
            self._warn(
                f"the data do not determine {listed(names, loose)}, at most combinations of them"
            )
        else:
            self._warn(
                f"the data hardly constrain {listed(names, loose)}. Fix some, or give them priors; "
                "or the fit may have run onto a plateau, so try other starts"
            )

    def _check_weights(self, noise: Noise, freedom: float) -> None:
        ratio = float(noise.observed.max())
        if noise.freedom >= 1 and ratio > max(
            2, 1 + 6 * math.sqrt(2 * len(noise.observed) / freedom)
        ):
            message = f"the residuals are {math.sqrt(ratio):.2g} times what the weights say"
            self.warnings.append(FitWarning(f"{message}, so the standard errors are too small"))

    def _warn(self, message: str) -> None:
        self.warnings.append(IdentifiabilityWarning(message))
