"""Writes the functions of nlident/model.h from scheduled graphs."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nlident.compiler.graph import PARAMETER, WIDE, Graph
from nlident.compiler.llvm.builder import Builder, Module, Value, literal
from nlident.compiler.llvm.instructions import as_number, lower
from nlident.compiler.operations import VECTORISED

_MOST_INLINED = 12  # elementary functions; more would take long to compile and gain little

_ARRAYS = {
    "value": ("value",),
    "value_lane": ("value",),
    "adjoint": ("seed", "dx", "dp"),
    "jacobian": ("value", "entries"),
    "tangent": ("dx", "dp", "value", "dvalue"),
}


class Store(NamedTuple):
    array: str
    offset: int  # in elements, each of which has all the model's lanes
    node: int
    wide: bool = False  # a vector of its own, in a model with one lane
    accumulate: bool = False


class Emitter:
    """Writes functions that share one array of constants, and then the one that prepares it.

    In a model with several `lanes`, every value has them all. In a model with one, the nodes
    that are marked WIDE have `width`.
    """

    def __init__(
        self, graph: Graph, lanes: int, width: int, drives: Sequence[tuple[str, int]]
    ) -> None:
        self.module = Module()
        self.constants = 0
        self._graph = graph
        self._lanes = lanes
        self._width = width
        self._drives = {leaf: place for place, leaf in enumerate(drives)}
        self._slots: dict[int, int] = {}

    def function(self, name: str, kind: str, stores: Sequence[Store]) -> None:
        b = Builder(self.module)
        lanes = 1 if kind == "value_lane" else self._lanes

        def read(node: int) -> Value | None:
            op, _, index = self._graph.nodes[node]
            width = self._width if self._graph.depends[node] & WIDE else lanes
            if self._graph.depends[node] & ~WIDE == PARAMETER:
                return b.load("c", self._slot(node) * self._lanes, width)
            if op in ("from", "span"):
                return Value(f"%{op}", "double", 1)
            if op in ("dx", "dp"):
                return b.load(op, index * width, width)
            if op in ("x", "seed"):
                return b.load(op, index * self._lanes, width)
            if op in ("u", "du", "t", "dt"):
                return b.load("v", self._drives[op, index] * self._lanes, width)
            return None

        self._write(b, stores, read, lanes)
        first, rest = _pointers(("c", "x", "v")), _pointers(_ARRAYS[kind])
        b.finish(name, f"void @{name}({first}, double %from, double %span, {rest})")

    def prepare(self, name: str) -> None:
        b = Builder(self.module)
        nodes, lanes = self._graph.nodes, self._lanes
        copies, stores = [], []
        for node, slot in self._slots.items():
            parts = nodes[node].args if nodes[node].op == "gather" else (node,)
            if all(nodes[part].op == "p" for part in parts):
                copies += [(nodes[part].value, slot + i) for i, part in enumerate(parts)]
            else:
                stores.append(Store("c", slot, node, bool(self._graph.depends[node] & WIDE)))

        def read(node: int) -> Value | None:
            op, _, index = nodes[node]
            return b.load("p", index * lanes, lanes) if op == "p" else None

        def copy(i: Value) -> None:
            source, target = ([index * lanes for index in each] for each in zip(*copies, strict=True))
            value = b.load("p", b.entry(source, "i64", i).text, lanes)
            b.store(value, "c", b.entry(target, "i64", i).text)

        self._write(b, stores, read, lanes, inline=False)
        if copies:  # a loop over a table compiles far sooner than a line for each
            b.repeat(len(copies), copy)
        b.finish(name, f"void @{name}({_pointers(('p', 'c'))})")

    def _slot(self, node: int) -> int:
        if node not in self._slots:
            size = self._width if self._graph.depends[node] & WIDE else 1
            self._slots[node] = -(-self.constants // size) * size
            self.constants = self._slots[node] + size
        return self._slots[node]

    def _write(
        self,
        b: Builder,
        stores: Sequence[Store],
        read: Callable[[int], Value | None],
        lanes: int,
        inline: bool = True,
    ) -> None:
        """Computes depth first and stores at once, which keeps few values alive."""
        nodes = self._graph.nodes
        by_node = defaultdict(list)
        for store in stores:
            by_node[store.node].append(store)
        calls = sum(
            nodes[node].op in VECTORISED and not self._graph.is_hoisted(node)
            for node in self._graph.reachable(by_node)
        )
        inline = inline and calls <= _MOST_INLINED
        values: dict[int, Value] = {}
        pending = sorted(by_node, reverse=True)
        while pending:
            node = pending.pop()
            if node in values:
                continue
            value = self._literal(node) or read(node)
            if value is None:
                missing = [arg for arg in nodes[node].args if arg not in values]
                if missing:
                    pending += [node, *sorted(missing)]
                    continue
                value = lower(b, nodes[node], [values[arg] for arg in nodes[node].args], inline)
            values[node] = value
            for store in by_node.get(node, ()):
                self._store(b, store, value, self._width if store.wide else lanes)

    def _literal(self, node: int) -> Value | None:
        op, args, value = self._graph.nodes[node]
        numbers = [self._graph.number(arg) for arg in args] if op == "gather" else [None]
        if None not in numbers:
            return literal([self._graph.nodes[arg].value for arg in args])
        return literal([value]) if op == "const" else None

    def _store(self, b: Builder, store: Store, value: Value, width: int) -> None:
        value, offset = b.widen(as_number(b, value), width), store.offset * self._lanes
        if store.accumulate:
            value = b.add(b.load(store.array, offset, width), value)
        b.store(value, store.array, offset)


def _pointers(names: Sequence[str]) -> str:
    return ", ".join(f"double* noalias %{name}" for name in names)
