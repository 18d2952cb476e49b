"""Notices a descent that zigzags along a kink, and would until its iterations ran out."""

import math

_WINDOW = 30  # iterations
_NEGLIGIBLE_FALL = 1e-4  # of the noise's variance: what a move of 0.014 standard errors is worth


class Crawl:
    def __init__(self, cost: float, freedom: int) -> None:
        self._cost, self._freedom, self._steps = cost, freedom, 0
        self._least_gain = self._earlier_gain = math.inf

    def goes_nowhere(self, cost: float, gain: float) -> bool:
        """Is told of every step. Slow convergence differs in that the model promises ever less."""
        self._steps, self._least_gain = self._steps + 1, min(self._least_gain, gain)
        if self._steps % _WINDOW:
            return False
        is_level = self._cost - cost < _NEGLIGIBLE_FALL * 2 * cost / self._freedom
        is_converging = self._least_gain < self._earlier_gain / 2
        self._cost, self._earlier_gain = cost, self._least_gain
        return is_level and not is_converging
