"""Follows a running fit, for the callback, the progress bar and recovery after an interrupt."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nlident._checks import asks_to_stop
from nlident._types import Floats

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET_SECONDS = 2.0


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """What a callback is given: the best point after `iteration` trial steps."""

    iteration: int
    cost: float
    params: dict[str, Any]


class Monitor:
    def __init__(
        self,
        by_name: Callable[[Floats], dict[str, Any]],
        callback: Callable[[Iteration], object] | None,
        progress: bool | None,
        keeps_lowest: bool,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {type(callback).__name__}")
        self.iterations = 0
        self.best: tuple[Floats, float] | None = None
        self.stopped = False
        self.history: list[float] = []
        self.stops_early: Callable[[Floats], bool] | None = None
        self._keeps_lowest = keeps_lowest
        self._by_name = by_name
        self._callback = callback
        self._bar: tqdm | None = None
        self._stage = "fit"
        self._show_from = time.monotonic() + (0.0 if progress else _QUIET_SECONDS)
        self._shows = _is_watched() if progress is None else progress

    def __call__(self, theta: Floats, cost: float, iterations: int = 1) -> bool:
        self.iterations += iterations
        self.remember(theta, cost)
        theta, cost = self.best or (theta, cost)
        self.history += [cost] * iterations
        if self._shows and time.monotonic() >= self._show_from:
            self._show(cost)
        if self._callback is not None:
            state = Iteration(iteration=self.iterations, cost=cost, params=self._by_name(theta))
            self.stopped = self.stopped or asks_to_stop(self._callback, state)
        if self.stops_early is not None and self.stops_early(theta):
            self.stopped = True
        return self.stopped

    def announce(self, stage: str) -> None:
        """Names what is under way, even if its steps are taken elsewhere."""
        self._stage = stage
        if self._shows and time.monotonic() >= self._show_from:
            self._opened_bar().set_description_str(stage)

    @property
    def has_callback(self) -> bool:
        return self._callback is not None

    def remember(self, theta: Floats, cost: float) -> None:
        """Keeps the latest point of one descent, or the lowest among several."""
        if cost < (self.best[1] if self.best and self._keeps_lowest else np.inf):
            self.best = theta, cost

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _show(self, cost: float) -> None:
        bar = self._opened_bar()
        bar.set_postfix_str(f"cost {cost:.6g}", refresh=False)
        bar.update(self.iterations - bar.n)

    def _opened_bar(self) -> "tqdm":
        if self._bar is None:
            from tqdm import tqdm

            done = max(self.iterations - 1, 0)
            self._bar = tqdm(desc=self._stage, unit=" steps", initial=done, leave=False)
        return self._bar


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", lambda: False)())
