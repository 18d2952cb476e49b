"""Finds the groups of parameters that a model's equations keep apart."""

from collections import defaultdict
from collections.abc import Sequence

from nlident.compiler.system import Expressions

_ADDITIVE = ("add", "sub", "sum", "neg")


def separate(functions: Sequence[Expressions], free: Sequence[int], most: int) -> list[list[int]]:
    """Parameters that appear in just the same additive terms are a group.

    A term with over `most` of them is opened further, whatever its operation.
    """
    terms_of: dict[int, list[tuple[int, int]]] = {index: [] for index in free}
    for which, (graph, roots) in enumerate(functions):
        within: dict[int, int] = {}  # each node's free parameters, as bits
        for node in graph.reachable(roots):
            op, args, value = graph.nodes[node]
            within[node] = 1 << value if op == "p" and value in terms_of else 0
            for arg in args:
                within[node] |= within[arg]
        pending, seen = list(roots), set(roots)
        while pending:
            op, args, _ = graph.nodes[node := pending.pop()]
            carriers = [arg for arg in args if within[arg]]
            if op in _ADDITIVE or len(carriers) == 1 or within[node].bit_count() > most:
                pending += [arg for arg in dict.fromkeys(carriers) if arg not in seen]
                seen.update(carriers)
                continue
            bits = within[node]
            while bits:
                terms_of[index := bits.bit_length() - 1].append((which, node))
                bits ^= 1 << index
    groups = defaultdict(list)
    for index, terms in terms_of.items():
        groups[tuple(terms)].append(index)
    return [groups[terms] for terms in sorted(groups, key=sorted)]  # in the order of the equations
