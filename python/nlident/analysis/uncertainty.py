"""How well the data determine the estimates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlident._checks import frozen
from nlident._types import Flags, Floats
from nlident.analysis.covariance import Sandwich
from nlident.analysis.growth import PLAIN_RATIO, Growth, Trend, trend_in
from nlident.analysis.identifiability import (
    Inverse,
    combinations,
    inverted,
    listed,
    switched_off,
    vague_unknowns,
)
from nlident.analysis.linearity import curved_unknowns
from nlident.analysis.noise import Noise
from nlident.analysis.residuals import Residuals, output_sizes, residuals_at
from nlident.errors import FitWarning, IdentifiabilityWarning, counted
from nlident.objectives.criteria.least_squares import Criterion
from nlident.objectives.objective import Objective
from nlident.solvers.gauss_newton import MOST_FACTORED
from nlident.solvers.problem import Outcome, OutOfEvaluationsError

NOISES = ("auto", "white", "correlated")

_PLAUSIBLE = 10  # times an unknown's size
_MOST_EXPLORED = 50  # unknowns
_SMOOTH = 0.7  # the correlation of successive residuals
_BETTER = (
    "for better estimates give the model a sigma=, such as lambda y, p: p.cv * y, or fit counts "
    'with loss="poisson"'
)
_DISTURBED = (
    "If the plant is disturbed or the model lacks something, the estimates may be biased and their "
    'errors too small; try focus="prediction"'
)
# By the likelihood: what states the size of the noise, and what to do if that is too small.
_STATED_BY = {
    "": ("the weights say", ""),
    "normal": ("sigma says", "; give it a factor to estimate"),
    "poisson": ("Poisson counts have", "; try sigma=lambda y, p: p.spread * np.sqrt(y)"),
}


class Spread(NamedTuple):
    """What intervals, profiles and bands are made from. Arrays are by theta or by output."""

    finite: Floats  # the covariance within the directions that are not blind
    blind: Floats
    freedom: Floats
    cost_scales: Floats  # twice the rise of the cost at one standard error
    noise: Floats  # standard deviations, under the data's own weights
    plain_noise: Floats  # and without any
    growth: Growth | None = None  # of those with the signal


class Uncertainty:
    """An undetermined unknown has an infinite variance, and NaN for its covariances."""

    def __init__(
        self,
        objective: Objective,
        outcome: Outcome,
        residuals: Residuals,
        criterion: Criterion,
        may_be_disturbed: bool = False,
        levels: Sequence[str] = (),
    ) -> None:
        """`may_be_disturbed`: whether a Kalman filter is an option that was not taken. `levels` are
        parameters of the noise that the user has not asked for, and is not warned about."""
        self._is_asked = np.ones(len(outcome.theta), dtype=bool)
        for places in (objective.unknowns.places(name, "levels") for name in levels):
            self._is_asked[places[places >= 0]] = False
        self._may_be_disturbed = may_be_disturbed and criterion.noise == "auto"
        self.covariance: Floats | None = None
        self.spread: Spread | None = None
        self.undetermined: list[str] = []
        self.warnings: list[FitWarning] = []
        self.notes: list[str] = []
        self.disturbance = ""  # what there is to say of one
        self._outcome, self._criterion, self._objective = outcome, criterion, objective
        # A robust loss leaves the columns as they are, and changes what counts as the noise.
        self._plain = objective.for_errors()
        if len(outcome.theta) > MOST_FACTORED:
            limit = f"{MOST_FACTORED:,} unknowns"
            self.warnings.append(
                FitWarning(f"standard errors are not computed for more than {limit}")
            )
            return
        factor = outcome.factor
        if factor is None or self._plain is not objective:
            factor = self._plain.factor(outcome.theta)
        if not np.isfinite(np.einsum("ij,ij", factor, factor)):
            self.warnings.append(
                FitWarning("there are no standard errors, as the Jacobian is not finite")
            )
            return
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            self._assess(factor[:, :-1], residuals)

    def _assess(self, matrix: Floats, residuals: Residuals) -> None:
        objective, theta, inverse = self._objective, self._outcome.theta, inverted(matrix)
        priors = np.zeros(matrix.shape[1])
        if objective.priors:
            priors = objective.priors.expected().linearised(theta, objective.tuning.prior_weight)[0]
        fitted = len(inverse.root) - float(inverse.diagonal @ priors**2)
        if trend := self._trend(residuals):
            residuals = residuals_at(objective, theta, trend.growth)
        sandwich = Sandwich(self._plain, theta, residuals, self._criterion, inverse, fitted, trend)
        noise, is_absolute = sandwich.noise, sandwich.is_absolute
        deviation, ranges = math.sqrt(noise.variance), self._ranges(inverse, noise.variance)
        vague = vague_unknowns(matrix, inverse, deviation, ranges) & self._is_asked
        is_open, used = inverse.is_open, inverse
        if vague.any() and len(vague) <= _MOST_EXPLORED and not objective.setup.budget.most:
            ends = (
                np.maximum(theta - 2 * ranges, objective.lower),
                np.minimum(theta + 2 * ranges, objective.upper),
            )
            vague |= switched_off(self._plain, theta, ends, vague, deviation) & self._is_asked
        if vague.any():  # the others' errors should not come from these leaving their ranges
            limits = np.where(vague, deviation / ranges, 0.0)
            limited = inverted(np.vstack([matrix, np.diag(limits)]))
            # Some have only a slight share in what the data do not see.
            is_slight = is_open & ~limited.is_open & (limited.diagonal < 10 * inverse.diagonal)
            if np.any(~vague & (is_slight | (limited.diagonal < inverse.diagonal / 4))):
                is_open, used, priors = vague | limited.is_open, limited, np.hypot(priors, limits)
                self.notes.append(
                    "Unlike profile(), the errors assume that the undetermined are plausible."
                )
        self._name(matrix, inverse, is_open & self._is_asked, vague)
        finite, freedom, notes, symptom = sandwich.covariance(
            used, deviation * priors, self._may_be_disturbed
        )
        self.notes += notes
        self.disturbance = symptom and f"the residuals {symptom}. {_DISTURBED}"
        if is_absolute and not objective.is_exact(theta, residuals.sums.squares.sum()):
            self._check_weights(noise, min(freedom.min(), max(noise.freedom, 1)))
        if not is_absolute and noise.freedom <= 1e-6:
            is_open = np.ones_like(is_open)
            measurements = counted(objective.observations, "measurement")
            self._warn(
                f"{measurements} cannot give standard errors for {counted(len(is_open), 'unknown')}"
            )
        self._check_linearity(used, noise.variance, ~(is_open | vague) & self._is_asked)
        self.undetermined = [
            objective.names[i] for i in np.flatnonzero(is_open & self._is_asked | vague)
        ]
        covariance = finite.copy() if is_open.any() else finite
        if objective.unknowns.has_logs:
            slopes = objective.unknowns.slopes(theta)
            covariance = finite * slopes * slopes[:, None]
        covariance[is_open, :] = covariance[:, is_open] = np.nan
        covariance[is_open, is_open] = np.inf
        self.covariance, sums = frozen(covariance), residuals.sums
        scales = (
            np.where(is_open, noise.variance, np.diag(finite) / used.diagonal) * noise.stiffness
        )
        variances = noise.variances if is_absolute or noise.freedom > 0 else np.inf * sums.counts
        means = objective.setup.means
        self.spread = Spread(
            finite,
            used.blind,
            freedom,
            scales,
            (np.sqrt(variances) / (objective.tuning.weights or 1.0))[:means],
            np.sqrt(variances * sums.inverse_weights / np.maximum(sums.counts, 1))[:means],
            trend.growth if trend else None,
        )

    def _trend(self, residuals: Residuals) -> Trend | None:
        """Of noise that plainly grows with the signal, where the fit took it for constant."""
        objective, criterion, sums = self._objective, self._criterion, residuals.sums
        is_plain = criterion.loss == "linear" and criterion.weighting != "absolute"
        if not is_plain or criterion.noise == "white":
            return None
        trend = trend_in(sums.bins, output_sizes(objective))
        if trend is None or objective.is_exact(self._outcome.theta, sums.squares.sum()):
            return None
        worst, is_plain = int(np.argmax(trend.ratios)), trend.ratios.max() >= PLAIN_RATIO
        if sums.lagged[worst, 1] > _SMOOTH * sums.lagged[worst, 0]:
            return None  # a model's own misfit grows with the signal too
        name, ratio = objective.setup.output_name(worst), trend.ratios[worst]
        finding = f"residuals of {name} grow {ratio:.0f}-fold with the signal"
        if is_plain:
            self.warnings.append(FitWarning(f"the {finding}. The errors allow for it; {_BETTER}"))
            return trend
        self.notes.append(f"The {finding}, which the errors do not allow for; {_BETTER}.")
        return None

    def _check_linearity(self, inverse: Inverse, variance: float, determined: Flags) -> None:
        objective, (theta, cost) = self._objective, self._outcome[:2]
        is_cheap = objective.setup.code is not None and not objective.setup.budget.most
        if not (is_cheap and self._outcome.success and self._plain is objective):
            return
        if objective.is_exact(theta, objective.squares(cost)):
            return
        inside = determined & (theta > objective.lower) & (theta < objective.upper)
        covariance = variance * (inverse.root.T @ inverse.root)
        if curved := curved_unknowns(objective, theta, cost, covariance, variance, inside):
            names = ", ".join(objective.names[index] for index in curved)
            self.notes.append(
                f"The standard error is a poor guide to the interval of {names}, as the model is "
                "curved or bounded within it; use profile()."
            )

    def _ranges(self, inverse: Inverse, variance: float) -> Floats:
        """How far each unknown might plausibly be from its estimate; infinite if nothing says."""
        objective, theta = self._objective, self._outcome.theta
        # An estimate near 0 from a start at 0 says nothing about the size that is to be expected.
        sizes = np.where(objective.start, np.maximum(abs(objective.start), abs(theta)), np.inf)
        sizes[objective.logarithmic] = 1.0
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
        objective, names = self._objective, self._objective.names
        inert = (inverse.norms == 0) & self._is_asked
        if inert.any():
            self._warn(f"the output does not depend on {listed(names, inert)} at this point")
        if not (loose := (is_open | vague) & ~inert).any():
            return

        theta, unknowns = self._outcome.theta, objective.unknowns
        bounds = unknowns.lower[unknowns.free], unknowns.upper[unknowns.free]

        def change(values: Floats) -> float:
            return objective.change(theta, unknowns.theta_of(np.clip(values, *bounds)))

        try:
            known = combinations(
                matrix / unknowns.slopes(theta), loose, unknowns.natural(theta), names, change
            )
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
        setup = self._objective.setup
        limit = max(2, 1 + 6 * math.sqrt(2 * setup.means / freedom))
        is_noisier = (noise.observed > limit) & (noise.freedoms > 0)
        if noise.freedom < 1 or not is_noisier.any():
            return
        names = listed(list(map(setup.output_name, range(len(is_noisier)))), is_noisier)
        size = f"{'up to ' * (', ' in names)}{math.sqrt(noise.observed[is_noisier].max()):.2g}"
        source, cure = _STATED_BY[setup.likelihood]
        self.warnings.append(
            FitWarning(
                f"the residuals{f' of {names}' * (setup.means > 1)} are {size} times what "
                f"{source}, so the standard errors are too small{cure}"
            )
        )

    def _warn(self, message: str) -> None:
        self.warnings.append(IdentifiabilityWarning(message))
