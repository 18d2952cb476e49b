"""Writes the instructions that compute and store some nodes of a scheduled graph."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from nlident.compiler.graph import WIDE, Graph
from nlident.compiler.llvm.builder import Builder, Module, Value, literal
from nlident.compiler.llvm.instructions import as_number, lower, lower_together
from nlident.compiler.operations import VECTORISED

_MOST_INLINED = 12  # elementary functions; more would take long to compile and gain little

# An elementary function is one long chain of instructions, so several are interleaved.
_SIDE_BY_SIDE = 4

# LLVM's time grows faster than a function's length, so a long one is cut into parts.
_LONGEST_WHOLE = 1000
_PART = 250


class Store(NamedTuple):
    array: str
    offset: int  # in elements, each of which has all the model's lanes
    node: int
    wide: bool = False  # a vector of its own, in a model with one lane
    accumulate: bool = False


class Inputs(NamedTuple):
    """The nodes that are read rather than computed."""

    includes: Callable[[int], bool]
    read: Callable[[Builder, int], Value]


class Widths(NamedTuple):
    usual: int
    wide: int
    stride: int  # between the elements of an array


class Body:
    def __init__(
        self, graph: Graph, stores: Sequence[Store], inputs: Inputs, widths: Widths
    ) -> None:
        self._graph = graph
        self._inputs = inputs
        self._widths = widths
        self._stores: dict[int, list[Store]] = defaultdict(list)
        for store in stores:
            self._stores[store.node].append(store)
        self._together: dict[int, list[int]] = {}
        self._order = self._depth_first()
        self._together = self._independent_calls()
        self._order = self._depth_first() if self._together else self._order
        calls = sum(graph.nodes[node].op in VECTORISED for node in self._order)
        self._inline = calls <= _MOST_INLINED
        self._carried: dict[int, tuple[int, int]] = {}  # between parts: offset and width

    def write(self, module: Module, name: str, arguments: str) -> Builder:
        """The function's body, for the caller to finish."""
        main = Builder(module)
        if len(self._order) <= _LONGEST_WHOLE:
            self._compute(main, self._order)
            return main
        parts = [self._order[i : i + _PART] for i in range(0, len(self._order), _PART)]
        last_use = {
            arg: index
            for index, part in enumerate(parts)
            for node in part
            for arg in self._operands(node)
        }
        space = _Space()
        expiring: dict[int, list[int]] = defaultdict(list)
        arguments += ", double* noalias %carried"
        for index, part in enumerate(parts):
            b = Builder(module)
            values = self._compute(b, part)
            for node in expiring.pop(index, ()):
                space.release(*self._carried[node])
            for node in part:
                if last_use.get(node, 0) > index and not self._is_given(node):
                    value = as_number(b, values[node])
                    self._carried[node] = space.take(value.width), value.width
                    b.store(value, "carried", self._carried[node][0])
                    expiring[last_use[node]].append(node)
            b.finish(f"{name}.{index}", f"internal void @{name}.{index}({arguments})")
        main.line(f"%carried = alloca double, i64 {space.size + 1}, align 64")
        for index in range(len(parts)):
            main.line(f"call void @{name}.{index}({arguments})")
        return main

    def _is_given(self, node: int) -> bool:
        return (
            not self._graph.nodes[node].args
            or self._inputs.includes(node)
            or bool(self._literal(node))
        )

    def _operands(self, node: int) -> Sequence[int]:
        return () if self._is_given(node) else self._graph.nodes[node].args

    def _depth_first(self) -> list[int]:
        """What is to be computed or stored, in an order that keeps few values alive."""
        order: dict[int, None] = {}
        pending = sorted(self._stores, reverse=True)
        while pending:
            node = pending.pop()
            if node in order:
                continue
            group = self._together.get(node, (node,))
            missing = [
                arg
                for each in group
                for arg in self._operands(each)
                if arg not in order and not self._is_given(arg)
            ]
            if missing:
                pending += [node, *sorted(missing)]
            else:
                order.update(dict.fromkeys(group))
        return list(order)

    def _independent_calls(self) -> dict[int, list[int]]:
        """Each elementary function's group. With as many calls before them, none needs another."""
        depths: dict[int, int] = {}
        alike = defaultdict(list)
        for node in self._order:
            op, operands = self._graph.nodes[node].op, self._operands(node)
            depths[node] = max([0, *(depths.get(arg, 0) for arg in operands)])
            if operands and op in VECTORISED:
                depths[node] += 1
                alike[op, depths[node], self._graph.depends[node] & WIDE].append(node)
        size = _SIDE_BY_SIDE
        groups = [
            nodes[i : i + size]
            for nodes in alike.values()
            for i in range(0, len(nodes) - size + 1, size)
        ]
        return {node: group for group in groups for node in group}

    def _compute(self, b: Builder, nodes: Sequence[int]) -> dict[int, Value]:
        values: dict[int, Value] = {}

        def value_of(node: int) -> Value:
            if node in values:
                return values[node]
            if node in self._carried:
                return b.load("carried", *self._carried[node])
            return self._literal(node) or self._inputs.read(b, node)

        for node in nodes:
            group = self._together.get(node, [node])
            if len(group) > 1 and node == group[0] and group[-1] in nodes:
                rows = [[value_of(arg) for arg in self._operands(each)] for each in group]
                values |= zip(
                    group,
                    lower_together(b, self._graph.nodes[node], rows, self._inline),
                    strict=True,
                )
            elif node not in values and (operands := self._operands(node)):
                arguments = [value_of(arg) for arg in operands]
                values[node] = lower(b, self._graph.nodes[node], arguments, self._inline)
            for store in self._stores.get(node, ()):
                self._store(b, store, value_of(node))
        return values

    def _literal(self, node: int) -> Value | None:
        graph = self._graph
        op, args, value = graph.nodes[node]
        if op == "gather" and all(graph.nodes[arg].op == "const" for arg in args):
            return literal([graph.nodes[arg].value for arg in args])
        return literal([value]) if op == "const" else None

    def _store(self, b: Builder, store: Store, value: Value) -> None:
        width = self._widths.wide if store.wide else self._widths.usual
        value, offset = b.widen(as_number(b, value), width), store.offset * self._widths.stride
        if store.accumulate:
            value = b.add(b.load(store.array, offset, width), value)
        b.store(value, store.array, offset)


class _Space:
    """Places on the stack, reused once their values are no longer needed."""

    def __init__(self) -> None:
        self.size = 0
        self._free: dict[int, list[int]] = defaultdict(list)

    def take(self, width: int) -> int:
        if self._free[width]:
            return self._free[width].pop()
        self.size = -(-self.size // width) * width + width
        return self.size - width

    def release(self, offset: int, width: int) -> None:
        self._free[width].append(offset)
