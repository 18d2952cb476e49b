"""Values in strict JSON, and a reader that trusts none of them."""

import math
from typing import Any, NoReturn

import numpy as np

from nlident._types import Floats

_NOT_FINITE = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}
_WIDEST_EMPTY = 1_000_000


class DamagedError(Exception):
    pass


def number(value: float) -> float | str:
    return float(value) if math.isfinite(value) else str(float(value))


def array(values: Any) -> Any:
    """A number as it is, and an array as its shape and row-major values."""
    if values is None or not np.ndim(values):
        return None if values is None else number(values)
    flat = np.asarray(values, dtype=float).ravel()
    entries = flat.tolist() if np.isfinite(flat).all() else list(map(number, flat.tolist()))
    return {"shape": list(np.shape(values)), "values": entries}


class Field:
    """A place in a document. Each method returns its value as one type, or says what is wrong."""

    __slots__ = ("_key", "_parent", "value")

    def __init__(self, value: Any, key: str | int, parent: "Field | None" = None) -> None:
        self.value, self._key, self._parent = value, key, parent

    def __str__(self) -> str:
        if self._parent is None:
            return str(self._key)
        return f"{self._parent}{f'.{self._key}' if isinstance(self._key, str) else [self._key]}"

    def refuse(self, wanted: str) -> NoReturn:
        raise DamagedError(f"{self!s:.200} should be {wanted}")

    def __getitem__(self, key: str) -> "Field":
        if not isinstance(self.value, dict) or key not in self.value:
            self.refuse(f"an object with {key!r}")
        return Field(self.value[key], key, self)

    def optional(self) -> "Field | None":
        return None if self.value is None else self

    def get(self, key: str) -> "Field | None":
        """A member that may be null, or absent as in the files of earlier versions."""
        return (
            None if isinstance(self.value, dict) and key not in self.value else self[key].optional()
        )

    def entries(self, most: int, least: int = 0) -> list["Field"]:
        if not (isinstance(self.value, list) and least <= len(self.value) <= most):
            self.refuse(f"a list of {least:,} to {most:,} entries")
        return [Field(value, i, self) for i, value in enumerate(self.value)]

    def text(self, choices: Any = None) -> str:
        if not isinstance(self.value, str) or (choices and self.value not in choices):
            self.refuse(f"one of {', '.join(map(repr, choices))}" if choices else "text")
        return self.value

    def texts(self, most: int = 1_000_000) -> list[str]:
        return [entry.text() for entry in self.entries(most)]

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            self.refuse("true or false")
        return self.value

    def whole(self, least: int, most: int) -> int:
        if not (type(self.value) is int and least <= self.value <= most):
            self.refuse(f"a whole number from {least:,} to {most:,}")
        return self.value

    def number(self, least: float | None = None) -> float:
        """With `least`, a finite one."""
        value = _NOT_FINITE.get(self.value) if isinstance(self.value, str) else self.value
        if not (type(value) is float or (type(value) is int and abs(value) < 1e308)):
            self.refuse("a number")
        if least is not None and not least <= value < math.inf:
            self.refuse(f"finite and at least {least:g}")
        return float(value)

    def array(self, *wanted: int | None, finite: bool = False) -> Floats:
        """Of the `wanted` shape, if one is given; None stands for any length."""
        shape, values = [], [self.value]
        if isinstance(self.value, dict):
            shape = [size.whole(0, 100_000_000) for size in self["shape"].entries(32)]
            values = self["values"].value
        if math.prod(size or 1 for size in shape) > max(math.prod(shape), _WIDEST_EMPTY):
            self.refuse("an array of a possible shape")
        if not isinstance(values, list) or len(values) != math.prod(shape):
            self.refuse("an array with as many values as its shape says")
        if wanted and not (
            len(shape) == len(wanted)
            and all(b in (a, None) for a, b in zip(shape, wanted, strict=True))
        ):
            self.refuse(f"an array of the shape {wanted}")
        if (kinds := set(map(type, values))) - {float, int, str}:
            self.refuse("made of numbers")
        if str in kinds and not {v for v in values if type(v) is str} <= _NOT_FINITE.keys():
            self.refuse("made of numbers")
        try:
            result = np.fromiter(map(float, values), np.float64, len(values)).reshape(shape)
        except OverflowError:
            self.refuse("made of numbers")
        if finite and not np.isfinite(result).all():
            self.refuse("finite")
        return result
