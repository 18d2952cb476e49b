"""Compiles one set of a system's functions and fills the kernels' struct with them."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

from nlident.compiler import abi
from nlident.compiler.derivatives import Differentiator
from nlident.compiler.graph import Graph
from nlident.compiler.llvm.body import Store
from nlident.compiler.llvm.emission import Emitter
from nlident.compiler.llvm.jit import MachineCode
from nlident.compiler.packing import Packer
from nlident.compiler.scheduling import Scheduler
from nlident.compiler.system import System


class Variant(NamedTuple):
    lanes: int
    packed: bool
    step: str | None = None  # each map's derivative function, as Functions.add_map names it
    output: str | None = None
    careful: bool = False


class CompiledModel:
    """`address` is that of an nlident_model, which is valid for as long as this object lives."""

    def __init__(self, system: System, variant: Variant, width: int) -> None:
        self.variant = variant
        self.lanes = variant.lanes
        self._struct = abi.Model()
        self.address = ctypes.addressof(self._struct)
        self._struct.shape = abi.shape_of(system, variant.lanes)
        functions = Functions(system.parameters, variant.lanes, width)
        step = MapSource(
            system.graph, system.step, len(system.step), variant.packed, variant.careful
        )
        if system.step:
            values = ("value", "value_lane") if variant.lanes > 1 else ("value",)
            functions.add_map(self._struct.step, step, (*values, variant.step))
        output = step._replace(roots=system.output)
        functions.add_map(self._struct.output, output, ("value", variant.output))
        self._code = functions.compiled(self._struct, system.drives)


class MapSource(NamedTuple):
    graph: Graph
    roots: Sequence[int]
    states: int
    packed: bool
    careful: bool = False


def _stores(array: str, nodes: Sequence[int]) -> list[Store]:
    return [Store(array, offset, node) for offset, node in enumerate(nodes)]


class Functions:
    """Works out what each function stores, as nodes of one scheduled graph."""

    def __init__(self, parameters: int, lanes: int, width: int) -> None:
        self._scheduler = Scheduler()
        self._functions: list[tuple[abi.Map, str, list[Store]]] = []
        self._parameters, self._lanes, self._width = parameters, lanes, width

    def add_map(self, struct: abi.Map, source: MapSource, kinds: Sequence[str | None]) -> None:
        """`kinds` are the struct's fields that are to get a function."""
        graph = Graph()
        for index in range(self._parameters):
            graph.leaf("p", index)  # the packer lines parameters up by their node numbers
        roots = graph.insert(source.graph, source.roots)
        values, derive = _stores("value", roots), Differentiator(graph, source.careful)
        for kind in kinds:
            if kind == "value":
                own = self._packed(graph, values) if source.packed else (graph, values)
                self._add(struct, kind, *own)
            elif kind == "value_lane":
                self._functions.append((struct, kind, self._functions[-1][2]))
            elif kind == "adjoint":
                self._add(
                    struct, kind, *self._adjoint(derive, source._replace(roots=roots), struct)
                )
            elif kind == "jacobian":
                entries = derive.jacobian(roots, source.states)
                struct.entries = len(entries)
                struct.entry_row = abi.integers([row for row, _, _ in entries])
                struct.entry_column = abi.integers([column for _, column, _ in entries])
                self._add(struct, kind, graph, values + _stores("entries", [e[2] for e in entries]))
            elif kind == "tangent":
                struct.directions = self._width
                self._add(struct, kind, graph, self._tangents(derive, roots))
            elif kind == "value_and_tangent":
                struct.directions = self._width
                self._add(struct, "tangent", graph, values + self._tangents(derive, roots))

    def compiled(self, model: abi.Model, drives: Sequence[tuple[str, int]]) -> MachineCode:
        """Sets the pointers of all the maps, and the model's constants."""
        emitter = Emitter(self._scheduler.graph, self._lanes, self._width, drives)
        for index, (_, kind, stores) in enumerate(self._functions):
            emitter.function(f"{kind}{index}", kind, stores)
        emitter.prepare("prepare")
        code = MachineCode(emitter.module.text())
        model.prepare, model.constants = code.address("prepare"), emitter.constants
        for index, (struct, kind, _) in enumerate(self._functions):
            setattr(struct, kind, code.address(f"{kind}{index}"))
        return code

    def _add(self, struct: abi.Map, kind: str, graph: Graph, stores: list[Store]) -> None:
        nodes = self._scheduler.add(graph, [store.node for store in stores], kind == "value")
        scheduled = [store._replace(node=node) for store, node in zip(stores, nodes, strict=True)]
        self._functions.append((struct, kind, scheduled))

    def _packed(self, graph: Graph, stores: list[Store]) -> tuple[Graph, list[Store]]:
        packer = Packer(graph, [store.node for store in stores], self._width)
        return packer.graph, [store._replace(node=packer.scalar(store.node)) for store in stores]

    def _tangents(self, derive: Differentiator, roots: Sequence[int]) -> list[Store]:
        graph = derive.graph
        leaves = [(node, graph.nodes[node]) for node in graph.reachable(roots)]
        seeds = {n: graph.leaf(f"d{op}", i) for n, (op, _, i) in leaves if op in ("x", "p")}
        return [
            Store("dvalue", row * self._width, node, wide=True)
            for row, node in enumerate(derive.forward(roots, seeds))
        ]

    def _adjoint(
        self, derive: Differentiator, source: MapSource, struct: abi.Map
    ) -> tuple[Graph, list[Store]]:
        graph, roots = derive.graph, source.roots
        adjoints = derive.reverse(roots, [graph.leaf("seed", i) for i in range(len(roots))])
        states = [adjoints.get(graph.leaf("x", i), graph.zero) for i in range(source.states)]
        loose = {
            graph.nodes[leaf].value: node
            for leaf, node in sorted(adjoints.items())
            if graph.nodes[leaf].op == "p"
        }
        owners: list[int] = []
        stores = []
        if source.packed:
            # A vector of gradients is added to its slots whole, whichever parameters they are.
            packer = Packer(graph, [*states, *loose.values()], self._width)
            first_slot: dict[int, int] = {}
            for parameter in [index for index, node in loose.items() if node in packer.place]:
                vector, lane = packer.place[loose[parameter]]
                if vector not in first_slot:
                    first_slot[vector] = len(owners)
                    stores.append(Store("dp", len(owners), vector, wide=True, accumulate=True))
                    owners += [-1] * self._width
                if owners[first_slot[vector] + lane] < 0:
                    owners[first_slot[vector] + lane] = parameter
                    del loose[parameter]
            graph, states = packer.graph, [packer.scalar(node) for node in states]
            loose = {parameter: packer.scalar(node) for parameter, node in loose.items()}
        for parameter, node in loose.items():
            stores.append(Store("dp", len(owners), node, accumulate=True))
            owners.append(parameter)
        struct.slots, struct.slot_parameter = len(owners), abi.integers(owners)
        return graph, _stores("dx", states) + stores
