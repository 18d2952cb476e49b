"""Scores a model by free runs, on its training data or on data that were held out."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from nlident._types import Floats
from nlident.errors import DataError, DivergenceWarning, FitWarning, ModelError, counted, silenced
from nlident.evaluation.moments import moments
from nlident.experiments import Experiment, columns, inputs_of, weights_of

DO_NOT_RELY = "Do not rely on this model"

_LONGEST_WARMUP = 50
_HELD_OUT = 0.25
_LEAST_MARGIN, _MOST_MARGIN = 0.02, 0.25
_LEAST_SHARE = 0.7
_IDLE = 0.003  # of the variance of the most active stretch
_EXACT = 1e-9  # of the outputs' spread; what is smaller is rounding
_WORSE_UNDRIVEN = 1.5  # without an input, even a right model drifts out of step


class Simulator(Protocol):
    def simulate(
        self, experiments: list[Experiment], warmup: int = 0, threads: int | None = None
    ) -> list[Floats]: ...


class OutputFit(NamedTuple):
    name: str
    rmse: float
    explained: float  # 1 - |error| / |y - mean(y)|


def usual_warmup(experiments: Sequence[Experiment]) -> int:
    return max(min(_LONGEST_WARMUP, min(map(len, experiments)) // 5), 1)


def measured(experiments: Sequence[Experiment]) -> tuple[Floats, Floats]:
    """All their y, with 0 in a gap, and its weights."""
    if any(each.y is None for each in experiments):
        raise DataError("an experiment has no y to compare the model with")
    y = np.vstack([columns(np.asarray(each.y)) for each in experiments])
    weights = np.vstack([columns(np.asarray(weights_of(each))) for each in experiments])
    return np.where(weights > 0, y, 0.0), weights


def spreads(experiments: Sequence[Experiment]) -> Floats:
    """Each output's standard deviation, or 1 if it has none."""
    y, weights = measured(experiments)
    found = moments(y, weights > 0)
    deviations = np.sqrt(found.squares / np.maximum(found.counts, 1))
    return np.where(deviations > 1e-12 * abs(y).max(axis=0), deviations, 1.0)


def from_first_measurement(experiments: Sequence[Experiment]) -> list[Experiment]:
    """Without the leading samples, or whole experiments, on which no warm-up could begin."""
    flags = [np.asarray(measured([each])[1].any(axis=1)) for each in experiments]
    return [
        each if is_measured[0] else each[int(np.argmax(is_measured)) :]
        for each, is_measured in zip(experiments, flags, strict=True)
        if is_measured.any()
    ]


class FreeRuns:
    """Runs as `simulate` makes them, scored after the warm-up. `units` are those of `error`."""

    def __init__(
        self, experiments: list[Experiment], warmup: int, units: Floats | None = None
    ) -> None:
        self.units = spreads(experiments) if units is None else units
        if warmup:
            usable = [each for each in from_first_measurement(experiments) if len(each) > warmup]
            experiments = usable or experiments
        self._y, self._weights = measured(experiments)
        self._weights[np.concatenate([np.arange(len(each)) < warmup for each in experiments])] = 0
        self.experiments, self.warmup = experiments, warmup
        self.counts = np.count_nonzero(self._weights, axis=0)

    @property
    def margin(self) -> float:
        """The factor within which two errors tie: about one standard error."""
        return 1 + float(np.clip((2 * self.counts.sum() + 1) ** -0.5, _LEAST_MARGIN, _MOST_MARGIN))

    def run(self, model: Simulator, threads: int = 1) -> list[Floats]:
        try:
            with silenced():
                return model.simulate(self.experiments, self.warmup, threads)
        except ModelError:
            if not self.warmup:
                raise
        # The model is not finite even in the warm-up.
        return [np.full((len(each), len(self.counts)), np.nan) for each in self.experiments]

    def error(self, outputs: list[Floats]) -> float:
        """The mean, over the outputs, of the weighted RMSE in `units`."""
        errors = self.rmse(outputs, is_weighted=True) / self.units
        return max(float(errors[self.counts > 0].mean()), _EXACT)

    def squares(self, outputs: list[Floats]) -> Floats:
        """The sum of each output's squared weighted errors."""
        with np.errstate(all="ignore"):
            return self.rmse(outputs, is_weighted=True) ** 2 * np.sum(self._weights**2, axis=0)

    def cost(self, outputs: list[Floats]) -> float:
        return float(self.squares(outputs).sum()) / 2

    def rmse(self, outputs: list[Floats], is_weighted: bool = False) -> Floats:
        """Infinite for a run that diverges."""
        weights = self._weights if is_weighted else np.sign(self._weights)
        with np.errstate(all="ignore"):
            squares = np.sum((weights * self._errors(outputs)) ** 2, axis=0)
            means = squares / np.where(self.counts, np.sum(weights**2, axis=0), 1.0)
        return np.where(np.isnan(means), np.inf, np.sqrt(means))

    def fits(self, outputs: list[Floats]) -> list[OutputFit]:
        found, fits = moments(self._y, self._weights > 0), []
        names, is_alone = self.experiments[0].output_names, len(self.counts) == 1
        for index, rmse in enumerate(self.rmse(outputs).tolist()):
            name = names[index] if names else "y" if is_alone else f"y[{index}]"
            if self.counts[index]:
                spread = math.sqrt(found.squares[index] / self.counts[index])
                varies = spread > 1e-12 * abs(self._y[:, index]).max() or rmse == math.inf
                explained = 1 - rmse / (spread or 1.0) if varies else math.nan
                fits.append(OutputFit(name, rmse, explained))
        return fits

    def warnings(self, fits: list[OutputFit]) -> list[FitWarning]:
        """For validation data. On flat ones the mean cannot be beaten, so `units` count too."""
        pairs = zip(fits, self.units[self.counts > 0], strict=True)
        poor = [fit for fit, unit in pairs if fit.rmse > unit]
        return worse_than_mean(poor, self.experiments, "the validation data", DO_NOT_RELY)

    def loose_margin(self, outputs: list[Floats]) -> float:
        """As `margin`, but these errors' slow drifts count as the few samples that they are, and
        outputs, which often share their disturbances, count as one."""
        with np.errstate(all="ignore"):
            errors = self._errors(outputs)
            lagged = np.sum(errors[1:] * errors[:-1], axis=0) / np.sum(errors**2, axis=0)
        alike = np.nan_to_num(lagged) ** 2
        independent = float(np.mean(self.counts * (1 - alike) / (1 + alike)))
        return max(self.margin, 1 + min(1 / math.sqrt(2 * independent + 1e-9), _MOST_MARGIN))

    def _errors(self, outputs: list[Floats]) -> Floats:
        return np.where(self._weights > 0, np.vstack(list(map(columns, outputs))) - self._y, 0.0)


def merit(held_out_error: float, training_error: float) -> float:
    """What models are compared by. Held-out data on which even a poor model does well, such as
    the flat end of a step response, cannot make up for a large error on the training data."""
    return max(held_out_error, _LEAST_SHARE * training_error)


def worse_than_mean(
    fits: Sequence[OutputFit], experiments: Sequence[Experiment], where: str, cure: str
) -> list[FitWarning]:
    limit = 1 + 2 / sum(map(len, experiments))  # the mean is itself fitted to these samples
    if not inputs_of(experiments[0]).size:
        limit = _WORSE_UNDRIVEN
    poor = [fit for fit in fits if 1 - fit.explained > limit]
    if not poor:
        return []
    names, ratio = ", ".join(fit.name for fit in poor), max(1 - fit.explained for fit in poor)
    if ratio > 100:
        return [DivergenceWarning(f"the free run of {names} diverges on {where}. {cure}")]
    return [
        FitWarning(
            f"the free run of {names} on {where} is worse than the mean would be, with "
            f"{ratio:.3g} times its error. {cure}"
        )
    ]


def validation_runs(
    validation: list[Experiment], warmup: int, training: list[Experiment] | None
) -> FreeRuns:
    runs = FreeRuns(validation, warmup, spreads(training or validation))
    if len(runs.units) != len(runs.counts):
        given = counted(len(runs.counts), "output")
        raise DataError(f"the validation data have {given}, but the others have {len(runs.units)}")
    if not runs.counts.any():
        after = f" after the {counted(warmup, 'sample')} of their warm-up" * bool(warmup)
        raise DataError(f"the validation data have no measurement{after}")
    return runs


def held_out_from(
    experiments: list[Experiment], least_warmup: int = 0
) -> tuple[list[Experiment], FreeRuns]:
    """The data to train on, and runs on the other quarter: on every fourth experiment if there
    are enough, and else on the end of each, after a warm-up on the samples before it."""
    units, total = spreads(experiments), sum(map(len, experiments))
    kept, whole = [e for i, e in enumerate(experiments) if i % 4 != 3], experiments[3::4]
    if 0.15 * total <= sum(map(len, whole)) <= 0.35 * total:
        runs = FreeRuns(whole, max(usual_warmup(whole), least_warmup), units)
        if runs.counts.all() and measured(kept)[1].any(axis=0).all():
            return kept, runs
    cuts = [_cut(each) for each in experiments]
    warmup = max(min(_LONGEST_WARMUP, max(cuts) // 6), least_warmup, 1)
    is_long = [2 * warmup <= cut < len(each) for each, cut in zip(experiments, cuts, strict=True)]
    if not any(is_long):
        raise DataError("the experiments are too short to hold out a part; pass validation=")
    triples = list(zip(experiments, cuts, is_long, strict=True))
    ends = [each[cut - warmup :] for each, cut, is_cut in triples if is_cut]
    starts = [each[:cut] if is_cut else each for each, cut, is_cut in triples]
    return starts, FreeRuns(ends, warmup, units)


def _cut(data: Experiment) -> int:
    """The sample from which a quarter of the measured ones are left."""
    rows = np.flatnonzero(measured([data])[1].any(axis=1))
    return int(rows[int((1 - _HELD_OUT) * len(rows))]) if len(rows) else len(data)


def excerpt(experiments: list[Experiment], samples: int, pieces: int = 4) -> list[Experiment]:
    """About so many samples, in stretches that are spread over the data but for its rests."""
    total = sum(map(len, experiments))
    if total <= 1.25 * samples:
        return experiments
    length = samples // pieces
    stretches = [
        each if len(each) <= length else each[first : first + length]
        for each in experiments
        for first in range(0, max(len(each) - length, 0) + 1, length)
    ]
    activity = np.array([_variances(each) for each in stretches])
    is_active = np.any(activity > _IDLE * activity.max(axis=0), axis=1)
    is_measured = [measured([each])[1].any() for each in stretches]
    stretches = list(itertools.compress(stretches, is_active if is_active.any() else is_measured))
    if not stretches:  # all the measurements are in the ends that were left over
        return experiments
    count = math.ceil(len(stretches) * min(samples / sum(map(len, stretches)), 1))
    return [stretches[i] for i in np.linspace(0, len(stretches) - 1, count).round().astype(int)]


def _variances(data: Experiment) -> Floats:
    y, weights = measured([data])
    found = moments(y, weights > 0)
    return found.squares / np.maximum(found.counts, 1)
