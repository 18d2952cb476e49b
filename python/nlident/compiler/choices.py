"""The sizes by which a way of compiling is chosen, in about instructions."""

from collections.abc import Iterable, Sequence
from typing import Literal

from nlident.compiler.derivatives import jacobian_costs
from nlident.compiler.graph import MAX_OPERATIONS, MAX_TERMS, Expressions, Graph
from nlident.compiler.packing import Packer, work
from nlident.errors import ModelError

Purpose = Literal["value", "gradient", "sensitivity"]

_SMALLEST_PACKED = 200
_LARGEST_JACOBIAN = 4_000


def require_size(functions: Iterable[Expressions], hint: str = "") -> int:
    nodes = [graph.nodes[node] for graph, roots in functions for node in graph.reachable(roots)]
    size, terms = len(nodes), sum(len(args) for op, args, _ in nodes if op == "sum")
    limits = (size, MAX_OPERATIONS, "operations"), (terms, MAX_TERMS, "terms in its sums")
    for count, most, what in limits:
        if count > most:
            raise ModelError(
                f"one step of the model has at least {count:,} {what}, and the limit is {most:,}"
                + hint
            )
    return size


def is_worth_packing(graph: Graph, roots: Sequence[int], width: int) -> bool:
    if (plain := work(graph, roots)) < _SMALLEST_PACKED:
        return False
    packer = Packer(graph, roots, width)
    return work(packer.graph, [packer.scalar(root) for root in roots]) < plain * (0.25 + 1 / width)


def has_small_jacobian(graph: Graph, roots: Sequence[int]) -> bool:
    return min(jacobian_costs(graph, roots)) <= _LARGEST_JACOBIAN
