"""How well the data determine the estimates."""

import math
from typing import NamedTuple

import numpy as np

from nlident._checks import frozen
from nlident._types import Flags, Floats
from nlident.analysis.covariance import Sandwich
from nlident.analysis.identifiability import (
    Inverse,
    combinations,
    inverted,
    listed,
    switched_off,
    vague_unknowns,
)
from nlident.analysis.noise import Noise
from nlident.analysis.residuals import Residuals
from nlident.errors import FitWarning, IdentifiabilityWarning, counted
from nlident.evaluation.loss import Loss
from nlident.objectives.criteria.least_squares import Criterion
from nlident.objectives.objective import Objective
from nlident.solvers.gauss_newton import MOST_FACTORED
from nlident.solvers.problem import Outcome, OutOfEvaluationsError

NOISES = ("auto", "white", "correlated")

_PLAUSIBLE = 10  # times an unknown's size
_MOST_EXPLORED = 50  # unknowns


class Spread(NamedTuple):
    """What intervals, profiles and bands are made from. Arrays are by unknown or by output."""

    finite: Floats  # the covariance within the directions that are not blind
    blind: Floats
    freedom: Floats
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
        self._plain = objective.retuned(loss=Loss())
        if len(outcome.theta) > MOST_FACTORED:
            limit = f"{MOST_FACTORED:,} unknowns"
            self.warnings.append(
                FitWarning(f"standard errors are not computed for more than {limit}")
            )
            return
        factor = outcome.factor
        if factor is None or criterion.loss != "linear":
            factor = self._plain.factor(outcome.theta)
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
        if objective.priors:
            priors = objective.tuning.prior_weight * objective.priors.precision
        fitted = len(inverse.root) - float(inverse.diagonal @ priors**2)
        sandwich = Sandwich(
            self._plain, self._outcome.theta, residuals, self._criterion, inverse, fitted
        )
        noise, is_absolute = sandwich.noise, self._criterion.weighting == "absolute"
        deviation, ranges = math.sqrt(noise.variance), self._ranges(inverse, noise.variance)
        vague = vague_unknowns(matrix, inverse, deviation, ranges)
        is_open, used = inverse.is_open, inverse
        if vague.any() and len(vague) <= _MOST_EXPLORED and not objective.setup.budget.most:
            theta, cost = self._outcome.theta, self._plain.value(self._outcome.theta)
            ends = (
                np.maximum(theta - 2 * ranges, objective.lower),
                np.minimum(theta + 2 * ranges, objective.upper),
            )
            vague |= switched_off(self._plain.factor, theta, ends, vague, deviation, cost)
        if vague.any():  # the others' errors should not come from these leaving their ranges
            limits = np.where(vague, deviation / ranges, 0.0)
            limited = inverted(np.vstack([matrix, np.diag(limits)]))
            if np.any(~vague & (limited.diagonal < inverse.diagonal / 4)):
                is_open, used, priors = vague | limited.is_open, limited, np.hypot(priors, limits)
                self.notes.append(
                    "Unlike profile(), the errors assume that the undetermined are plausible."
                )
        self._name(matrix, inverse, is_open, vague)
        finite, freedom, notes = sandwich.covariance(used, deviation * priors)
        self.notes += notes
        if is_absolute:
            self._check_weights(noise, min(freedom.min(), max(noise.freedom, 1)))
        elif noise.freedom <= 1e-6:
            is_open = np.ones_like(is_open)
            measurements = counted(objective.observations, "measurement")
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
            freedom,
            scales,
            np.sqrt(variances) / (objective.tuning.weights or 1.0),
            np.sqrt(variances * sums.inverse_weights / np.maximum(sums.counts, 1)),
        )

    def _ranges(self, inverse: Inverse, variance: float) -> Floats:
        """How far each unknown might plausibly be from its estimate; infinite if nothing says."""
        objective, theta = self._objective, self._outcome.theta
        # An estimate near 0 from a start at 0 says nothing about the size that is to be expected.
        sizes = np.where(objective.start, np.maximum(abs(objective.start), abs(theta)), np.inf)
        # Nor does one from a start near 0, if the cost is a plain parabola over its error.
        is_apart = ~inverse.is_open & (inverse.diagonal * inverse.norms**2 < 1e4)
        small = np.flatnonzero(is_apart & (np.sqrt(variance * inverse.diagonal) > sizes))
        for index in small[:_MOST_EXPLORED] if not objective.setup.budget.most else ():
            way = (
                inverse.root.T
                @ inverse.root[:, index]
                * np.sqrt(variance / inverse.diagonal[index])
            )
            sides = [
                side
                for side in (theta + way, theta - way)
                if np.all((side >= objective.lower) & (side <= objective.upper))
            ]
            rises = [
                2 * (self._plain.value(side) - self._plain.value(theta)) / variance
                for side in sides
            ]
            if rises and all(0.5 < rise < 2 for rise in rises):
                sizes[index] = np.inf
        return np.minimum(_PLAUSIBLE * sizes, (objective.upper - objective.lower) / 2)

    def _name(self, matrix: Floats, inverse: Inverse, is_open: Flags, vague: Flags) -> None:
        objective, names, inert = self._objective, self._objective.names, inverse.norms == 0
        if inert.any():
            self._warn(f"the output does not depend on {listed(names, inert)} at this point")
        if not (loose := (is_open | vague) & ~inert).any():
            return

        def change(theta: Floats) -> float:
            return objective.change(
                self._outcome.theta, np.clip(theta, objective.lower, objective.upper)
            )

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
