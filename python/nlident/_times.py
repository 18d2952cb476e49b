"""Reads dates and durations as seconds."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from nlident._checks import as_floats, require_plain
from nlident._types import Floats, Objects

_SECOND = np.timedelta64(1, "s")
_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


class Clock(NamedTuple):
    """Where t is 0, for times that were given as dates or durations."""

    origin: float  # in seconds; for a date, since 1970
    is_date: bool
    is_chosen: bool  # by the user, and not merely the first sample's time

    def agrees_with(self, other: "Clock") -> bool:
        return self.is_date == other.is_date and abs(self.origin - other.origin) < 1e-6

    def __str__(self) -> str:
        if not self.is_date:
            return f"{self.origin:g} s"
        return str(np.datetime64(round(self.origin * 1e3), "ms")).removesuffix(".000")


class _Times(NamedTuple):
    values: Objects  # datetime64 or timedelta64; in UTC if they have a time zone
    kind: str


def as_seconds(values: Any, name: str, error: type[ValueError]) -> Floats:
    """Numbers as they are, and durations in seconds."""
    times = _read(values, name, error)
    if times is None:
        return as_floats(values, name, error)
    if times.kind != "durations":
        raise error(f"{name} must be a number or a duration, not a date")
    return np.asarray(times.values / _SECOND, dtype=np.float64)


def seconds_since(
    values: Any, origin: Any, name: str, error: type[ValueError]
) -> tuple[Floats, Clock | None]:
    """Numbers as they are. Dates and durations from `origin`, or if that is None from the first."""
    times = _read(values, name, error)
    if times is None:
        if origin is not None:
            raise error(f"origin needs dates or durations as {name}; from numbers, subtract it")
        return as_floats(values, name, error), None
    zero = times.values.flat[0] if origin is None else _origin(origin, times.kind, name, error)
    is_date = times.kind != "durations"
    since_epoch = zero - np.datetime64(0, "s") if is_date else zero
    clock = Clock(float(since_epoch / _SECOND), is_date, origin is not None)
    return np.asarray((times.values - zero) / _SECOND, dtype=np.float64), clock


def on_clock(value: Any, clock: Clock | None, name: str, error: type[ValueError]) -> Floats:
    """A date or a duration as a time of the data. Without a clock, their times are in seconds."""
    times = _read(value, name, error)
    assert times is not None
    if times.kind == "durations":
        return np.asarray(
            times.values / _SECOND - (clock.origin if clock and not clock.is_date else 0)
        )
    if clock is None or not clock.is_date:
        raise error(f"{name} is a date, but t has none")
    since = (times.values - np.datetime64(0, "s")) / np.timedelta64(1, "us")
    return np.asarray((since - round(clock.origin * 1e6)) / 1e6)


def is_time(values: Any) -> bool:
    """Whether they are dates or durations."""
    array = np.asarray(values)
    return array.size > 0 and (array.dtype.kind in "mM" or isinstance(array.flat[0], _TIMES))


def _origin(origin: Any, kind: str, name: str, error: type[ValueError]) -> Any:
    if isinstance(origin, str):
        try:
            origin = datetime.datetime.fromisoformat(origin)
        except ValueError:
            raise error(f"origin is text that is not an ISO date: {origin!r:.40}") from None
    elif isinstance(origin, int | float) and origin == 0 and kind == "durations":
        origin = datetime.timedelta(0)
    zero = _read(origin, "origin", error)
    if zero is None or zero.kind != kind or zero.values.ndim or np.isnat(zero.values):
        raise error(f"{name} holds {kind}, so origin must be one of those, not {origin!r:.60}")
    return zero.values[()]


def _read(values: Any, name: str, error: type[ValueError]) -> _Times | None:
    """None if they are not dates or durations."""
    require_plain(values, name, error)
    if hasattr(type(values), "to_timestamp") and hasattr(values, "start_time"):  # pandas' periods
        values = values.start_time
    try:
        array = np.asarray(values)
    except ValueError:
        raise error(f"the rows of {name} have different lengths") from None
    if not is_time(array):
        return None
    kinds = {"dates" if array.dtype.kind == "M" else "durations"}
    if array.dtype == object:
        items, found = zip(*map(_in_numpy, array.flat), strict=True)
        if len(kinds := set(found) - {"missing"} or {"dates"}) > 1:
            raise error(f"{name} cannot be read as seconds: it has {' and '.join(sorted(kinds))}")
        array = np.array(items, dtype="m8" if "durations" in kinds else "M8").reshape(array.shape)
    if array.dtype.kind == "m" and np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
        raise error(f"{name} cannot be read as seconds: its unit has no fixed length")
    # Nanoseconds span only 584 years, so they are kept only if they are needed.
    coarse = array.astype(f"{array.dtype.kind}8[us]")
    if np.datetime_data(array.dtype)[0] != "ns" or np.all(coarse == array):
        array = coarse
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.array("NaT", array.dtype), array)
    return _Times(array, kinds.pop())


def _in_numpy(item: Any) -> tuple[Any, str]:
    if item is None or (isinstance(item, _TIMES) and item != item):
        return "NaT", "missing"
    if not isinstance(item, _TIMES):
        return None, "other values"
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return getattr(item, "asm8", None) or np.timedelta64(item), "durations"
    offset = item.utcoffset() if isinstance(item, datetime.datetime) else None
    kind = "dates" if offset is None else "dates with a time zone"
    if hasattr(item, "asm8"):  # pandas' own, in UTC and with its nanoseconds
        return item.asm8, kind
    if isinstance(item, datetime.datetime) and offset is not None:
        item = item.replace(tzinfo=None) - offset
    return np.datetime64(item), kind
