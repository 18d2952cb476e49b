"""The covariance of the estimates under the noise that the residuals show."""

import math
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.analysis.disturbance import symptom
from nlident.analysis.growth import Trend
from nlident.analysis.identifiability import Inverse
from nlident.analysis.noise import Colour, Noise
from nlident.analysis.residuals import Residuals
from nlident.evaluation.engine import NoiseModel
from nlident.objectives.criteria.least_squares import Criterion
from nlident.objectives.objective import Objective

_FEW = 30  # measurements of an output, below which it matters just how many the fit uses up
_MOST_SPARSE = 12  # outputs
_IMBALANCE = 2.5


class Covariance(NamedTuple):
    matrix: Floats
    freedom: Floats  # of each variance
    notes: list[str]
    symptom: str = ""  # of a disturbance, which the matrix does not allow for


class Sandwich:
    """(J'J)^-1 J'SJ (J'J)^-1, for noise of covariance S. The objective has no robust loss."""

    def __init__(
        self,
        objective: Objective,
        theta: Floats,
        residuals: Residuals,
        criterion: Criterion,
        inverse: Inverse,
        fitted: float,
        trend: Trend | None = None,
    ) -> None:
        self._trend, self.is_absolute = trend, criterion.weighting == "absolute"
        self._objective, self._theta, self._criterion = objective, theta, criterion
        self._residuals, self._fitted, counts = residuals, fitted, residuals.sums.counts
        # An output that is seldom measured may have unknowns of its own, which use up most of it.
        sparse = np.flatnonzero((counts > 0) & (counts < _FEW))[:_MOST_SPARSE]
        is_apart = (
            np.count_nonzero(counts) > 1
            and criterion.noise != "white"
            and not objective.setup.budget.most
        )
        self._sparse = {
            j: self._factor(_alone(j, len(counts))) for j in (sparse.tolist() if is_apart else [])
        }
        used, others = np.zeros(len(counts)), counts.copy()
        for j, factor in self._sparse.items():
            used[j], others[j] = np.sum((factor @ inverse.root.T) ** 2), 0
        if objective.setup.likelihood == "normal":
            fitted -= self._used_by_sigma(inverse)
        used += (fitted - used.sum()) * others / max(others.sum(), 1)
        self.noise = Noise(residuals, used, self.is_absolute)

    def _used_by_sigma(self, inverse: Inverse) -> float:
        """The degrees of freedom that go to the standard deviations.

        If they include the noise's overall size, maximum likelihood underrates it as a mean square
        would, and the errors are corrected as those of least squares are.
        """
        sums, means = self._residuals.sums, self._objective.setup.means
        rows = np.diag(np.repeat([0.0, 1.0], means))
        factor = self._factor(NoiseModel(np.zeros((2 * means, 0)), rows, 0))
        used = float(np.sum((factor @ inverse.root.T) ** 2))
        self.is_absolute = used < 0.5 or abs(sums.squares.sum() / sums.counts.sum() - 1) > 0.05
        return used

    def covariance(self, inverse: Inverse, priors: Floats, may_be_disturbed: bool) -> Covariance:
        """`priors` is the weight of each unknown's, times the noise."""
        noise, root, option = self.noise, inverse.root, self._criterion.noise
        freedom = math.inf if self.is_absolute else max(noise.freedom, 1)
        plain = Covariance(noise.variance * (root.T @ root), np.full(root.shape[1], freedom), [])
        is_rounding = self._objective.is_exact(self._theta, self._residuals.sums.squares.sum())
        if option == "white" or is_rounding or noise.freedom < 2:
            return plain
        colours, is_uneven = self._colours(plain.notes), noise.is_uneven()
        if not (any(map(any, colours)) or is_uneven or self._trend):
            return plain
        whole = np.vstack([self._meat(colours, root), (root * priors).T]) @ root
        matrix, is_seen = whole.T @ whole, inverse.diagonal > 0
        largest = float((np.diag(matrix)[is_seen] / np.diag(plain.matrix)[is_seen]).max(initial=0))
        if self._trend:
            growing = max(float(self._trend.counts.min()) - self._fitted, 2)
            matrix *= 1 + self._fitted / growing
            freedom = min(freedom, growing / 2)
        is_coloured, found = any(map(any, colours)), ""
        slowest = 2 * max(
            1.0 if is_uneven or self._trend else largest, *(c.memory for c in colours)
        )
        independent = max(noise.freedom / max(slowest, 2), min(noise.freedom, 3))
        if is_coloured and may_be_disturbed:
            sums = self._residuals.sums
            found = symptom(self._objective, self._theta, sums, colours, independent)
        if largest < 1.1 and not (is_uneven or self._trend):
            return plain._replace(symptom=found)  # a chance pattern must not shrink the errors
        if is_uneven:
            advice = '; weighting="auto" may give better estimates' * (
                self._criterion.weighting == "relative"
            )
            plain.notes.append(
                f"The errors allow for outputs with unequal or shared noise{advice}."
            )
        if is_coloured and not found:
            size = f", and are up to {math.sqrt(largest):.2g} times those for white noise" * (
                not (is_uneven or self._trend)
            )
            plain.notes.append(f"The residuals are autocorrelated. The errors allow for it{size}.")
        freedom = min(freedom, independent) if is_coloured else freedom
        return Covariance(matrix, self._freedom(matrix, root, freedom), plain.notes, found)

    def _colours(self, notes: list[str]) -> list[Colour]:
        colours, setup = self.noise.colours(), self._objective.setup
        if self._residuals.imbalance > _IMBALANCE:
            notes.append(
                f"The noise differs {self._residuals.imbalance:.2g}-fold between experiments, "
                "which the errors do not allow for; give each Data its weights."
            )
        if (
            self._criterion.noise == "correlated"
            or setup.initial.size
            or setup.experiments[0].is_timed
        ):
            return colours
        if any(map(any, colours)):
            notes.append(
                "Successive residuals are correlated. If the samples are in order of time, "
                'noise="correlated" corrects the errors.'
            )
        return [Colour()] * len(colours)

    def _meat(self, colours: list[Colour], root: Floats) -> Floats:
        def meat(hidden: float) -> Floats:
            levels = self._trend.growth.levels if self._trend else None
            models = self.noise.models(colours, hidden)
            factors = [self._objective.coloured_factor(self._theta, m, levels) for m in models]
            return np.vstack(factors) @ root.T

        first = meat(0.0)
        # The fit has taken some of the slowest noise for signal, so the residuals understate it.
        hidden = (np.sum(first**2) / self.noise.variance - self._fitted) / self.noise.freedom
        return meat(min(hidden, 2)) if any(map(any, colours)) and hidden > 0.01 else first

    def _freedom(self, matrix: Floats, root: Floats, overall: float) -> Floats:
        """Satterthwaite's: what comes from a sparse output is as uncertain as its noise."""
        rest, inverse = np.ones(len(matrix)), np.zeros(len(matrix))
        for j, factor in self._sparse.items() if not self.is_absolute else ():
            own = self.noise.variances[j] * np.sum((factor @ root.T @ root) ** 2, axis=0)
            share = np.minimum(own / np.maximum(np.diag(matrix), 1e-300), 1)
            rest, inverse = rest - share, inverse + share**2 / max(self.noise.freedoms[j], 1)
        return np.maximum(1 / (inverse + np.maximum(rest, 0) ** 2 / overall), 1)

    def _factor(self, noise: NoiseModel) -> Floats:
        return self._objective.coloured_factor(self._theta, noise)


def _alone(output: int, outputs: int) -> NoiseModel:
    return NoiseModel(np.zeros((outputs, 0)), np.diag(np.eye(outputs)[output]), 0)
