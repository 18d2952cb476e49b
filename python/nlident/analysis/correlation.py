"""Billings' correlation tests of a dynamic model's residuals."""

import math
from dataclasses import dataclass

import numpy as np

from nlident._types import Floats, Indices
from nlident.errors import DataError, ModelError, printable
from nlident.experiments import Experiment, columns, inputs_of

_RISK = 0.05


@dataclass(frozen=True, eq=False)
class CorrelationTest:
    """One correlation against lag, which is 0 for a model that leaves only noise.

    Each value then lies within +-`band` with 95% probability. `passed` uses the wider `limit`,
    within which all the values of all the tests lie with that probability.
    """

    name: str
    lags: Indices
    values: Floats
    band: float
    limit: float

    @property
    def passed(self) -> bool:
        return bool(np.all(abs(self.values) <= self.limit))


class CorrelationTests(tuple[CorrelationTest, ...]):
    """A tuple of tests. Print it for a table."""

    @property
    def passed(self) -> bool:
        return all(test.passed for test in self)

    def __repr__(self) -> str:
        width = max(len(printable(test.name)) for test in self)
        lines = [f"  {'test':<{width}}  largest  at lag   limit"]
        for test in self:
            worst = int(np.argmax(abs(test.values)))
            numbers = f"{test.values[worst]:7.3f}  {test.lags[worst]:6}  {test.limit:6.3f}"
            verdict = "passed" if test.passed else "FAILED"
            lines.append(f"  {printable(test.name):<{width}}  {numbers}  {verdict}")
        return "\n".join(lines)


def noise_and_inputs(
    experiments: list[Experiment], outputs: list[Floats], skipped: int
) -> tuple[list[Floats], list[Floats]]:
    """What `correlate` takes, without each experiment's first samples."""
    residuals = []
    for each, output in zip(experiments, outputs, strict=True):
        if each.y is None:
            raise DataError("the tests need a measured y")
        if not np.isfinite(output).all():
            raise ModelError("the model's output is not finite on these data")
        weights = 1.0 if each.weights is None else np.where(each.weights > 0, each.weights, np.nan)
        errors = each.y - output
        errors[abs(errors) <= 1e-11 * abs(output).max(axis=0)] = 0  # rounding has patterns too
        residuals.append(columns(weights * errors)[skipped:])
    return residuals, [inputs_of(each)[skipped:] for each in experiments]


def correlate(residuals: list[Floats], inputs: list[Floats], lags: int) -> CorrelationTests:
    """From each experiment's residuals, NaN where there is none, and its inputs."""
    from statistics import NormalDist  # slow to import

    # The padding keeps any lag from reaching across a join.
    e, u = (
        np.vstack([np.pad(part, ((0, lags + 1), (0, 0)), constant_values=np.nan) for part in parts])
        for parts in (residuals, inputs)
    )
    ahead, either = np.arange(1, lags + 1), np.arange(-lags, lags + 1)
    pairs = []  # the name, what comes first, what comes `lags` later, and the lags
    for i, noise in enumerate(e.T):
        if np.count_nonzero(~np.isnan(noise)) <= lags:
            raise DataError(f"correlations to lag {lags} need more residuals than that")
        a = "e" + str(i + 1) * (e.shape[1] > 1)
        uncentred = noise / (np.sqrt(np.nanmean(noise**2)) or 1.0)  # so that a constant error fails
        pairs.append((f"{a}, {a}", uncentred, uncentred, ahead))
        noise = _standardised(noise)
        for j, signal in enumerate(u.T):
            b, signal = "u" + str(j + 1) * (u.shape[1] > 1), _standardised(signal)
            pairs += [
                (f"{b}, {a}", signal, noise, either),
                (f"{a}*{b}, {a}", _standardised(noise * signal), noise, ahead),
                (f"{b}^2, {a}", _standardised(signal**2), noise, either),
                (f"{b}^2, {a}^2", _standardised(signal**2), _standardised(noise**2), either),
            ]
    comparisons = sum(len(shifts) for *_, shifts in pairs)
    single, joint = (NormalDist().inv_cdf(1 - _RISK / 2 / n) for n in (1, comparisons))
    tests = []
    for name, first, second, shifts in pairs:
        values, deviation = _correlation(first, second, shifts)
        tests.append(CorrelationTest(name, shifts, values, single * deviation, joint * deviation))
    return CorrelationTests(tests)


def _standardised(values: Floats) -> Floats:
    """With mean 0 and variance 1; all 0 if it is constant but for rounding."""
    known = values[~np.isnan(values)]
    spread = float(known.std())
    return (values - known.mean()) / spread if spread > 1e-12 * abs(known).max() else 0 * values


def _correlation(first: Floats, second: Floats, lags: Indices) -> tuple[Floats, float]:
    """The values, and their standard deviation if the two are independent and one is white."""
    count = np.count_nonzero(~np.isnan(first * second))
    a, b = np.nan_to_num(first), np.nan_to_num(second)
    sums = [a[: len(a) - k] @ b[k:] if k >= 0 else a[-k:] @ b[:k] for k in lags]
    return np.array(sums) / count, 1 / math.sqrt(count)
