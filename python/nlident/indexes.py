"""What the row labels of pandas' objects say about data that are read by position."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from nlident._times import is_time, seconds_since
from nlident._types import Floats, Indices
from nlident.errors import DataError

# In seconds: what a plain number might count.
_UNITS = np.array([1e-9, 1e-6, 1e-3, 1, 60, 3600, 86400, 604800, 2629800, 31557600])
_SLACK = 0.02


def indexes_of(signals: Mapping[str, Any]) -> dict[str, Any]:
    """By the name of each signal, or named column of one, that has an index."""
    found: dict[str, Any] = {}
    for name, signal in signals.items():
        if isinstance(signal, Mapping):
            found |= indexes_of({f"{name}[{key!r}]": column for key, column in signal.items()})
        elif hasattr(signal, "iloc"):
            found[name] = signal.index
    return found


def misalignment(indexes: Mapping[str, Any]) -> str | None:
    for (name, index), (other_name, other) in itertools.combinations(indexes.items(), 2):
        if len(index) != len(other) or index.equals(other):
            continue
        if set(index) == set(other) and (np.asarray(index) != np.asarray(other)).any():
            raise DataError(
                f"the rows of {name} and {other_name} have the same labels in different orders; "
                "put them in one"
            )
        is_comparable = (index.dtype.kind in "iu") == (other.dtype.kind in "iu")
        if not is_comparable and (_only_counts(index) or _only_counts(other)):
            continue
        pairs = enumerate(zip(index, other, strict=True))
        if (row := next((i for i, (a, b) in pairs if a != b), None)) is not None:
            return (
                f"{name} and {other_name} have different indexes, first in row {row:,}: "
                f"{index[row]} and {other[row]}. Rows are paired by position; align them, or "
                "if that is meant, pass them without an index"
            )
    return None


def informative(indexes: Mapping[str, Any]) -> Any:
    """The first that does more than number the rows; None if there is none."""
    return next((index for index in indexes.values() if not _only_counts(index)), None)


def jumps(index: Any) -> Indices:
    """The rows that do not follow the one before at the usual distance."""
    steps = _steps(index)
    if not len(steps) or getattr(index, "freq", None):  # such as working days
        return np.empty(0, np.intp)
    usual = np.median(steps)
    return np.flatnonzero(~(abs(steps - usual) <= abs(usual) / 2)) + 1


def contradiction(index: Any, dt: float, is_in_seconds: bool) -> str | None:
    """A dt that was a plain number may be in any usual unit of time."""
    if len(rows := jumps(index)):
        return (
            f"dt={dt:g} says that the samples are evenly spaced, but the index goes from "
            f"{index[rows[0] - 1]} to {index[rows[0]]} at row {rows[0]:,}. "
            "Pass the times as t, or restore the missing rows with NaN in y"
        )
    steps, has_unit = _steps(index), is_time(index[:1])
    if not len(steps) or index.dtype.kind in "iu":  # whole numbers may just count samples
        return None
    if steps[0] < 0:
        return f"the index runs backwards, from {index[0]} to {index[-1]}; sort the samples"
    own_units = np.ones(1) if is_in_seconds else _UNITS
    intervals = dt * np.divide.outer(own_units, np.ones(1) if has_unit else _UNITS)
    if any(
        (abs(step / intervals - 1) <= _SLACK).any() for step in (steps.mean(), np.median(steps))
    ):
        return None
    return (
        f"dt={dt:g} contradicts the index, whose samples are {steps.mean():g}{' s' * has_unit} "
        "apart. dt is used; correct it, or pass the index as t"
    )


def _steps(index: Any) -> Floats:
    """Empty if the labels are neither times nor numbers."""
    if hasattr(index, "start_time"):
        index = index.start_time
    if index.dtype.kind not in "iufmM" and not is_time(index[:1]):
        return np.empty(0)
    if getattr(index, "tz", None):  # which is far slower to read
        index = index.tz_convert(None)
    try:
        return np.diff(seconds_since(index, None, "the index", DataError)[0])
    except DataError:
        return np.empty(0)


def _only_counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
