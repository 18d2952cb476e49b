"""Guesses the sizes of a model's parameters from those of its signals, by dimensional analysis.

Terms that are added are taken to be alike in size, and the argument of a function such as exp to
be about 1. In the logarithms of the sizes, those are linear equations.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from nlident._types import Flags, Floats
from nlident.compiler.system import Expressions

_ALIKE = {"add", "sub", "sum", "min", "max", "neg", "abs", "fmod"}
_COMPARISONS = {"lt", "le", "eq", "atan2"}
_OF_PURE_NUMBERS = {"exp", "expm1", "log1p", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh"}
_ROOTS = {"sqrt": 1 / 2, "cbrt": 1 / 3}
_WEIGHT_OF_GUESSES = 0.02


class Balance:
    """A size's logarithm is a row of factors on those of the parameters and states, and on 1."""

    def __init__(
        self, parameters: int, states: int, known: Mapping[tuple[str, int], float]
    ) -> None:
        self._parameters, self._known = parameters, known
        self._unknowns = np.eye(parameters + states + 1)
        self._equations: list[Floats] = []

    def number(self, size: float) -> Floats:
        return self._unknowns[-1] * (math.log(abs(size)) if 0 < abs(size) < math.inf else 0.0)

    def state(self, index: int) -> Floats:
        return self._unknowns[self._parameters + index]

    def equate(self, a: Floats, b: Floats) -> None:
        self._equations.append(a - b)

    def sizes_of(self, expressions: Expressions) -> list[Floats]:
        graph, roots = expressions
        sizes: dict[int, Floats] = {}
        for node in graph.reachable(roots):
            op, args, value = graph.nodes[node]
            if op == "x" or (op == "p" and value < self._parameters):
                sizes[node] = self._unknowns[value] if op == "p" else self.state(value)
            elif not args:
                sizes[node] = self.number(
                    value if op == "const" else self._known.get((op, value), 1)
                )
            elif op == "pow" and (exponent := graph.number(args[1])) is not None:
                sizes[node] = exponent * sizes[args[0]]
            else:
                terms = args[1:] if op == "select" else args
                sizes[node] = self._applied(op, [sizes[a] for a in terms if graph.number(a) != 0])
        return [sizes[root] for root in roots]

    def _applied(self, op: str, args: Sequence[Floats]) -> Floats:
        one = self.number(1)
        if args and op in (*_ALIKE, *_COMPARISONS, "select"):
            for other in args[1:]:
                self.equate(args[0], other)
            return one if op in _COMPARISONS else np.mean(args, axis=0)
        if args and op in (*_OF_PURE_NUMBERS, "pow"):
            self.equate(args[-1], one)
        if op in ("mul", "prod", "div") and len(args) == 2:
            return args[0] - args[1] if op == "div" else args[0] + args[1]
        return _ROOTS[op] * args[0] if op in _ROOTS else one

    def solved(self, guesses: Floats, is_known: Flags) -> Floats:
        """The sizes of the parameters and states. The guesses settle what is left open."""
        weights = np.where(is_known, 10.0, _WEIGHT_OF_GUESSES)
        pulls = [
            w * (row - self.number(g))
            for w, row, g in zip(weights, self._unknowns, guesses, strict=False)
        ]
        rows = np.nan_to_num(np.array(self._equations + pulls), posinf=0, neginf=0)
        return np.exp(
            np.clip(np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=None)[0], -200, 200)
        )
