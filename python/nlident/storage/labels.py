"""The names of a model's columns, and its clock, in a file."""

from typing import Any

from nlident._times import Clock
from nlident.labels import InputsByName, Labels, Names
from nlident.storage.fields import Field

_LATEST = 9e12  # seconds; the range of NumPy's dates in microseconds


def written(labels: Labels) -> dict[str, Any]:
    return {**labels._asdict(), "clock": labels.clock and labels.clock._asdict()}


def read(field: Field | None, inputs: int | None, outputs: int) -> Labels:
    if field is None:
        return Labels()
    clock = None
    if found := field.get("clock"):
        origin = found["origin"].number(least=-_LATEST)
        if origin > _LATEST:
            found["origin"].refuse("a time")
        clock = Clock(origin, found["is_date"].flag(), found["is_chosen"].flag())
    return Labels(_names(field.get("inputs"), inputs), _names(field.get("outputs"), outputs), clock)


def read_by_name(field: Field, inputs: int) -> InputsByName:
    names, needed = _names(field["names"], inputs) or (), tuple(field["needed"].texts(inputs))
    if not set(needed) <= set(names):
        field["needed"].refuse("some of the names")
    return InputsByName(names, needed)


def _names(field: Field | None, count: int | None) -> Names | None:
    if field is None:
        return None
    return tuple(entry.text() for entry in field.entries(count or 0, least=count or 0))
