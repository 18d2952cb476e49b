"""Notices a descent that has nothing left to gain, and would go on until its iterations ran out.

It may zigzag along a kink, or creep along a valley that the data hardly see.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple


class Window(NamedTuple):
    steps: int
    fall: float  # in variances of the noise; 1e-4 is what a move of 0.014 standard errors is worth
    promise: float  # in standard errors; the longer it has not come true, the less it counts


_WINDOWS = (Window(8, 1e-6, 0.25), Window(30, 1e-3, 0.5), Window(100, 1e-2, 2.0))


class Crawl:
    def __init__(self) -> None:
        self._steps: deque[tuple[float, float]] = deque(maxlen=_WINDOWS[-1].steps + 1)

    def goes_nowhere(
        self, cost: float, gain: float, variance: float, promise: Callable[[], float]
    ) -> Window | None:
        """Is told of every step. Returns the last steps, if what they gained is nothing.

        Slow convergence differs in that the model's gain shrinks, and the way off a plateau in that
        the cost falls ever faster.
        """
        steps = self._steps
        steps.append((cost, gain))
        for count, negligible, most in _WINDOWS:
            if len(steps) <= count:
                break
            (first, first_gain), middle = steps[-1 - count], steps[-1 - count // 2][0]
            is_level = first - cost < negligible * variance and middle - cost <= 2 * (
                first - middle
            )
            if is_level and gain > first_gain / 2 and (left := promise()) <= most:
                steps.clear()
                return Window(count, (first - cost) / variance, left)
        return None
