"""One output's candidates as a linear regression, and the routes that search and solve it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlident import _core
from nlident._types import Floats
from nlident.analysis.free_runs import FreeRuns
from nlident.errors import DataError, ModelError
from nlident.narmax.pool import FullPool, Pool, SubsetFit
from nlident.narmax.record import Record
from nlident.narmax.search import Goal, Search
from nlident.narmax.specification import Specification
from nlident.narmax.structure import Part
from nlident.narmax.terms import NOISE, Variable, has_noise
from nlident.solvers.linear import lstsq

# The least-squares method of each route. "cgs" has its answer from the selection itself.
ROUTES = {
    "cgs": None,
    "mgscgs": "mgs",
    "htcgs": "householder",
    "givcgs": "givens",
    "mblscgs": "mbls",
    "mbls": "mbls",
}
MOST_FOR_FULL_MODEL = 1_000
_LARGEST_BASIS = 1_000_000_000  # values
_TIE = 1e-3  # a difference of scores

# What multiplies a denominator's terms: minus the output, measured or predicted.
_MULTIPLIER = Variable("", NOISE + 1, 0, 0)


class Options(NamedTuple):
    specification: Specification
    route: str
    threads: int
    must_run: bool = False  # freely, so that an unstable model is of no use
    validation: FreeRuns | None = None


class Signals(NamedTuple):
    """What a regression takes from the current model. Arrays cover all samples."""

    noise: Floats | None = None
    output: Floats | None = None  # as a deviation
    denominator: Floats | None = None


class Estimate(NamedTuple):
    """Of one output."""

    parts: list[Part]
    coefficients: Floats
    covariance: Floats
    ratios: Floats
    squares: float  # of the weighted residuals
    score: float
    is_exact: bool
    within_reach: float = 0.0  # the share of `squares` that the terms next in line would remove


class Regressor:
    """`forced` are among the `candidates`; if there are no others, nothing is searched."""

    def __init__(
        self,
        record: Record,
        options: Options,
        output: int,
        candidates: list[Part],
        forced: list[Part],
        signals: Signals,
        prices: Floats,
    ) -> None:
        self._record, self._options, self._output = record, options, output
        self._candidates, self._signals = candidates, signals
        self._place = {part: index for index, part in enumerate(candidates)}
        self.rows = int(np.count_nonzero(record.weights[:, output]))
        specification = options.specification
        goal = Goal(
            rows=self.rows,
            prices=prices,
            counted=np.array([not has_noise(part.term) for part in candidates]),
            size=specification.n_terms,
            most=specification.max_terms,
            # Elimination is all that "mbls" does, and a search on residuals revises an earlier one.
            prunes=specification.prune or options.route == "mbls" or signals.noise is not None,
            forced=[self._place[part] for part in forced],
            names=[record.vocabulary.name(part.term) for part in forced],
        )
        self._is_given = len(forced) == len(candidates)
        self._target, self._weight, self._unit = self._linearised()
        regression, self._units = self._regression(candidates)
        self.search = Search(self._pool(regression, goal), goal)

    def best(self, start: Sequence[Part] = ()) -> Estimate:
        if self._is_given:
            return self.estimate(self.search.given())
        known = [self._place[part] for part in start if part in self._place]
        return self.estimate(self.search.best(known))

    def path(self) -> list[Estimate]:
        """The best of each size, smallest first."""
        most = self._options.specification.max_terms
        return [self.estimate(fit) for fit in self.search.path([]) if 0 < len(fit.terms) <= most]

    def estimate(self, fit: SubsetFit) -> Estimate:
        fit = fit if self._is_given else self.search.in_order(fit)
        parts = [self._candidates[term] for term in fit.terms]
        method = ROUTES[self._options.route]
        scaled = self._solved(parts, method) if method and parts else fit.coefficients
        units = self._unit[0] / self._units[fit.terms]
        root = fit.covariance_root() * units[:, None]
        freedom = self.rows - len(parts)
        return Estimate(
            parts,
            scaled * units,
            root @ root.T * (fit.residual / freedom if freedom > 0 else math.nan),
            fit.explained / (self.search.total or 1.0),
            fit.residual * math.prod(self._unit) ** 2,
            self.search.score(fit) + 2 * self.rows * math.log(math.prod(self._unit)),
            self.search.is_exact(fit),
            self.search.within_reach(fit),
        )

    def _linearised(self) -> tuple[Floats, Floats, tuple[float, float]]:
        """The target and the weights, and what each has been divided by.

        For y = a / b, this is the Gauss-Newton step about the current prediction. Only lagged
        measurements are among its regressors, so it has none of the bias of multiplying out.
        """
        target, weight = self._record.target(self._output), self._record.weights[:, self._output]
        output, denominator = self._signals.output, self._signals.denominator
        if output is not None and denominator is not None:
            target, weight = denominator * (target - output) + output, weight / abs(denominator)
        target = np.where(weight > 0, target, 0.0)
        units = float(abs(target).max()) or 1.0, float(weight.max())
        return target / units[0], weight / units[1], units

    def _regression(self, parts: list[Part]) -> tuple[_core.Regression, Floats]:
        noise, output = self._signals.noise, self._signals.output
        extra = {
            ("", NOISE, i): signal for i, signal in enumerate(() if noise is None else noise.T)
        }
        if output is not None:
            extra[_MULTIPLIER[:3]] = -output
        terms = [part.term + (_MULTIPLIER,) * part.in_denominator for part in parts]
        return self._record.regression(terms, self._target, self._weight, extra)

    def _pool(self, regression: _core.Regression, goal: Goal) -> Pool:
        count = len(self._candidates)
        if self._options.route == "mbls":
            if count > MOST_FOR_FULL_MODEL:
                raise ModelError(
                    f'method="mbls" fits all {count:,} candidate terms at once, and takes at most '
                    f'{MOST_FOR_FULL_MODEL:,}; use method="mblscgs"'
                )
            return FullPool(regression.reduced(self._options.threads))
        terms = min(goal.size or goal.most, count)
        if len(self._target) * terms > _LARGEST_BASIS:
            raise DataError(
                f"{len(self._target):,} samples times {terms} terms is over the limit of "
                f"{_LARGEST_BASIS:,}; use fewer samples, or lower n_terms or max_terms"
            )
        return _core.Selector(regression, self._options.threads)

    def _solved(self, parts: list[Part], method: str) -> Any:
        columns = self._regression(parts)[0].columns()
        lengths = np.sqrt(np.einsum("ij,ij->i", columns[:-1], columns[:-1]))
        columns[:-1] /= lengths[:, None]
        return lstsq(columns[:-1].T, columns[-1], method, threads=self._options.threads).x / lengths


class ByDegree:
    """Searches among the terms up to each degree in turn.

    Forward regression can stall among many candidates that nearly explain each other. A lower
    degree's answer is then a better start, and so more candidates never give a worse score.
    """

    def __init__(self, regressors: Iterable[Regressor]) -> None:
        self._regressors: list[Regressor] = []
        self._bests: list[Estimate] = []
        for regressor in regressors:
            found = regressor.best()
            if self._bests and (lower := self._bests[-1]).score < found.score - _TIE:
                found = min(lower, regressor.best(lower.parts), key=lambda each: each.score)
            self._regressors.append(regressor)
            self._bests.append(found)

    def best(self) -> Estimate:
        return self._bests[-1]

    def path(self, of_every_degree: bool = False) -> list[Estimate]:
        """Smallest first, with the best of each degree among them."""
        regressors = self._regressors if of_every_degree else self._regressors[-1:]
        found = [each for regressor in regressors for each in regressor.path()]
        found += [each for each in self._bests if each.parts]
        distinct = {frozenset(each.parts): each for each in found}.values()
        return sorted(distinct, key=lambda each: (len(each.parts), -each.score))
