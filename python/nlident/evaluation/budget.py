"""Counts a fit's simulations against `max_evals`."""

import sys

from nlident.solvers.problem import OutOfEvaluationsError


class Budget:
    def __init__(self, most: int | None = None) -> None:
        self.most = most
        self.spent = 0

    @property
    def left(self) -> int:
        return sys.maxsize if self.most is None else self.most - self.spent

    def spend(self, count: int = 1) -> None:
        if count > self.left:
            raise OutOfEvaluationsError
        self.spent += count
