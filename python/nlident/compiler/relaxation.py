"""Decides where a traced function's arithmetic may be rearranged for speed.

Rearranging changes the last bit of a result. That is harmless except where a last bit decides
something, as in `floor(t / 49)`, `t / period < 1` or `sqrt(a * b - c * d)`, and where the order of
a sum protects a small term, as in `(t - t0) + delay`. Those stay exactly as written.
"""

from collections.abc import Sequence

from nlident.compiler.graph import Graph
from nlident.compiler.operations import JUMPS

_DOMAIN_EDGES = {"search", "sqrt", "pow", "log", "asin", "acos", "acosh"}


def relax(source: Graph, roots: Sequence[int]) -> tuple[Graph, list[int]]:
    """A copy of the expressions, with `sum` and `prod` wherever they are safe."""
    uses = source.uses(roots)
    exact = set(
        source.reachable(
            arg
            for node in uses
            if source.nodes[node].op in JUMPS | _DOMAIN_EDGES
            for arg in source.nodes[node].args
        )
    )
    graph = Graph()
    copies: dict[int, int] = {}
    for node in uses:
        op, args, value = source.nodes[node]
        new = [copies[arg] for arg in args]
        if node in exact:
            copies[node] = graph.make(op, *new, value=value)
        elif op in ("add", "sub", "sum"):
            signs = [False, op == "sub"] if op != "sum" else [False] * len(args)
            opened = [uses[arg] == 1 for arg in args]
            copies[node] = _merged_sum(graph, list(zip(new, signs, opened, strict=True)))
        elif op == "div" and graph.is_hoisted(new[1]) and not graph.is_hoisted(new[0]):
            copies[node] = graph.make("prod", new[0], graph.make("div", graph.one, new[1]))
        else:
            copies[node] = graph.make("prod" if op == "mul" else op, *new, value=value)
    return graph, [copies[root] for root in roots]


def _merged_sum(graph: Graph, parts: list[tuple[int, bool, bool]]) -> int:
    """Merges inner sums if at most one term is exact: the others' rounding is then no smaller
    than any that a new order adds."""
    outer, merged = [], []
    for node, negated, may_open in parts:
        outer.append((node, negated))
        op, args, _ = graph.nodes[node]
        opens = may_open and op == "sum" and len(args) < 256
        merged += [(arg, negated) for arg in args] if opens else [(node, negated)]
    unrounded = sum(graph.nodes[graph.without_sign(node)[0]].op != "prod" for node, _ in merged)
    terms = merged if unrounded <= 1 else outer
    return graph.total(graph.make("neg", node) if negated else node for node, negated in terms)
