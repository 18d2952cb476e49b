"""Calls a traced function on plain numbers, to find what its one trace cannot show."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nlident._types import Flags, Floats
from nlident.compiler.graph import DRIVE, LEAVES, MAX_OPERATIONS
from nlident.compiler.interpreter import evaluate
from nlident.compiler.operations import JUMPS
from nlident.compiler.tracing.symbols import Recording
from nlident.errors import ModelError

POINTS = 4

Arguments = Callable[[Recording], tuple[Any, ...]]
Function = Callable[..., Any]

_ROUNDING = 1e-7  # that of single precision, in which a function may keep some values
_MARGIN = 100

# A record of samples; another with only the first, last and marked ones; a third with other ends.
_RECORDS = (
    ([0.61, 0.13, 0.37, 0.83, 1.91, 1.27, 1.09], 3),
    ([0.61, 0.71, 0.83, 0.97, 1.09], 2),
    ([0.67, 0.71, 0.83, 0.97, 1.03], 2),
)


class _Numbers(Recording):
    """Gives a function numbers in place of symbols."""

    def __init__(self, leaves: Mapping[str, Any], whole: str = "") -> None:
        super().__init__()
        self._leaves, self._whole = leaves, whole

    def value(self, node: int, is_boolean: bool = False) -> Any:
        return evaluate(self.graph, [node], self._leaves)[0]

    def vector(self, kind: str, count: int, first: int = 0) -> Any:
        values = self._leaves[kind] if count else np.empty(0)
        return (values if kind == self._whole else values[first : first + count]).copy()


class Comparison:
    """A trace's values at a few points, to which those of its function are compared.

    `starts` has usual values for some kinds of leaf. The points lie near them.
    """

    def __init__(
        self,
        recording: Recording,
        roots: list[int],
        arguments: Arguments,
        starts: Mapping[str, Floats],
    ) -> None:
        self._recording, self._roots, self._arguments = recording, roots, arguments
        counts: dict[str, int] = {}
        for op, _, index in recording.graph.nodes:
            if op in LEAVES:
                counts[op] = max(counts.get(op, 0), index + 1)
        self._leaves = {kind: _points(kind, n, starts.get(kind)) for kind, n in counts.items()}
        self._numbers = [_Numbers(self._at(point)) for point in range(POINTS)]
        found = self._evaluated([*roots, *recording.assumptions], (POINTS,))
        self._expected, self._assumed = found[: len(roots)], found[len(roots) :]

    def called(self, function: Function, point: int) -> Floats | None:
        """None if the function does not take this point, which is only a guess."""
        result = self._call(function, self._numbers[point])
        try:
            return None if result is None else np.array(flatten(result), dtype=float)
        except (TypeError, ValueError):
            return None

    def difference(self, values: Floats | None, point: int) -> str | None:
        """What the function gave, if the trace does not give that."""
        expected = self._expected[:, point]
        if values is None or not self._assumed[:, point].all():
            return None
        if len(values) != len(expected):
            return f"{len(values):,} values, where its trace gives {len(expected):,}"
        if not (wrong := self._apart(values, expected, point, _MARGIN)).any():
            return None
        at = int(np.argmax(wrong))
        place = f" as value {at}" if len(values) > 1 else ""
        return f"{values[at]:.9g}{place}, where its trace gives {expected[at]:.9g}"

    def varies(self, first: Floats | None, second: Floats | None, point: int) -> bool:
        if first is None or second is None or len(first) != len(self._expected):
            return False
        return len(first) != len(second) or bool(self._apart(first, second, point, 1e-3).any())

    def _apart(self, values: Floats, others: Floats, point: int, margin: float) -> Flags:
        """By more than rounding explains. A value that is not finite may be so by 0 * NaN."""
        with np.errstate(all="ignore"):
            gaps = abs(values - others)
            is_apart = np.isfinite(values) & ~(gaps <= 1e-12 * abs(values))
            if is_apart.any():
                is_apart &= ~(gaps <= margin * self._rounding_errors[:, point] + 1e-300)
            return is_apart

    @functools.cached_property
    def _rounding_errors(self) -> Floats:
        """How far each value moves if every operation is rounded coarsely."""
        random, shape = np.random.default_rng(0), (8, POINTS)
        factors = itertools.cycle(1 + _ROUNDING * random.uniform(-1, 1, (1009, *shape)))

        def rounded(op: str, value: Any) -> Any:
            return value if op in JUMPS or op == "search" else value * next(factors)

        trials, exact = self._evaluated(self._roots, shape, rounded), self._expected[:, None]
        errors = abs(trials - exact) + _ROUNDING * abs(exact)
        is_as_lost = ~np.isfinite(trials) & ~np.isfinite(exact)
        return np.where(is_as_lost, 0.0, np.nan_to_num(errors, nan=np.inf)).max(axis=1)

    def mixes_samples(self, function: Function) -> bool:
        """Whether, given a whole record, it gives each sample a value that depends on others."""
        ways = [self._as_vector] * (len(self._leaves.get("u", ())) == 1)
        ways += [self._as_columns] * self._recording.takes_one_as_many
        for way in ways:
            long, short, shifted = (
                _at_sample(self._call(function, way(np.array(record))), len(record), marked)
                for record, marked in _RECORDS
            )
            # u and u[0] are the same sample here, so reading an end is wrong only if they cancel.
            if _differ(long, short) or (_differ(short, shifted) and self._cancels()):
                return True
        return False

    def _as_vector(self, record: Floats) -> Recording:
        return _Numbers({**self._at(0), "u": record}, whole="u")

    def _as_columns(self, record: Floats) -> Recording:
        leaves = self._at(0)
        for kind in leaves.keys() & {"u", "t"}:
            leaves[kind] = np.fromiter((record * each for each in leaves[kind]), dtype=object)
        return _Numbers(leaves)

    def _cancels(self) -> bool:
        graph = self._recording.graph
        return any(
            op in ("sub", "div") and args[0] == args[1] and graph.depends[args[0]] & DRIVE
            for op, args, _ in graph.nodes
        )

    def _at(self, point: int) -> dict[str, Any]:
        return {kind: values[:, point] for kind, values in self._leaves.items()}

    def _call(self, function: Function, numbers: Recording) -> Any:
        try:
            with np.errstate(all="ignore"):
                return function(*self._arguments(numbers))
        except Exception:
            return None

    def _evaluated(self, nodes: list[int], shape: tuple[int, ...], rounded: Any = None) -> Floats:
        values = np.empty((len(nodes), *shape))
        for row, value in enumerate(evaluate(self._recording.graph, nodes, self._leaves, rounded)):
            values[row] = value
        return values


def flatten(result: Any) -> list[Any]:
    if isinstance(result, np.ndarray | list | tuple):
        count = result.size if isinstance(result, np.ndarray) else len(result)
        if count > MAX_OPERATIONS:
            raise ModelError(f"it returns {count:,} values, and the limit is {MAX_OPERATIONS:,}")
    if isinstance(result, np.ndarray):
        result = result.tolist()
    if isinstance(result, list | tuple):
        return [value for item in result for value in flatten(item)]
    return [result]


def _points(kind: str, count: int, start: Floats | None) -> Floats:
    """A row for each leaf. Parameters keep their signs, and at first their very values."""
    places = np.arange(count * POINTS).reshape(count, POINTS) + 17 * ord(kind[0])
    scattered = 1e4 * np.sin(places) % 1
    if kind == "p":
        factors = 1 + (scattered - 0.5) * [0, 0.2, 0.5, 0.5]
    else:
        factors = (scattered - [-0.5, -0.1, 0.5, 0.5]) * [1, 3, 2, 8]
    sizes = np.ones(count)
    if start is not None:
        known = np.ravel(start)[:count]
        sizes[: len(known)] = np.where(known, known, 0.3)
    return sizes[:, None] * factors


def _at_sample(result: Any, samples: int, marked: int) -> list[float]:
    """From each part of a result that has an entry for every sample."""
    if isinstance(result, np.ndarray) and result.dtype != object:
        axes = [axis for axis, size in enumerate(result.shape) if size == samples]
        return np.ravel(result.take(marked, axes[0])).tolist() if len(axes) == 1 else []
    if not isinstance(result, list | tuple | np.ndarray) or not getattr(result, "ndim", 1):
        return []
    if len(result) == samples and all(isinstance(item, float) for item in result):
        return [result[marked]]
    return [value for item in result for value in _at_sample(item, samples, marked)]


def _differ(values: list[float], others: list[float]) -> bool:
    pairs = zip(values, others, strict=False)
    return len(values) == len(others) and any(abs(a - b) > 1e-6 * abs(a) + 1e-300 for a, b in pairs)
