"""Finds the array operations in a scalar graph again, and packs them into vectors.

This is what makes one trajectory of a large model, such as a neural network, run in vector lanes.
Nodes at the same depth are independent, so any with the same operation may share a vector. The
choice only affects speed: they are grouped so that operands arrive in the right lanes.

The packed graph has four more operations: `gather` builds a vector of scalars, `lane` takes one
out, `mask` zeroes all but the listed lanes, and `reduce` adds all up.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from nlident.compiler.graph import Graph
from nlident.compiler.operations import LIBRARY, TABULAR, VECTORISED

_UNORDERED = {"add", "mul", "sum", "prod", "chain"}

# How an operand reaches the lanes. A role is one of these and the node or vector concerned.
_HOISTED, _SHARED, _PACKED, _LOOSE = range(4)
_Role = tuple[int, int]


class Packer:
    """`graph` is the packed graph, and `place` the vector and lane of each packed source node."""

    def __init__(self, source: Graph, roots: Sequence[int], width: int) -> None:
        self.graph = Graph()
        self.place: dict[int, tuple[int, int]] = {}
        self._source = source
        self._width = width
        self._scalars: dict[int, int] = {}
        self._operands: dict[int, list[int]] = {}
        for level in self._levels(roots):
            self._pack_level(level)

    def scalar(self, node: int) -> int:
        """The packed graph's scalar for a source node."""
        if node not in self._scalars:
            vector, lane = self.place[node]
            self._scalars[node] = self.graph.intern("lane", (vector,), lane)
        return self._scalars[node]

    def _levels(self, roots: Sequence[int]) -> list[list[int]]:
        depth: dict[int, int] = {}
        levels = defaultdict(list)
        for node in self._source.reachable(roots):
            args = self._source.nodes[node].args
            if self._source.is_hoisted(node) or not args:
                depth[node] = 0
                self._keep_scalar(node)
            else:
                depth[node] = 1 + max(depth[arg] for arg in args)
                levels[depth[node]].append(node)
        return [levels[level] for level in sorted(levels)]

    def _keep_scalar(self, node: int) -> None:
        op, args, value = self._source.nodes[node]
        self._scalars[node] = self.graph.intern(op, tuple(map(self.scalar, args)), value)

    def _pack_level(self, level: list[int]) -> None:
        source = self._source
        kinds = defaultdict(list)
        for node in level:
            op, args, _ = source.nodes[node]
            if op in TABULAR or op in LIBRARY:
                self._keep_scalar(node)
            elif not (op == "sum" and self._reduce(node)):
                kinds[op, len(args), sum(map(source.is_hoisted, args))].append(node)
        for nodes in kinds.values():
            fan_out = Counter(arg for node in nodes for arg in set(source.nodes[node].args))
            alike = defaultdict(list)
            for node in nodes:
                alike[self._roles(node, fan_out)].append(node)
            left = [node for roles, group in alike.items() for node in self._group(roles, group)]
            if source.nodes[nodes[0]].op in VECTORISED:
                left = self._pack_in_order(left, least=2)
            for node in left:
                self._keep_scalar(node)

    def _roles(self, node: int, fan_out: Counter[int]) -> tuple[_Role, ...]:
        """Also records the node's operands, in the order of the roles."""
        op, args, _ = self._source.nodes[node]

        def own_lane(arg: int) -> _Role:
            return (_PACKED, self.place[arg][0]) if arg in self.place else (_LOOSE, 0)

        roles = [
            (_HOISTED, 0)
            if self._source.is_hoisted(arg)
            else (_SHARED, arg)
            if fan_out[arg] >= self._width
            else own_lane(arg)
            for arg in args
        ]
        if all(kind == _SHARED for kind, _ in roles):  # an outer product: one side gets the lanes
            side = max(range(len(args)), key=lambda i: self.place.get(args[i], (-1, args[i])))
            roles[side] = own_lane(args[side])
        pairs = list(zip(roles, args, strict=True))
        if op in _UNORDERED:
            pairs.sort()
        self._operands[node] = [arg for _, arg in pairs]
        return tuple(role for role, _ in pairs)

    def _group(self, roles: tuple[_Role, ...], nodes: list[int]) -> list[int]:
        """Packs nodes whose operands have the same roles, and returns those that are left."""
        nodes.sort(key=self._operands.__getitem__)
        lead = next((i for i, (kind, _) in enumerate(roles) if kind == _PACKED), None)
        if lead is None:
            return self._pack_in_order(nodes, least=self._width // 2 + 1)
        by_lane: list[list[int | None]] = [[] for _ in range(self._width)]
        for node in nodes:
            by_lane[self.place[self._operands[node][lead]][1]].append(node)
        left = []
        for turn in range(max(map(len, by_lane))):
            lanes = [queue[turn] if turn < len(queue) else None for queue in by_lane]
            members = [node for node in lanes if node is not None]
            if len(members) > 1 or len(nodes) == 1:
                self._pack(lanes)
            else:
                left += members
        return left

    def _pack_in_order(self, nodes: list[int], least: int) -> list[int]:
        if len(nodes) < least:
            return nodes
        for first in range(0, len(nodes), self._width):
            lanes: list[int | None] = [*nodes[first : first + self._width]]
            self._pack(lanes + [None] * (self._width - len(lanes)))
        return []

    def _pack(self, lanes: list[int | None]) -> None:
        members = {lane: node for lane, node in enumerate(lanes) if node is not None}
        op, args, _ = self._source.nodes[next(iter(members.values()))]
        operands = [
            {lane: self._operands[node][i] for lane, node in members.items()}
            for i in range(len(args))
        ]
        vector = self.graph.intern(op, tuple(map(self._vector, operands)))
        for lane, node in members.items():
            self.place[node] = vector, lane

    def _vector(self, by_lane: dict[int, int]) -> int:
        """A node with these source nodes in these lanes. A scalar stands for all lanes."""
        first = next(iter(by_lane.values()))
        vector = self.place.get(first, (None,))[0]
        if vector is not None and all(self.place.get(n) == (vector, i) for i, n in by_lane.items()):
            return vector
        if len(by_lane) > 1 and all(node == first for node in by_lane.values()):
            return self.scalar(first)
        scalars = (self.scalar(by_lane.get(lane, first)) for lane in range(self._width))
        return self.graph.intern("gather", tuple(scalars))

    def _reduce(self, node: int) -> bool:
        """Adds up a sum whose terms lie side by side in vectors, if it is one."""
        lanes: dict[Any, dict[int, int]] = defaultdict(dict)
        scalars = []
        for arg in self._source.nodes[node].args:
            vector, lane = self.place.get(arg, (None, 0))
            if vector is None or lane in lanes[vector]:
                scalars.append(arg)
            else:
                lanes[vector][lane] = arg
        if not any(2 * len(terms) > self._width for terms in lanes.values()):
            return False
        intern = self.graph.intern
        vectors = [
            vector if len(terms) == self._width else intern("mask", (vector,), tuple(sorted(terms)))
            for vector, terms in lanes.items()
        ]
        reduced = intern("reduce", (intern("sum", tuple(vectors)),))
        self._scalars[node] = intern("sum", (reduced, *map(self.scalar, scalars)))
        return True


def work(graph: Graph, roots: Sequence[int]) -> int:
    """About how many instructions an evaluation takes."""
    total = 0
    for node in graph.reachable(roots):
        op, args, _ = graph.nodes[node]
        if not args or graph.is_hoisted(node):
            continue
        if op in VECTORISED or op in LIBRARY:
            total += 30
        else:
            total += 6 if op == "reduce" else max(len(args) - 1, 1)
    return total
