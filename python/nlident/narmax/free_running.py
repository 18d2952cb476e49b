"""Chooses among the sizes on a search's path by how they do in a free run."""

import math
from collections.abc import Sequence

import numpy as np

from nlident._types import Flags, Floats
from nlident.analysis.causes import has_feedback
from nlident.analysis.free_runs import FreeRuns
from nlident.errors import DataError, DivergenceWarning, FitWarning
from nlident.narmax.draft import Draft
from nlident.narmax.record import Record
from nlident.narmax.regressor import ByDegree, Regressor

_HELD_OUT = 0.25
_AS_GOOD = 0.02  # a relative difference of errors
_DIVERGED = 100  # times the measured range
_SIGNIFICANT = 10  # a difference of scores

Searches = Sequence[Regressor | ByDegree]  # one for each output


def free_runs(draft: Draft, coefficients: Floats | None = None) -> Floats:
    """Each experiment from its own first samples."""
    model, runs = draft.model(coefficients), []
    for data in draft.record.experiments:
        head = min(draft.record.depth, len(data))
        is_measured = data.y is not None and not np.isnan(data.y[:head]).all()
        runs.append(model.free_run(data, head * is_measured, draft.threads))
    return np.vstack(runs)


def own_runs(draft: Draft) -> FreeRuns:
    """On the training data, after as many measured samples as the lags could need."""
    return FreeRuns(draft.record.experiments, draft.record.depth)


def stays_bounded(draft: Draft) -> bool:
    low, high = np.nanmin(draft.record.y, axis=0), np.nanmax(draft.record.y, axis=0)
    reach = _DIVERGED * (high - low) + 1e-6 * np.maximum(abs(low), abs(high))
    simulated = free_runs(draft)
    return bool(np.all((simulated >= low - reach) & (simulated <= high + reach)))


def best_stable(
    draft: Draft, regressors: Searches, must_run: bool
) -> tuple[Draft, list[FitWarning], list[str]]:
    """The draft, or if it diverges on its training input, the best on the path that does not.

    Under feedback the plant itself may be unstable, and then a clearly better draft is kept, unless
    it `must_run` freely. What was done is told in warnings, or if it hardly matters in notes.
    """
    if stays_bounded(draft):
        return draft, [], []
    paths = [
        r.path(of_every_degree=True) if isinstance(r, ByDegree) else r.path() for r in regressors
    ]
    others = [draft.replacing(output, each) for output, path in enumerate(paths) for each in path]
    longest = max(len(each.parts) for path in paths for each in path) if all(paths) else 0
    for size in range(1, longest) if len(paths) > 1 else ():
        fitting = [[e for e in path if len(e.parts) <= size] or path[:1] for path in paths]
        others.append(Draft(draft.record, [path[-1] for path in fitting], draft.threads))
    stable = next(filter(stays_bounded, sorted(others, key=lambda other: other.score)), None)
    message = "the model that predicts best one step ahead diverges on its own training input"
    if stable is None:
        return draft, [DivergenceWarning(f"{message}, as do all the others that were tried")], []
    is_significant = stable.score > draft.score + _SIGNIFICANT
    if is_significant and not must_run and has_feedback(draft.record.experiments):
        cause = "The data show feedback, so the plant may be unstable; use the model to predict"
        return draft, [DivergenceWarning(f"{message}. {cause}")], []
    pairs = zip(stable.estimates, draft.estimates, strict=True)
    growth = max(math.sqrt(new.squares / (old.squares or 1e-300)) for new, old in pairs)
    message += (
        f", so a stable one with {growth:.3g} times the error was chosen. Set n_terms if the "
        "system is unstable, or if only predictions are wanted"
    )
    if is_significant:
        return stable, [FitWarning(message)], []
    return stable, [], [f"{message[0].upper()}{message[1:]}."]


def without_held_out(record: Record) -> Record:
    kept = record.reweighted(record.weights * ~_is_held_out(record))
    if not (kept.weights.any(axis=0) & (kept.weights != record.weights).any(axis=0)).all():
        raise DataError('criterion="simulation" needs samples both in the last quarter and before')
    return kept


def best_when_held_out(draft: Draft, regressors: Searches, validation: FreeRuns | None) -> Draft:
    """For each output in turn, the smallest model that is about as good as any, on the validation
    data or else on the last quarter of the record."""
    record = draft.record
    weights, measured = record.weights * _is_held_out(record), np.nan_to_num(record.y)

    def log_error(other: Draft) -> float:
        with np.errstate(all="ignore"):
            if validation:
                squares = validation.squares(validation.run(other.model(), draft.threads))
            else:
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
