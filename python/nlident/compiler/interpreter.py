"""Evaluates a graph with NumPy, over any number of points at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nlident.compiler.graph import LEAVES, Graph
from nlident.compiler.operations import MEANING, TABULAR


def evaluate(graph: Graph, roots: Sequence[int], leaves: Mapping[str, Any]) -> list[Any]:
    """`leaves[kind][index]` is a leaf's value: a number or an array."""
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
    return [values[root] for root in roots]
