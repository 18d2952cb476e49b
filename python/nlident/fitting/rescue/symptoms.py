"""What shows that a descent has ended in the wrong place."""

import math
from functools import cached_property

import numpy as np

from nlident._types import Flags, Floats
from nlident.evaluation.part import Tuned
from nlident.evaluation.setup import Point
from nlident.experiments import inputs_of
from nlident.objectives.objective import Objective
from nlident.solvers.curvature import column_norms
from nlident.solvers.problem import Outcome
from nlident.solvers.subproblem import singular_triplets

_POOR, _POOR_CURVE = 0.4, 0.02  # the share of the data's variance that is left
_PATTERN, _SMOOTH = 0.15, 0.8  # values of `smoothness`
_MERGED = 1e-6  # a singular value, for columns of unit length
_NO_EFFECT = 0.01  # of doubling an unknown, in the noise's standard deviations


class Symptoms:
    """Each is worked out when it is asked for, the cheapest first, so a good fit pays little."""

    def __init__(self, objective: Objective, outcome: Outcome) -> None:
        self._objective, self._outcome = objective, outcome

    @property
    def are_present(self) -> bool:
        objective, outcome = self._objective, self._outcome
        # A rig's model leaves smooth residuals at its best, and a curve's seldom does.
        is_poor = self.unexplained > (_POOR if objective.setup.initial.size else _POOR_CURVE)
        is_astray = is_poor or not outcome.success
        if not is_astray and self._rank == len(outcome.theta):
            return False
        if objective.is_exact(outcome.theta, objective.squares(outcome.cost)):
            return False
        if self.unexplained > 0.99:
            return True
        if not self.has_pattern:
            return False
        is_smooth = self.smoothness > _SMOOTH
        is_plain = self.unexplained > _POOR or not outcome.success or (is_poor and is_smooth)
        return is_plain or self.is_degenerate

    @property
    def are_grave(self) -> bool:
        return self.unexplained > _POOR and self.are_present

    @cached_property
    def unexplained(self) -> float:
        """The residuals' sum of squares, over what each output's mean would leave."""
        objective, totals = self._objective, self._objective.totals
        if not (objective.is_likelihood or objective.tuning.loss.scales):
            means = totals.sums / np.maximum(totals.weights, 1e-300)
            variations = totals.squares * (1 - 1e-12) - means * totals.sums
            variation = float((variations * np.square(objective.tuning.weights or 1.0)).sum())
            squares = 2 * (self._outcome.cost - objective.prior_cost(self._outcome.theta))
            if squares < _POOR * variation:
                return squares / variation
        squares, variation, _ = self._sums
        return squares / variation if variation else 0.0

    @property
    def smoothness(self) -> float:
        """The correlation of neighbouring residuals."""
        squares, _, neighbours = self._sums
        return neighbours / squares if squares else 0.0

    @property
    def has_pattern(self) -> bool:
        return self.smoothness > _PATTERN

    @cached_property
    def is_degenerate(self) -> bool:
        """Whether unknowns have lost their effect or merged, which they need not have."""
        objective, theta = self._objective, self._outcome.theta
        if self._rank == len(theta):
            return False
        if not self._effective(self._factor, theta).all():
            return True
        jitter = np.random.default_rng(0).uniform(0.05, 0.3, len(theta))
        nearby = np.clip(theta + jitter * self._sizes(theta), objective.lower, objective.upper)
        others = (self._rank_of(objective.factor(at), at) for at in (nearby, objective.start))
        return any(rank > self._rank for rank in others)

    @cached_property
    def _factor(self) -> Floats:
        outcome = self._outcome
        return self._objective.factor(outcome.theta) if outcome.factor is None else outcome.factor

    @cached_property
    def _rank(self) -> int:
        return self._rank_of(self._factor, self._outcome.theta)

    def _rank_of(self, factor: Floats, theta: Floats) -> int:
        norms = column_norms(factor)
        kept = self._effective(factor, theta) & (norms < np.inf)
        values = (
            singular_triplets(factor[:, :-1][:, kept] / norms[kept])[1] if kept.any() else norms[:0]
        )
        return int(np.count_nonzero(values > _MERGED))

    def _effective(self, factor: Floats, theta: Floats) -> Flags:
        """An unknown at 0 or on a bound counts if it has any effect."""
        objective, norms = self._objective, column_norms(factor)
        noise = math.sqrt(objective.variance(self._outcome.cost))
        is_held = (theta == 0) | (theta == objective.lower) | (theta == objective.upper)
        return (norms * self._sizes(theta) > _NO_EFFECT * noise) | is_held & (norms > 0)

    def _sizes(self, theta: Floats) -> Floats:
        objective = self._objective
        return np.where(objective.logarithmic, 1.0, np.maximum(abs(theta), abs(objective.start)))

    @cached_property
    def _sums(self) -> list[float]:
        return list(np.sum(self._objective.map(_summed, self._outcome.theta), axis=0).tolist())


def _summed(on: Tuned, point: Point) -> Floats:
    """The squares of the residuals and of the data about their means, and neighbours' products."""
    setup, outputs, sums = on.setup, on.outputs(point), np.zeros(3)
    errors, weights = setup.errors(outputs), setup.weights_at(outputs)
    order = np.arange(setup.samples)
    if not setup.initial.size and inputs_of(setup.experiments[0]).shape[1] == 1:
        order = np.argsort(
            np.vstack([inputs_of(each) for each in setup.experiments])[:, 0], kind="stable"
        )
    for j in range(setup.means):
        if len(rows := order[setup.weights[order, j] > 0]):
            e, y, w = errors[rows, j], setup.measured[rows, j], weights[rows, j] ** 2
            variation = np.sum(w * (y - np.sum(w * y) / w.sum()) ** 2)
            is_constant = y.min() == y.max()  # then the mean is no yardstick
            sums += (
                0 if is_constant else np.array([np.sum(e * e), variation, np.sum(e[1:] * e[:-1])])
            )
    return sums
