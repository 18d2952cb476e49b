"""What is known of an experiment besides its samples, checked once."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlident._checks import as_floats, frozen
from nlident._times import Clock, is_time, on_clock
from nlident._types import Floats
from nlident.errors import DataError

Constants = Mapping[str, Floats | str]  # a string names a parameter

_ROUNDING = 16 * np.finfo(float).eps  # within which a dose is at a sample's time


class Doses(NamedTuple):
    times: Floats  # in order, and each once
    amounts: Floats  # a row for each

    def between(self, start: float, end: float) -> "Doses | None":
        kept = (self.times >= start) & (self.times <= end)
        return Doses(self.times[kept], self.amounts[kept]) if kept.any() else None


def checked_constants(given: Any, argument: str) -> Constants:
    if given is None:
        return {}
    if not hasattr(given, "items") or not all(isinstance(name, str) for name, _ in given.items()):
        raise DataError(f"{argument} must be a dict of names and values")
    constants: dict[str, Floats | str] = {}
    for name, value in given.items():
        where = f"{argument}[{name!r}]"
        if not isinstance(value, str):
            value = frozen(as_floats(value, where, DataError))
            if not np.isfinite(value).all():
                raise DataError(f"{where} is not finite")
        constants[name] = value
    return constants


def checked_start(t0: Any, t: Floats, clock: Clock | None) -> float | None:
    """None if it is the first sample's time."""
    if t0 is None:
        return None
    time = _time(t0, "t0", t, clock)
    if time > t[0]:
        raise DataError(f"t0 is {time:g}, which is after the first sample at {t[0]:g}")
    return time if time < t[0] else None


def checked_doses(given: Any, t0: float | None, t: Floats, clock: Clock | None) -> Doses | None:
    if given is None or (isinstance(given, Sequence) and not given):
        return None
    try:
        pairs = [(time, amounts) for time, amounts in given]
    except (TypeError, ValueError):
        raise DataError("doses must be a list of pairs (time, amounts)") from None
    known = t if t0 is None else np.append(t0, t)
    times = np.array([_time(time, "a dose's time", known, clock) for time, _ in pairs])
    amounts = [np.atleast_1d(as_floats(each, "a dose's amounts", DataError)) for _, each in pairs]
    if len({each.shape for each in amounts}) != 1 or amounts[0].ndim != 1:
        raise DataError("each dose must have one amount for each state")
    if not np.isfinite(amounts).all():
        raise DataError("a dose's amounts must be finite")
    if times.min() < known[0]:
        raise DataError(
            f"there is a dose at {times.min():g}, but the experiment begins at {known[0]:g}; "
            "begin it earlier with t0="
        )
    distinct, rows = np.unique(times, return_inverse=True)
    totals = np.zeros((len(distinct), len(amounts[0])))
    np.add.at(totals, rows, amounts)
    return Doses(frozen(distinct), frozen(totals))


def _time(given: Any, name: str, known: Floats, clock: Clock | None) -> float:
    """It is one of the known times if only rounding keeps them apart."""
    is_number = np.ndim(given) > 0 or not is_time(given)
    time = (
        as_floats(given, name, DataError) if is_number else on_clock(given, clock, name, DataError)
    )
    if time.ndim or not np.isfinite(time):
        raise DataError(f"{name} must be one finite time, not {given!r:.60}")
    place = int(np.searchsorted(known, time))
    for near in known[max(place - 1, 0) : place + 1]:
        if abs(near - time) <= _ROUNDING * abs(near):
            return float(near)
    return float(time)
