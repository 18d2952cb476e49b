"""What the residuals say about the noise: its size, and how it depends on its past."""

import functools
import math
from typing import NamedTuple

import numpy as np

from nlident import _core
from nlident._types import Floats
from nlident.analysis.residuals import MOST_LAGS, Residuals
from nlident.evaluation.engine import NoiseModel

_SAMPLES_A_LAG = 15
_FEWEST_DETAILS = 3  # in an octave; a fit has taken most of any slower noise for signal
_DRIFT_DEVIANCE = 6.0  # that white noise reaches in about one record of fifty
_DRIFT_SHARES = np.geomspace(1e-3, 10, 13)  # of the faster noise's variance


class Colour(NamedTuple):
    """An autoregression, and beside it a slow drift of first order."""

    order: int = 0
    memory: float = 0.0  # of the drift, in measurements
    share: float = 0.0  # of the variance, that is the drift's


class Noise:
    """`variances` are those that count for the estimates, which a robust loss changes.

    `fitted` is the degrees of freedom that the fit has taken from each output.
    """

    def __init__(self, residuals: Residuals, fitted: Floats, is_absolute: bool) -> None:
        self._sums, self._longest = sums, _ = residuals.sums, residuals.longest
        self._counts = counts = np.maximum(sums.counts, 1)
        self.freedoms = np.maximum(sums.counts - fitted, 0)
        self.freedom = float(self.freedoms.sum())
        stiffness = np.maximum(sums.stiffness / counts, 0.05)
        self.stiffness = float(stiffness @ sums.counts / sums.counts.sum())
        squares = sums.lagged[:, 0] / stiffness**2
        overall = float(squares.sum()) / max(self.freedom, 1e-6)
        # An output that the fit passes right through is taken to be as noisy as its weight says.
        self.observed = np.where(
            self.freedoms > 0.5, squares / np.maximum(self.freedoms, 0.5), overall
        )
        self._is_absolute = is_absolute
        self.variances = np.ones(len(counts)) if is_absolute else self.observed
        self.variance = 1.0 if is_absolute else overall

    def colours(self) -> list[Colour]:
        """Each order is chosen by the Bayesian information criterion."""
        found = []
        for j, (lagged, count) in enumerate(
            zip(self._sums.lagged, self._counts.tolist(), strict=True)
        ):
            most = min(MOST_LAGS, int(count) // _SAMPLES_A_LAG) if lagged[0] > 0 else 0
            shares = _core.levinson(lagged[: most + 1])[1]
            scores = [count * math.log(s) + n * math.log(count) for n, s in enumerate(shares)]
            order = scores.index(min(scores))
            drift = self._drift(j, _core.levinson(lagged[: order + 1])[0]) if most else ()
            found.append(Colour(order, *drift))
        return found

    def _drift(self, output: int, coefficients: Floats) -> tuple[float, float]:
        """A few lags miss weak, slow noise, which the slow octaves of a Haar transform show."""
        counts = self._sums.detail_counts[output]
        counts = counts[counts >= _FEWEST_DETAILS]
        if len(counts) < 4:
            return 0.0, 0.0
        memories, slow = _drifts(len(counts))
        shapes = _haar_variances(coefficients, len(counts)) + slow
        sizes = (1 / shapes) @ self._sums.details[output, : len(counts)]
        deviances = counts.sum() * np.log(sizes) + np.log(shapes) @ counts
        if not deviances[0] - deviances.min() > _DRIFT_DEVIANCE:
            return 0.0, 0.0
        size, memory = divmod(int(np.argmin(deviances)) - 1, len(memories))
        return float(memories[memory]), float(_DRIFT_SHARES[size] / (1 + _DRIFT_SHARES[size]))

    def is_uneven(self) -> bool:
        """Whether the outputs' noise differs in size, or is shared, by the same criterion."""
        used = self.freedoms > 0.5
        if (outputs := int(used.sum())) <= 1:
            return False
        # With so few to spare, no test could show that an output is noisier than the others.
        if np.any(used & (self.freedoms < 5) & (self._counts < self._counts.max() / 4)):
            return True
        sizes = -self.freedoms[used] @ np.log(
            np.maximum(self.variances[used] / self.variance, 1e-300)
        )
        return bool(
            sizes > (outputs - 1) * math.log(self._counts.sum()) or self._correlation() is not None
        )

    def models(self, colours: list[Colour], hidden: float = 0.0) -> list[NoiseModel]:
        """Their covariances add up. `hidden` is slow noise that the fit has taken for signal, as a
        share of what is left."""
        fast, slow = [], []
        for lagged, (order, memory, share) in zip(self._sums.lagged, colours, strict=True):
            extra = hidden * bool(order and not share)
            coefficients, (*_, left) = _core.levinson(lagged[: order + 1] + extra * lagged[0])
            fast.append((coefficients, left, (1 - share) * (1 + extra * (not self._is_absolute))))
            decay = math.exp(-1 / memory) if share else 0.0
            slow.append((np.array([decay]), 1 - decay**2, share and share + hidden))
        return [self._model(parts) for parts in (fast, slow) if any(part[2] for part in parts)]

    def _model(self, parts: list[tuple[Floats, float, float]]) -> NoiseModel:
        """From each output's coefficients, the share of their variance that is new in each
        measurement, and that variance as a share of the output's."""
        order = max(len(part[0]) for part in parts)
        coefficients, innovations = np.zeros((len(parts), order)), self.variances.copy()
        for j, (own, left, share) in enumerate(parts):
            if len(own):
                own, left = _by_sample(own, left, self._sums.spacing[j] / self._counts[j])
            coefficients[j, : len(own)] = own
            innovations[j] *= left * share
        correlation, root = self._correlation(), np.diag(np.sqrt(innovations))
        if correlation is not None:
            values, vectors = np.linalg.eigh(correlation)
            root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T @ root
        tail = min(max(map(_decay_time, coefficients)), 5 * self._longest)
        return NoiseModel(coefficients, root, tail + order)

    def _correlation(self) -> Floats | None:
        products, outputs = self._sums.products, len(self._counts)
        if outputs == 1:
            return None
        sizes = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
        correlation = products / np.outer(sizes, sizes)
        np.fill_diagonal(correlation, 1.0)
        count = float(np.median(self._counts))
        gain = -count * math.log(max(np.linalg.det(correlation), 1e-300))
        return correlation if gain > outputs * (outputs - 1) / 2 * math.log(max(count, 8)) else None


def _decay_time(coefficients: Floats) -> int:
    """In which the response to one value falls to a fiftieth."""
    radii = abs(coefficients)
    if len(coefficients) > 1:
        companion = np.eye(len(coefficients), k=-1)
        companion[0] = coefficients
        radii = np.abs(np.linalg.eigvals(companion))
    slowest = max([0.01, *radii.tolist()])
    return math.ceil(-4 / math.log(min(slowest, 1 - 1e-9)))


def _haar_variances(coefficients: Floats, octaves: int) -> Floats:
    """By octave, of an autoregression with the variance 1."""
    if not len(coefficients):
        return np.ones(octaves)
    size = 1 << min(max(6 * _decay_time(coefficients), 64), 1 << 17).bit_length()
    lagged = np.fft.irfft(abs(np.fft.rfft(np.append(1, -coefficients), size)) ** -2.0)[: size // 2]
    growth = 2 * np.cumsum(lagged / lagged[0]) - 1  # of a sum's variance with each further term
    lengths = 2 ** np.arange(octaves + 1)
    within = np.minimum(lengths, len(growth))
    return np.maximum(
        _from_sums(np.cumsum(growth)[within - 1] + (lengths - within) * growth[-1]), 1e-12
    )


@functools.cache
def _drifts(octaves: int) -> tuple[Floats, Floats]:
    """The memories that are tried, and by octave the variances of no drift and then of each share
    with each memory."""
    memories, lengths = np.ldexp(1.0, np.arange(2, octaves + 1)), 2.0 ** np.arange(octaves + 1)
    decay = np.exp(-1 / memories)[:, None]
    sums = (lengths * (1 - decay**2) - 2 * decay * (1 - decay**lengths)) / (1 - decay) ** 2
    variances = _DRIFT_SHARES[:, None, None] * np.maximum(_from_sums(sums), 0)
    return memories, np.vstack([np.zeros(octaves), variances.reshape(-1, octaves)])


def _from_sums(variances: Floats) -> Floats:
    """Those of Haar coefficients, from those of sums of 1, 2, 4, ... values."""
    return (4 * variances[..., :-1] - variances[..., 1:]) / 2.0 ** np.arange(1, variances.shape[-1])


def _by_sample(coefficients: Floats, share: float, spacing: float) -> tuple[Floats, float]:
    """For an output that is seldom measured, the first-order model with the same slow noise."""
    if spacing < 1.2:
        return coefficients, share
    gain = share / (1 - coefficients.sum()) ** 2
    decay = max((gain - 1) / (gain + 1), 0) ** (1 / spacing)
    return np.array([decay]), 1 - decay**2
