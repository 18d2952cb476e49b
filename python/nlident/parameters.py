"""Parameters: their starts, bounds and names."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlident._checks import as_floats, frozen, position
from nlident._faces import Face, Immutable
from nlident._types import Flags, Floats, Indices, Objects
from nlident.errors import ModelError

MAX_PARAMETERS = 20_000
LEAST_POSITIVE = 1e-300  # of a value on a log scale

_MOST_ELEMENTS = 20_000_000  # as of the initial states of many experiments
_FIELDS = ("value", "lower", "upper", "fixed", "log")
_fields_of = operator.attrgetter(*_FIELDS)


class Param(Immutable):
    """A value to estimate, or an array of them.

    `lower`, `upper`, `fixed` and `log` apply to the whole value, or elementwise if they are arrays.
    Without a value, it starts midway between its bounds. With `log`, it stays positive and is
    optimised by its logarithm, but is still given, bounded and reported in its own units. With
    `each`, every experiment has a value of its own, and the estimates gain a first axis.

    Examples
    --------
    >>> Param(0.05, lower=0)
    Param(0.05, lower=0.0)
    """

    value: Any
    lower: Any
    upper: Any
    fixed: Any
    log: Any = False
    each: bool = False

    def __init__(
        self,
        value: Any = None,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        fixed: Any = False,
        *,
        log: Any = False,
        each: bool = False,
    ) -> None:
        if not isinstance(each, bool | np.bool_):
            raise ModelError("a Param's each is True or False, for all its elements")
        if isinstance(value, np.ndarray) and value.size > _MOST_ELEMENTS:
            raise ModelError(f"a Param may have {_MOST_ELEMENTS:,} elements, not {value.size:,}")
        start = (
            _middle(lower, upper, log) if value is None else as_floats(value, "value", ModelError)
        )
        low = _like(start, -np.inf if lower is None else lower, "lower")
        high = _like(start, np.inf if upper is None else upper, "upper")
        is_log = _like(start, log, "log") != 0
        for bad, fault in (
            (~np.isfinite(start), "is not finite"),
            (~(low <= high), "has a lower bound above its upper bound, or one that is NaN"),
            ((start < low) | (start > high), "is outside its bounds"),
            (is_log & (start < LEAST_POSITIVE), "must be positive for log=True"),
        ):
            if bad.any():
                values = f"{start[bad][0]:g} in [{low[bad][0]:g}, {high[bad][0]:g}]"
                raise ModelError(f"a Param's {position('value', bad)} {fault}: {values}")
        held = _like(start, fixed, "fixed") != 0
        arrays = {"value": start, "lower": low, "upper": high, "fixed": held, "log": is_log}
        vars(self).update({name: frozen(a) if a.ndim else a.item() for name, a in arrays.items()})
        vars(self)["each"] = bool(each)

    def __repr__(self) -> str:
        defaults = {"lower": -np.inf, "upper": np.inf, "fixed": False, "log": False, "each": False}
        given = [name for name, usual in defaults.items() if np.any(getattr(self, name) != usual)]
        return f"Param({self.value!r}{''.join(f', {n}={getattr(self, n)!r}' for n in given)})"


class ParamRows(Param):
    """One with `each`, whose first axis is the experiments."""


def spans_decades(lower: Floats, upper: Floats) -> Flags:
    """Whether bounds are best searched on a log scale."""
    return (lower > 0) & (upper < np.inf) & (upper / 100 >= lower * (1 - 1e-12))


def _middle(lower: Any, upper: Any, log: Any) -> Floats:
    low, high = as_floats(lower, "lower", ModelError), as_floats(upper, "upper", ModelError)
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise ModelError("a Param needs a value, or else finite bounds on both sides")
    is_geometric = spans_decades(low, high) | (_like(low + high, log, "log") != 0) & (low > 0)
    return np.where(is_geometric, np.sqrt(abs(low)) * np.sqrt(abs(high)), low / 2 + high / 2)


def _like(start: Floats, values: Any, name: str) -> Floats:
    array = as_floats(values, name, ModelError)
    if array.shape == start.shape:
        return array
    try:
        return np.broadcast_to(array, start.shape).copy()
    except ValueError:
        raise ModelError(
            f"a Param's {name} has the shape {array.shape}, but its value has {start.shape}"
        ) from None


def is_param(given: object) -> bool:
    """Whether it is a Param, or lmfit's Parameter."""
    return isinstance(given, Param) or all(hasattr(given, n) for n in ("vary", "expr", "min"))


def as_param(given: Any) -> Param:
    if isinstance(given, Param):
        return given
    if given.expr:
        raise ModelError(
            f"lmfit's expr={given.expr!r} is not evaluated; leave this parameter out, "
            "and compute it in the model's function"
        )
    return Param(given.value, given.min, given.max, fixed=not given.vary)


def named_param(name: str, given: Any, like: Param | None = None) -> Param:
    """`given` as a Param. A bare value takes the bounds of `like`."""
    if isinstance(given, Param):
        return given
    try:
        if is_param(given):
            return as_param(given)
        if isinstance(given, list | tuple) and any(map(is_param, given)):
            parts = [named_param(name, item) for item in given]
            if len({part.each for part in parts}) > 1:
                raise ModelError("each is for all its elements, or for none")
            return stack(parts)
        if given is None:
            raise ModelError("its start is None")
        if like and like.each:
            has_rows = np.ndim(given) > np.ndim(first_row(like).value)
            like = as_rows(like, len(given)) if has_rows else first_row(like)
        return changed(like, value=given) if like else Param(given)
    except ModelError as error:
        raise ModelError(f"parameter {name!r}: {error}") from None


def changed(param: Param, **fields: Any) -> Param:
    return type(param)(**{name: getattr(param, name) for name in (*_FIELDS, "each")} | fields)


def moved(param: Param, value: Floats) -> Param:
    """With another value that is known to suit it, as an optimiser's does."""
    other = object.__new__(Param)
    vars(other).update(vars(param), value=frozen(value.copy()) if value.ndim else float(value))
    return other


def rearranged(param: Param, move: Callable[[Any], Any]) -> Param:
    """With each of its arrays reshaped, cut or repeated in the same way."""
    return Param(**{name: move(getattr(param, name)) for name in _FIELDS})


def stack(parts: list[Param]) -> Param:
    fields = {name: [getattr(part, name) for part in parts] for name in _FIELDS}
    return Param(**fields, each=all(part.each for part in parts) and bool(parts))


def first_row(param: Param) -> Param:
    """As one experiment sees it."""
    if not isinstance(param, ParamRows):
        return param
    return changed(rearranged(param, lambda rows: rows[0]), each=True)


def as_rows(param: Param, count: int) -> ParamRows:
    """For another number of experiments than it has, all are as the first."""
    if isinstance(param, ParamRows) and len(param.value) == count:
        return param
    one = first_row(param)
    shape = (count, *np.shape(one.value))
    fields = {name: np.broadcast_to(getattr(one, name), shape) for name in _FIELDS}
    return ParamRows(**fields, each=True)


def side_by_side(parts: list[Param], rows: int) -> Param:
    """Each has that many rows or one, and gives all its elements to each row."""

    def joined(name: str) -> Floats:
        arrays = (getattr(part, name) for part in parts)
        return np.hstack(
            [np.broadcast_to(a.reshape(len(a), -1), (rows, a[0].size)) for a in arrays]
        )

    return Param(**{name: joined(name) for name in _FIELDS}, each=False)


class Flat(NamedTuple):
    """Every element of some Params."""

    values: Floats
    lower: Floats
    upper: Floats
    free: Flags
    log: Flags


def flat(params: list[Param]) -> Flat:
    tables = [
        np.array(_fields_of(param), dtype=float).reshape(len(_FIELDS), -1) for param in params
    ]
    value, lower, upper, fixed, log = np.concatenate([np.empty((len(_FIELDS), 0)), *tables], axis=1)
    np.maximum(lower, LEAST_POSITIVE, out=lower, where=log != 0)
    return Flat(value, lower, upper, (fixed == 0) & (lower < upper), log != 0)


def element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]


def _require_few(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise ModelError(f"a model may have {MAX_PARAMETERS:,} parameters, not {count:,}")


class Parameters(Mapping[str, Param]):
    """A model's parameters by name, and their places in one flat vector.

    Those with `each` are `own`. In the vector they have their first values, and are not free there.
    """

    def __init__(self, params: Any) -> None:
        if not isinstance(params, Mapping):
            raise TypeError(
                f"params must be a dict of names and starts, not {type(params).__name__}"
            )
        for name in params:
            if not isinstance(name, str):
                raise TypeError(f"a parameter's name must be a string, not {name!r}")
        sizes = (given.size for given in params.values() if isinstance(given, np.ndarray))
        _require_few(max(len(params), sum(sizes)))  # before they are copied
        self._params = {name: named_param(name, given) for name, given in params.items()}
        shared = {name: first_row(param) for name, param in self._params.items()}
        self.shapes = {name: np.shape(param.value) for name, param in shared.items()}
        self.own = [name for name, param in shared.items() if param.each]
        self.flat = flat([changed(p, fixed=True) if p.each else p for p in shared.values()])
        self.size = len(self.flat.values)
        _require_few(self.size)

    def __getitem__(self, name: str) -> Param:
        return self._params[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._params)

    def __len__(self) -> int:
        return len(self._params)

    @cached_property
    def places(self) -> dict[str, Indices]:
        return {name: np.ravel(part) for name, part in self.by_name(np.arange(self.size)).items()}

    @cached_property
    def own_rows(self) -> list[Param]:
        """Each with one row for all experiments, or a row for each."""
        params = (self[name] for name in self.own)
        return [p if isinstance(p, ParamRows) else as_rows(p, 1) for p in params]

    def labels(self) -> list[str]:
        return [label for item in self.shapes.items() for label in element_labels(*item)]

    def by_name(self, vector: Objects) -> dict[str, Any]:
        """Cuts a flat vector into the parameters' shapes."""
        parts, first = {}, 0
        for name, shape in self.shapes.items():
            size = math.prod(shape)
            parts[name] = vector[first : first + size].reshape(shape) if shape else vector[first]
            first += size
        return parts

    def at(self, vector: Floats) -> "Parameters":
        """With the values that an optimiser has found."""
        parts = self.by_name(vector)
        return Parameters({name: moved(param, parts[name]) for name, param in self._params.items()})

    def updated(self, changes: Mapping[str, Any]) -> "Parameters":
        params = dict(self._params)
        for name, given in changes.items():
            if name not in params:
                raise ModelError(unknown_name(name, params))
            params[name] = named_param(name, given, params[name])
            if np.shape(first_row(params[name]).value) != self.shapes[name]:
                raise ModelError(f"parameter {name!r} must keep its shape, {self.shapes[name]}")
        return Parameters(params)


def held_as_in(params: Parameters, index: int, experiments: int) -> Parameters:
    """All fixed, as one experiment has them."""
    values = {
        name: as_rows(param, experiments).value[index] if param.each else param.value
        for name, param in params.items()
    }
    return Parameters({n: Param(v, fixed=True, each=params[n].each) for n, v in values.items()})


class ParamsByName(Mapping[str, Param], Face[Parameters]):
    """A model's `params`."""

    def __getitem__(self, name: str) -> Param:
        return self._inner[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._inner)

    def __len__(self) -> int:
        return len(self._inner)

    def __repr__(self) -> str:
        return repr(dict(self))


def unknown_name(name: object, known: Mapping[str, object]) -> str:
    import difflib  # slow to import

    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    return (
        f"there is no parameter {name!r}; {hint}params has {', '.join(map(repr, known)) or 'none'}"
    )


class _UnknownNameError(ModelError, AttributeError, KeyError):
    __str__ = ValueError.__str__


class Namespace:
    """The `p` of a model function. It has no attributes of its own that a name could clash with."""

    __slots__ = ("__constants", "__dict__")

    def __init__(self, values: dict[str, Any], constants: dict[str, Any] | None = None) -> None:
        self.__dict__.update(values)
        self.__constants = constants or {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_Namespace__"):  # it is being copied
            raise AttributeError(name)
        if name in self.__constants:
            return self.__constants[name]
        raise _UnknownNameError(unknown_name(name, self.__dict__ | self.__constants))

    def __getitem__(self, name: str) -> Any:
        return self.__dict__[name] if name in self.__dict__ else self.__getattr__(name)

    def __contains__(self, name: str) -> bool:
        return name in self.__dict__ or name in self.__constants

    def __iter__(self) -> Iterator[Any]:
        """The parameters in order, for `k1, k2 = p`."""
        return iter(self.__dict__.values())
