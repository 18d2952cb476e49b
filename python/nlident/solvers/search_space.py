"""Where a search may look."""

import sys
from typing import Any, NamedTuple

import numpy as np

from nlident import _core
from nlident._checks import as_floats, position, whole_number
from nlident._types import Flags, Floats
from nlident.parameters import spans_decades

MAX_DIMENSIONS = _core.MAX_TABLE_COLUMNS


class Space(NamedTuple):
    lower: Floats
    upper: Floats
    logarithmic: Flags
    start: Floats | None

    @property
    def is_bounded(self) -> Flags:
        with np.errstate(over="ignore"):
            return np.isfinite(self.upper - self.lower)

    def for_kernel(self, seed: Any, max_evals: int) -> _core.SearchSpace:
        start = np.empty(0) if self.start is None else self.start
        most = min(whole_number(max_evals, "max_evals", 1), sys.maxsize)
        flags = self.logarithmic.tolist()
        return _core.SearchSpace(self.lower, self.upper, flags, start, stream_of(seed), most)

    def sample(self, count: int, random: "np.random.Generator") -> Floats:
        """A Latin hypercube, which needs finite bounds."""
        low, high = (
            np.log(a, out=a.copy(), where=self.logarithmic) for a in (self.lower, self.upper)
        )
        slots = random.permuted(np.tile(np.arange(count), (len(low), 1)), axis=1).T
        points = low + (high - low) * (slots + random.random(slots.shape)) / count
        return np.clip(np.exp(points, out=points, where=self.logarithmic), self.lower, self.upper)


def stream_of(seed: Any) -> int:
    """None is a fresh stream each time, and a NumPy generator is drawn from."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number(seed, "seed", 0) % 2**64


def search_space(x0: Any, bounds: Any, log_scale: Any) -> Space:
    if x0 is None and bounds is None:
        raise ValueError("a search needs x0, bounds or both")
    start = None if x0 is None else np.atleast_1d(as_floats(x0, "x0", ValueError))
    if start is not None and (start.ndim != 1 or not np.isfinite(start).all()):
        raise ValueError(f"x0 must be a vector of finite numbers, not {start!r:.80}")
    lower, upper = _limits(bounds, None if start is None else len(start))
    if not 1 <= len(lower) <= MAX_DIMENSIONS:
        raise ValueError(
            f"a search takes from 1 to {MAX_DIMENSIONS:,} variables, not {len(lower):,}"
        )
    if (bad := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise ValueError(
            f"{position('bounds', bad)} is no interval: ({lower[bad][0]}, {upper[bad][0]})"
        )
    if start is not None and (outside := (start < lower) | (start > upper)).any():
        raise ValueError(f"{position('x0', outside)} is outside its bounds")
    if isinstance(log_scale, str) and log_scale == "auto":
        return Space(lower, upper, spans_decades(lower, upper), start)
    if np.asarray(log_scale).dtype != bool or np.shape(log_scale) not in ((), lower.shape):
        raise ValueError(
            "log_scale must be 'auto', True, False, or a truth value for each variable"
        )
    logarithmic = np.broadcast_to(log_scale, lower.shape)
    if (bad := logarithmic & ~((lower > 0) & (upper < np.inf))).any():
        raise ValueError(f"{position('bounds', bad)} must be positive and finite for a log scale")
    return Space(lower, upper, logarithmic, start)


def _limits(bounds: Any, size: int | None) -> tuple[Floats, Floats]:
    if bounds is None:
        bounds = [(None, None)] * (size or 0)
    elif hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = np.transpose(np.broadcast_arrays(bounds.lb, bounds.ub, np.empty(size or 1))[:2])
    pairs = as_floats(bounds, "bounds", ValueError)
    if not pairs.size:
        return np.empty(0), np.empty(0)
    if pairs.ndim != 2 or pairs.shape != (size or len(pairs), 2):
        raise ValueError(
            f"bounds must be a (lower, upper) pair for each variable, not of shape {pairs.shape}"
        )
    lower, upper = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T.copy()
    return lower, upper
