"""Evaluates a graph with NumPy, over any number of points at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nlident._types import Floats
from nlident.compiler.derivatives import Differentiator
from nlident.compiler.graph import LEAVES, Graph
from nlident.compiler.operations import MEANING, TABULAR
from nlident.compiler.system import Expressions


def evaluate(
    graph: Graph,
    roots: Sequence[int],
    leaves: Mapping[str, Any],
    rounded: Callable[[str, Any], Any] | None = None,
) -> list[Any]:
    """`leaves[kind][index]` is a leaf's value: a number or an array. Each node's value is passed
    through `rounded`, with its operation."""
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for node in graph.reachable(roots):
            op, args, value = graph.nodes[node]
            if op == "const":
                values[node] = np.float64(value)
            elif op in LEAVES:
                values[node] = leaves[op][value]
            elif op in TABULAR:
                values[node] = TABULAR[op](value, values[args[0]])
            else:
                values[node] = MEANING[op](*[values[arg] for arg in args])
            if rounded:
                values[node] = rounded(op, values[node])
    return [values[root] for root in roots]


def jacobians(
    expressions: Expressions, states: int, inputs: int
) -> Callable[[Floats, Floats, float, Floats], tuple[Floats, Floats, Floats]]:
    """A function of (x, u, t, p) that gives a trace's derivatives by x, by u and by t."""
    graph, width = Graph(), states + inputs + 1
    drives = [("u", i) for i in range(inputs)] + [("t", 0)]
    roots = graph.insert(
        *expressions, {leaf: graph.leaf("x", i) for i, leaf in enumerate(drives, states)}
    )
    entries = [
        e for e in Differentiator(graph, careful=True).jacobian(roots, width) if e[1] < width
    ]
    rows, columns, nodes = np.array(entries, dtype=np.intp).reshape(-1, 3).T

    def at(x: Floats, u: Floats, t: float, p: Floats) -> tuple[Floats, Floats, Floats]:
        matrix = np.zeros((len(roots), width))
        matrix[rows, columns] = evaluate(graph, nodes.tolist(), {"x": np.r_[x, u, t], "p": p})
        return matrix[:, :states], matrix[:, states:-1], matrix[:, -1]

    return at
