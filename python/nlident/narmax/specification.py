"""What the user asks to be searched."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlident._checks import one_of, whole_number
from nlident._faces import Face, Immutable
from nlident.compiler.tracing.elementwise import Elementwise
from nlident.errors import ModelError, counted
from nlident.narmax.terms import (
    INPUT,
    MAX_DEGREE,
    MAX_LAG,
    NOISE,
    OUTPUT,
    Term,
    Variable,
    Vocabulary,
    lags_in,
)

MAX_TERMS = 300
CRITERIA = ("ebic", "bic", "aic", "simulation")
_SHOWN = ("degree", "n_terms", "criterion", "max_terms", "denominator_degree", "prune", "center")
_LAG_NAMES = {OUTPUT: "ny", INPUT: "nu", NOISE: "ne"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    degree: int
    n_terms: int | None
    criterion: str
    max_terms: int
    denominator_degree: int
    prune: bool
    center: bool | str
    lags: dict[int, list[list[int]]]  # by kind: one entry for all channels, or one for each
    per_channel: set[int]
    named: list[list[str]]
    searches: bool
    functions: dict[str, Elementwise]

    @property
    def longest_lag(self) -> int:
        searched = [lag for kind in (OUTPUT, INPUT) for own in self.lags[kind] for lag in own]
        named = [lag for names in self.named for name in names for lag in lags_in(name)]
        return max(searched * self.searches + named, default=0)

    def variables(self, vocabulary: Vocabulary, kind: int) -> list[Variable]:
        if not self.searches:
            return []
        lags, channels, name = self.lags[kind], vocabulary.channels(kind), _LAG_NAMES[kind]
        if not channels and any(lags):
            raise ModelError("nu asks for lagged inputs, but the data have no u; set nu=0")
        if kind in self.per_channel and len(lags) != channels:
            raise ModelError(
                f"{name} has lags for {counted(len(lags), 'channel')}, but the data have {channels}"
            )
        return vocabulary.variables(kind, lags if kind in self.per_channel else lags * channels)

    def given(self, vocabulary: Vocabulary, output: int) -> list[tuple[Term, bool]]:
        """The named terms of one output, and whether each is in the denominator."""
        if self.named and len(self.named) != vocabulary.outputs:
            raise ModelError(
                f"terms are named for {counted(len(self.named), 'output')}, but the data have "
                f"{vocabulary.outputs}; give a list of names for each"
            )
        names = [name.strip() for name in (self.named[output] if self.named else [])]
        given = [(vocabulary.parse(name.removeprefix("/")), name[:1] == "/") for name in names]
        if ((), True) in given:
            raise ModelError("the denominator's constant is always 1, and is not a term")
        return list(dict.fromkeys(given))


class Narmax(Immutable, Face[Specification]):
    """A search for each output as a polynomial in lagged outputs, inputs and noise.

    Parameters
    ----------
    ny, nu, ne : int or sequence
        Lags of the outputs, inputs and noise. An integer n means 1 to n, and a sequence of integers
        gives the lags, which for inputs may include 0. A sequence with sequences in it has an entry
        for each channel.
    degree : int
    n_terms : int, optional
        The number of process terms for each output. By default `criterion` chooses it.
    prune : bool, optional
        Whether terms that forward regression picked by mistake are dropped or exchanged. By default
        they are when the size is automatic, and `n_terms` gives plain forward regression.
    criterion : {"ebic", "bic", "aic", "simulation"}
        "ebic" is BIC with a price on the number of candidates. "simulation" is the free-run error
        on the last quarter of the data, which is held out while the size is chosen.
    max_terms : int
        The most terms that an automatic size may have, for each output.
    include, terms : sequence of names such as "y(t-1)*u(t)^2", optional
        Terms that are forced in; or all the terms, with no search. With several outputs, a
        sequence for each. A name that starts with "/" is in the denominator.
    functions : sequence or dict of NumPy functions, optional
        Each is applied to every lagged output and input, giving more factors for the terms.
    denominator_degree : int
        Above 0, the model is a ratio of polynomials, whose denominator has the constant 1.
    center : bool or "auto"
        Whether terms are in deviations from the signals' means. "auto" tries that for signals with
        a large offset, and keeps it if the model is clearly better.

    Examples
    --------
    >>> import numpy as np, nlident as nl
    >>> u = np.random.default_rng(0).normal(size=100)
    >>> y = np.zeros(100)
    >>> for t in range(2, 100):
    ...     y[t] = 0.5 * y[t - 1] + 2 * u[t - 2] ** 2
    >>> nl.fit(nl.Narmax(ny=2, nu=2), nl.Data(y, u)).model.equation
    'y(t) = 2 u(t-2)^2 + 0.5 y(t-1)'
    """

    degree: int
    n_terms: int | None
    prune: bool
    criterion: str
    max_terms: int
    denominator_degree: int
    center: bool | str

    def __init__(
        self,
        ny: Any = 0,
        nu: Any = 0,
        ne: Any = 0,
        degree: int = 2,
        n_terms: int | None = None,
        *,
        prune: bool | None = None,
        criterion: str = "ebic",
        max_terms: int = 50,
        include: Sequence[Any] | None = None,
        terms: Sequence[Any] | None = None,
        functions: Any = (),
        denominator_degree: int = 0,
        center: bool | str = "auto",
    ) -> None:
        if terms is not None and (include is not None or n_terms is not None):
            raise ModelError("`terms` gives the whole model, so leave out `include` and `n_terms`")
        if terms is not None and (denominator_degree or np.iterable(ne) or ne):
            raise ModelError(
                "`terms` gives the whole model, so name any noise or denominator terms"
            )
        if center not in (True, False, "auto"):
            raise ValueError(f"center must be True, False or 'auto', not {center!r}")
        given = {OUTPUT: ny, INPUT: nu, NOISE: ne}
        per_channel = {kind for kind, lags in given.items() if _is_nested(lags)}
        inner = Specification(
            degree=whole_number(degree, "degree", 1, MAX_DEGREE),
            n_terms=None if n_terms is None else whole_number(n_terms, "n_terms", 1, MAX_TERMS),
            criterion=one_of(criterion, "criterion", CRITERIA),
            max_terms=whole_number(max_terms, "max_terms", 1, MAX_TERMS),
            denominator_degree=whole_number(
                denominator_degree, "denominator_degree", 0, MAX_DEGREE
            ),
            prune=n_terms is None if prune is None else bool(prune),
            center=center,
            lags={
                kind: [_lags(each, kind) for each in (lags if kind in per_channel else [lags])]
                for kind, lags in given.items()
            },
            per_channel=per_channel,
            named=_names(include if terms is None else terms),
            searches=terms is None,
            functions=_functions(functions),
        )
        if terms is None and not any(inner.lags[OUTPUT] + inner.lags[INPUT]):
            raise ModelError("a Narmax needs lags in ny or nu, or else `terms`")
        if center is True and inner.functions:
            raise ModelError("center=True cannot be used with `functions`; subtract the offsets")
        self._stand_for(inner)
        vars(self).update({name: getattr(inner, name) for name in _SHOWN})

    def __repr__(self) -> str:
        given, per_channel = self._inner.lags, self._inner.per_channel
        lags = [
            f"{name}={given[kind] if kind in per_channel else given[kind][0]}"
            for kind, name in _LAG_NAMES.items()
        ]
        return f"Narmax({', '.join(lags)}, degree={self.degree})"


def _is_nested(lags: Any) -> bool:
    return np.iterable(lags) and not isinstance(lags, str) and any(map(np.iterable, lags))


def _lags(given: Any, kind: int) -> list[int]:
    name = _LAG_NAMES[kind]
    if isinstance(given, numbers.Number | str) or not np.iterable(given):
        return list(range(1, whole_number(given, name, 0, MAX_LAG) + 1))
    return sorted(
        {whole_number(lag, f"a lag in {name}", int(kind != INPUT), MAX_LAG) for lag in given}
    )


def _names(given: Any) -> list[list[str]]:
    if given is None:
        return []
    given = [given] if isinstance(given, str) else list(given)
    lists = [given] if all(isinstance(name, str) for name in given) else given
    for names in lists:
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise TypeError(f"terms are a list of names, or a list of those, not {names!r}")
        if len(names) > MAX_TERMS:
            raise ModelError(f"an output may have {MAX_TERMS} terms, not {len(names):,}")
    return [list(names) for names in lists] if given else []


def _functions(given: Any) -> dict[str, Elementwise]:
    if not isinstance(given, Mapping):
        listed = [given] if callable(given) else list(given)
        given = {getattr(f, "__name__", repr(f)).replace("absolute", "abs"): f for f in listed}
        if len(given) < len(listed):
            raise ModelError("two functions have the same name; pass a dict of names and functions")
    for name, function in given.items():
        if not callable(function):
            raise TypeError(f"functions must be functions of one argument, not {function!r}")
        if not (isinstance(name, str) and name.isidentifier()):
            raise ModelError(f"{name!r} cannot name a function; pass a dict such as {{'sat': f}}")
    return {name: Elementwise.of(function, name) for name, function in given.items()}
