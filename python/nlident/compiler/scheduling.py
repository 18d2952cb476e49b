"""Orders `sum` and `prod` into multiplications, additions and fused multiply-adds.

A simulation waits on the chain from one state to the next, so whatever is known early is
combined first and the state comes in last. What depends on parameters alone ends up together, and
is then computed once for all samples.
"""

import heapq
from collections.abc import Sequence

from nlident.compiler.graph import DRIVE, SEED, STATE, Graph
from nlident.compiler.operations import LIBRARY, VECTORISED

_LATENCY = {"neg": 0, "div": 14, "sqrt": 18, **dict.fromkeys([*LIBRARY, *VECTORISED], 60)}
_USUAL_LATENCY = 4
_LONGEST_CHAIN = 6


class Scheduler:
    """Collects the scheduled forms of several functions in one graph, which shares constants."""

    def __init__(self) -> None:
        self.graph = Graph()
        self._ready = [0, 0]

    def add(self, source: Graph, roots: Sequence[int], for_latency: bool) -> list[int]:
        """With `for_latency`, repeats a little work where that shortens the chain."""
        uses = source.uses(roots)
        copies: dict[int, int] = {}
        factors: dict[int, list[int]] = {}
        for node in uses:
            op, args, value = source.nodes[node]
            if op == "prod":
                factors[node] = []
                for arg in args:
                    inner = factors.get(arg, [])
                    opens = uses[arg] == 1 or (for_latency and self._late_count(inner) == 1)
                    opens = opens and 0 < len(inner) < _LONGEST_CHAIN
                    factors[node] += inner if opens else [copies[arg]]
                copies[node] = self._combine("mul", factors[node])
            elif op == "sum":
                terms = [(copies[arg], source.without_sign(arg)[0] in factors) for arg in args]
                copies[node] = self._sum(terms)
            else:
                copies[node] = self._node(op, *[copies[arg] for arg in args], value=value)
        return [copies[root] for root in roots]

    def _late_count(self, nodes: list[int]) -> int:
        return sum(bool(self.graph.depends[node] & STATE) for node in nodes)

    def _node(self, op: str, *args: int, value: object = None) -> int:
        graph = self.graph
        node = graph.intern(op, args, value)
        if node == len(self._ready):
            depends = graph.depends[node]
            earliest = (
                3 if depends & SEED else 2 if depends & STATE else 1 if depends & DRIVE else 0
            )
            after = max((self._ready[arg] for arg in args), default=0)
            self._ready.append(max(earliest << 32, after + _LATENCY.get(op, _USUAL_LATENCY)))
        return node

    def _combine(self, op: str, nodes: list[int]) -> int:
        """Always joins the two that are ready soonest."""
        # Ties go by position, so that the result does not depend on what else is in the graph.
        heap = sorted((self._ready[node], place, node) for place, node in enumerate(nodes))
        while len(heap) > 1:
            (_, _, a), (_, place, b) = heapq.heappop(heap), heapq.heappop(heap)
            node = self._node(op, a, b)
            heapq.heappush(heap, (self._ready[node], place, node))
        return heap[0][2]

    def _sum(self, terms: list[tuple[int, bool]]) -> int:
        """Each term comes with whether it is a product that may be fused."""
        graph = self.graph
        hoisted = [node for node, _ in terms if graph.is_hoisted(node)]
        rest = [term for term in terms if not graph.is_hoisted(term[0])]
        if hoisted:
            rest.append((self._combine("add", hoisted), False))
        rest.sort(key=lambda term: self._ready[term[0]] - _USUAL_LATENCY * term[1])
        chains = min(-(-len(rest) // _LONGEST_CHAIN), 8)
        return self._combine("add", [self._accumulate(rest[i::chains]) for i in range(chains)])

    def _accumulate(self, terms: list[tuple[int, bool]]) -> int:
        if len(terms) > 1 and terms[0][1] and not terms[1][1]:
            terms[:2] = terms[1], terms[0]
        total = terms[0][0]
        for node, fusable in terms[1:]:
            if fusable:
                product, negated = self.graph.without_sign(node)
                a, b = self.graph.nodes[product].args
                total = self._node("fma", self._node("neg", a) if negated else a, b, total)
            else:
                total = self._node("add", total, node)
        return total
