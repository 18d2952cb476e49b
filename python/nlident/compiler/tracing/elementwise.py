"""A function of one number, kept as its graph so that it can be saved."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlident.compiler.interpreter import evaluate
from nlident.compiler.system import Expressions
from nlident.compiler.tracing.symbols import Scalar
from nlident.compiler.tracing.trace import trace
from nlident.errors import ModelError


class Elementwise:
    """Applies to numbers, arrays and traced values alike. Its argument is the leaf x[0]."""

    def __init__(self, expressions: Expressions) -> None:
        self.expressions = expressions

    @staticmethod
    def of(function: Callable[[Any], Any], name: str) -> "Elementwise":
        if isinstance(function, Elementwise):
            return function
        graph, roots = trace(function, lambda recording: (recording.vector("x", 1)[0],), name)
        if len(roots) != 1:
            raise ModelError(f"{name} must return one value for each value that it is given")
        return Elementwise((graph, roots))

    def __call__(self, value: Any) -> Any:
        if type(value) is Scalar:
            [node] = value.recording.graph.insert(*self.expressions, {("x", 0): value.node})
            return value.recording.value(node)
        return evaluate(*self.expressions, {"x": [value]})[0] + np.zeros(np.shape(value))
