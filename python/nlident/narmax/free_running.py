"""Chooses among the sizes on a search's path by how they do in a free run."""

import math

import numpy as np

from nlident._types import Flags, Floats
from nlident.errors import DataError, DivergenceWarning, FitWarning
from nlident.narmax.draft import Draft
from nlident.narmax.record import Record
from nlident.narmax.regressor import Regressor

_HELD_OUT = 0.25
_AS_GOOD = 0.02  # a relative difference of errors
_DIVERGED = 100  # times the measured range


def free_runs(draft: Draft, coefficients: Floats | None = None) -> Floats:
    """Each experiment from its own first samples."""
    model, runs = draft.model(coefficients), []
    for data in draft.record.experiments:
        head = min(draft.record.depth, len(data))
        is_measured = data.y is not None and not np.isnan(data.y[:head]).all()
        runs.append(model.free_run(data, head * is_measured, draft.threads))
    return np.vstack(runs)


def stays_bounded(draft: Draft) -> bool:
    low, high = np.nanmin(draft.record.y, axis=0), np.nanmax(draft.record.y, axis=0)
    reach = _DIVERGED * (high - low) + 1e-6 * np.maximum(abs(low), abs(high))
    simulated = free_runs(draft)
    return bool(np.all((simulated >= low - reach) & (simulated <= high + reach)))


def best_stable(draft: Draft, regressors: list[Regressor]) -> tuple[Draft, list[FitWarning]]:
    """The draft, or if it diverges on its training input, the best on the path that does not."""
    if stays_bounded(draft):
        return draft, []
    paths = [regressor.path() for regressor in regressors]
    others = [draft.replacing(output, each) for output, path in enumerate(paths) for each in path]
    for size in range(1, max(map(len, paths))) if len(paths) > 1 and all(paths) else ():
        others.append(Draft(draft.record, [path[:size][-1] for path in paths], draft.threads))
    stable = next(filter(stays_bounded, sorted(others, key=lambda other: other.score)), None)
    message = "the model that predicts best one step ahead diverges on its own training input"
    if stable is None:
        return draft, [DivergenceWarning(f"{message}, as do all the others that were tried")]
    pairs = zip(stable.estimates, draft.estimates, strict=True)
    growth = max(math.sqrt(new.squares / (old.squares or 1e-300)) for new, old in pairs)
    message += (
        f", so a stable one with {growth:.2g} times the error was chosen. Set n_terms if the "
        "system is unstable, or if only predictions are wanted"
    )
    return stable, [FitWarning(message)] if growth > 1.1 else []


def without_held_out(record: Record) -> Record:
    kept = record.reweighted(record.weights * ~_is_held_out(record))
    if not (kept.weights.any(axis=0) & (kept.weights != record.weights).any(axis=0)).all():
        raise DataError('criterion="simulation" needs samples both in the last quarter and before')
    return kept


def best_when_held_out(draft: Draft, regressors: list[Regressor]) -> Draft:
    """For each output in turn, the smallest model that is about as good as any."""
    record = draft.record
    weights, measured = record.weights * _is_held_out(record), np.nan_to_num(record.y)

    def log_error(other: Draft) -> float:
        with np.errstate(all="ignore"):
            squares = np.sum((weights * (measured - free_runs(other))) ** 2, axis=0)
        return float(np.log(squares + 1e-300).sum()) / 2 if np.isfinite(squares).all() else math.inf

    for output, regressor in enumerate(regressors):
        drafts = [draft, *(draft.replacing(output, each) for each in regressor.path())]
        drafts.sort(key=lambda other: len(other.coefficients))
        errors = np.array([log_error(other) for other in drafts])
        draft = drafts[int(np.argmax(errors <= errors.min() + _AS_GOOD))]
    return draft


def _is_held_out(record: Record) -> Flags:
    return np.arange(len(record.y))[:, None] >= (1 - _HELD_OUT) * len(record.y)
