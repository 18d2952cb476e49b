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
    step: str | None = None  # each map's derivative function: adjoint, jacobian or tangent
    output: str | None = None
    careful: bool = False


class CompiledModel:
    """`address` is that of an nlident_model, which is valid for as long as this object lives."""

    def __init__(self, system: System, variant: Variant, width: int) -> None:
        self.variant = variant
        self.lanes = variant.lanes
        self._struct = abi.Model()
        self.address = ctypes.addressof(self._struct)
        self._struct.shape = abi.Shape(
            variant.lanes,
            len(system.step),
            len(system.drives),
            len(system.output),
            system.parameters,
        )
        functions = _Functions(system, variant, width)
        if system.step:
            functions.add_map("step", system.step, variant.step, self._struct.step)
        functions.add_map("output", system.output, variant.output, self._struct.output)

        emitter = Emitter(functions.scheduler.graph, variant.lanes, width, system.drives)
        for (name, kind), stores in functions.stores.items():
            emitter.function(f"{name}_{kind}", kind, stores)
        emitter.prepare("prepare")
        self._code = MachineCode(emitter.module.text())
        self._struct.prepare = self._code.address("prepare")
        self._struct.constants = emitter.constants
        for name, kind in functions.stores:
            setattr(getattr(self._struct, name), kind, self._code.address(f"{name}_{kind}"))


def _stores(array: str, nodes: Sequence[int]) -> list[Store]:
    return [Store(array, offset, node) for offset, node in enumerate(nodes)]


class _Functions:
    """Works out what each function stores, as nodes of one scheduled graph."""

    def __init__(self, system: System, variant: Variant, width: int) -> None:
        self.scheduler = Scheduler()
        self.stores: dict[tuple[str, str], list[Store]] = {}
        self._system = system
        self._variant = variant
        self._width = width

    def add_map(self, name: str, roots: Sequence[int], kind: str | None, struct: abi.Map) -> None:
        graph = Graph()
        for index in range(self._system.parameters):
            graph.leaf("p", index)  # the packer lines parameters up by their node numbers
        roots = graph.insert(self._system.graph, roots)
        values = _stores("value", roots)
        self._add(name, "value", *self._packed(graph, values))
        if name == "step" and self._variant.lanes > 1:
            self.stores[name, "value_lane"] = self.stores[name, "value"]

        derive = Differentiator(graph, self._variant.careful)
        if kind == "adjoint":
            self._add(name, kind, *self._adjoint(derive, roots, struct))
        elif kind == "jacobian":
            entries = derive.jacobian(roots, len(self._system.step))
            struct.entries = len(entries)
            struct.entry_row = abi.integers([row for row, _, _ in entries])
            struct.entry_column = abi.integers([column for _, column, _ in entries])
            self._add(name, kind, graph, values + _stores("entries", [e[2] for e in entries]))
        elif kind == "tangent":
            struct.directions = self._width
            self._add(name, kind, graph, values + self._tangents(derive, roots))

    def _add(self, name: str, kind: str, graph: Graph, stores: list[Store]) -> None:
        nodes = self.scheduler.add(graph, [store.node for store in stores], kind == "value")
        self.stores[name, kind] = [
            store._replace(node=node) for store, node in zip(stores, nodes, strict=True)
        ]

    def _packed(self, graph: Graph, stores: list[Store]) -> tuple[Graph, list[Store]]:
        if not self._variant.packed:
            return graph, stores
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
        self, derive: Differentiator, roots: Sequence[int], struct: abi.Map
    ) -> tuple[Graph, list[Store]]:
        graph = derive.graph
        adjoints = derive.reverse(roots, [graph.leaf("seed", i) for i in range(len(roots))])
        states = [
            adjoints.get(graph.leaf("x", i), graph.zero) for i in range(len(self._system.step))
        ]
        loose = {
            graph.nodes[leaf].value: node
            for leaf, node in sorted(adjoints.items())
            if graph.nodes[leaf].op == "p"
        }
        owners: list[int] = []
        stores = []
        if self._variant.packed:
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
