"""Writes the functions of nlident/model.h from scheduled graphs."""

from collections.abc import Sequence

from nlident.compiler.graph import LEAVES, PARAMETER, WIDE, Graph
from nlident.compiler.llvm.body import Body, Inputs, Store, Widths
from nlident.compiler.llvm.builder import Builder, Module, Value

_ARRAYS = {
    "value": ("value",),
    "value_lane": ("value",),
    "adjoint": ("seed", "dx", "dp"),
    "jacobian": ("value", "entries"),
    "tangent": ("dx", "dp", "value", "dvalue"),
}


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
        lanes = 1 if kind == "value_lane" else self._lanes

        def read(b: Builder, node: int) -> Value:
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
            return b.load("v", self._drives[op, index] * self._lanes, width)

        first, rest = _pointers(("c", "x", "v")), _pointers(_ARRAYS[kind])
        arguments = f"{first}, double %from, double %span, {rest}"
        body = Body(
            self._graph,
            stores,
            Inputs(self._is_read, read),
            Widths(lanes, self._width, self._lanes),
        )
        body.write(self.module, name, arguments).finish(name, f"void @{name}({arguments})")

    def prepare(self, name: str) -> None:
        nodes, lanes = self._graph.nodes, self._lanes
        sources, targets, stores = [], [], []
        for node, slot in self._slots.items():
            parts = nodes[node].args if nodes[node].op == "gather" else (node,)
            if all(nodes[part].op == "p" for part in parts):
                sources += [nodes[part].value * lanes for part in parts]
                targets += [(slot + i) * lanes for i in range(len(parts))]
            else:
                stores.append(Store("c", slot, node, bool(self._graph.depends[node] & WIDE)))

        def read(b: Builder, node: int) -> Value:
            return b.load("p", nodes[node].value * lanes, lanes)

        def copy(i: Value) -> None:
            value = b.load("p", b.entry(sources, "i64", i).text, lanes)
            b.store(value, "c", b.entry(targets, "i64", i).text)

        arguments = _pointers(("p", "c"))
        inputs = Inputs(lambda node: nodes[node].op == "p", read)
        body = Body(self._graph, stores, inputs, Widths(lanes, self._width, lanes))
        b = body.write(self.module, name, arguments)
        if sources:  # a loop over a table compiles far sooner than a line for each
            b.repeat(len(sources), copy)
        b.finish(name, f"void @{name}({arguments})")

    def _is_read(self, node: int) -> bool:
        is_constant = self._graph.depends[node] & ~WIDE == PARAMETER
        return is_constant or self._graph.nodes[node].op in LEAVES

    def _slot(self, node: int) -> int:
        if node not in self._slots:
            size = self._width if self._graph.depends[node] & WIDE else 1
            self._slots[node] = -(-self.constants // size) * size
            self.constants = self._slots[node] + size
        return self._slots[node]


def _pointers(names: Sequence[str]) -> str:
    return ", ".join(f"double* noalias %{name}" for name in names)
