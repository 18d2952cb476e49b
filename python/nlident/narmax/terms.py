"""Lagged variables, their products, and the names of both."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nlident.compiler.tracing.elementwise import Elementwise
from nlident.errors import ModelError, counted

MAX_CANDIDATES = 100_000
MAX_LAG = 500
MAX_DEGREE = 10

OUTPUT, INPUT, NOISE = range(3)
_LETTERS = "yue"

_FACTOR = re.compile(
    r"(?:(?P<function>\w+)\()?(?P<letter>[yue])(?P<channel>\d{0,6})"
    r"\(t(?:-(?P<lag>\d{1,6}))?\)(?(function)\))(?:\^(?P<power>\d{1,2}))?"
)


class Variable(NamedTuple):
    function: str  # applied to the signal; "" for none
    kind: int
    channel: int
    lag: int


Term = tuple[Variable, ...]  # sorted factors; () is the constant


def has_noise(term: Term) -> bool:
    return NOISE in [variable.kind for variable in term]


def lags_in(name: str) -> list[int]:
    """Those of a term's outputs and inputs."""
    factors = _FACTOR.finditer("".join(name.split()))
    return [int(found["lag"] or 0) for found in factors if found["letter"] != "e"]


def products(variables: Iterable[Variable], degree: int) -> list[Term]:
    """All terms up to the degree, simplest first. Too many are refused before any is made."""
    ordered = sorted(variables)
    count = math.comb(len(ordered) + degree, degree)
    if count > MAX_CANDIDATES:
        raise ModelError(
            f"{counted(len(ordered), 'variable')} to degree {degree} make {count:,} candidate "
            f"terms, and the limit is {MAX_CANDIDATES:,}; lower the degree or list fewer lags"
        )
    combine = itertools.combinations_with_replacement
    return [term for size in range(degree + 1) for term in combine(ordered, size)]


@dataclass(frozen=True)
class Vocabulary:
    """The signals and functions that terms are made of."""

    outputs: int
    inputs: int
    functions: Mapping[str, Elementwise]

    def channels(self, kind: int) -> int:
        return self.inputs if kind == INPUT else self.outputs

    def variables(self, kind: int, lags: Sequence[Sequence[int]]) -> list[Variable]:
        functions = [""] if kind == NOISE else ["", *self.functions]
        return [
            Variable(function, kind, channel, lag)
            for function in functions
            for channel, own in enumerate(lags)
            for lag in own
        ]

    def signal_name(self, kind: int, channel: int) -> str:
        return _LETTERS[kind] + (str(channel + 1) if self.channels(kind) > 1 else "")

    def name(self, term: Term) -> str:
        factors = []
        for (function, kind, channel, lag), repeats in itertools.groupby(term):
            text = f"{self.signal_name(kind, channel)}(t{f'-{lag}' if lag else ''})"
            power = len(list(repeats))
            factors.append(
                (f"{function}({text})" if function else text) + f"^{power}" * (power > 1)
            )
        return "*".join(factors) or "1"

    def parse(self, name: str) -> Term:
        text = "".join(name.split()).replace("**", "^")
        factors: list[Variable] = []
        for part in [] if text == "1" else text.split("*"):
            found = _FACTOR.fullmatch(part)
            if not found:
                raise ModelError(f"{name!r} is not a term; write one like 'y(t-1)*u(t)^2' or '1'")
            factors += [self._variable(found, name)] * int(found["power"] or 1)
        if len(factors) > MAX_DEGREE:
            raise ModelError(f"the term {name!r} has a degree above {MAX_DEGREE}")
        return tuple(sorted(factors))

    def _variable(self, found: re.Match[str], name: str) -> Variable:
        kind, lag, function = (
            _LETTERS.index(found["letter"]),
            int(found["lag"] or 0),
            found["function"],
        )
        signals = [self.signal_name(kind, channel) for channel in range(self.channels(kind))]
        signal = found["letter"] + found["channel"]
        if signal not in signals and (signal, len(signals)) != (found["letter"] + "1", 1):
            known = ", ".join(signals) or "no such signal"
            raise ModelError(f"the term {name!r} uses {signal}, but the data have {known}")
        if function and (function not in self.functions or kind == NOISE):
            raise ModelError(
                f"the term {name!r} needs {function} in `functions`, applied to y or u"
            )
        if not (kind != INPUT) <= lag <= MAX_LAG:
            raise ModelError(f"the term {name!r} needs lags up to {MAX_LAG}, and 0 only for inputs")
        return Variable(function or "", kind, int(found["channel"] or 1) - 1, lag)
