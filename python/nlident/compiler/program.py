"""Chooses how to compile a system for each purpose, and remembers what has been compiled."""

import functools
from collections.abc import Sequence
from typing import Literal

from nlident.compiler.assembly import CompiledModel, Variant
from nlident.compiler.derivatives import jacobian_costs
from nlident.compiler.graph import MAX_OPERATIONS, MAX_TERMS
from nlident.compiler.packing import Packer, work
from nlident.compiler.system import System
from nlident.errors import ModelError

Purpose = Literal["value", "gradient", "sensitivity"]

# Sizes, in about instructions. Lanes make a static model as fast as packing does, so it is packed
# only to compile sooner.
_SMALLEST_PACKED = 200
_SMALLEST_PACKED_STATIC = 3_000
_LARGEST_IN_LANES = 5_000
_LARGEST_JACOBIAN = 4_000


class Program:
    def __init__(self, system: System, width: int) -> None:
        self.system = system
        self._width = width
        self._compiled: dict[Variant, CompiledModel] = {}
        roots = [*system.step, *system.output]
        nodes = [system.graph.nodes[node] for node in system.graph.reachable(roots)]
        size, terms = len(nodes), sum(len(args) for op, args, _ in nodes if op == "sum")
        limits = (size, MAX_OPERATIONS, "operations"), (terms, MAX_TERMS, "terms in its sums")
        for count, most, what in limits:
            if count > most:
                raise ModelError(
                    f"one step of the model has {count:,} {what}, and the limit is {most:,}. "
                    "An RK4 step evaluates f four times; an Euler step once"
                )
        # A static model's lanes cost nothing but compilation, which goes by nodes, not by work.
        self._work = work(system.graph, roots) if system.step else size

    def struct(self, purpose: Purpose, side_by_side: bool, careful: bool = False) -> CompiledModel:
        """`side_by_side`: whether there are experiments enough to fill lanes."""
        variant = self._variant(purpose, side_by_side)._replace(careful=careful)
        if variant.output is None:  # every variant has the same value functions
            for other in list(self._compiled.values()):
                if other.variant.lanes == variant.lanes:
                    return other
        if variant not in self._compiled:
            self._compiled[variant] = CompiledModel(self.system, variant, self._width)
        return self._compiled[variant]

    def _variant(self, purpose: Purpose, side_by_side: bool) -> Variant:
        states = len(self.system.step)
        lanes = 1 if self._packed or self._work > _LARGEST_IN_LANES else self._width
        if purpose == "value":
            return Variant(lanes, self._packed)
        if purpose == "gradient":
            # In lanes, one experiment takes an adjoint for each state and one more.
            pays = side_by_side or states + 1 < self._width
            return Variant(lanes if pays else 1, self._packed, "adjoint", "adjoint")
        step, output = self._sensitivity_functions
        return Variant(lanes if step == "jacobian" or not states else 1, self._packed, step, output)

    @functools.cached_property
    def _packed(self) -> bool:
        system = self.system
        if self._work < (_SMALLEST_PACKED if system.step else _SMALLEST_PACKED_STATIC):
            return False
        roots = [*system.step, *system.output]
        packer = Packer(system.graph, roots, self._width)
        packed = work(packer.graph, [packer.scalar(root) for root in roots])
        return packed < work(system.graph, roots) * (0.25 + 1 / self._width)

    @functools.cached_property
    def _sensitivity_functions(self) -> tuple[str, str]:
        system = self.system

        def is_small(roots: Sequence[int]) -> bool:
            return min(jacobian_costs(system.graph, roots)) <= _LARGEST_JACOBIAN

        output = "jacobian" if is_small(system.output) and not self._packed else "adjoint"
        if not system.step:
            return "adjoint", output
        if is_small(system.step) and not self._packed:
            return "jacobian", output
        # A tangent call gives a vector of columns, and an adjoint call one row.
        tangent_calls = -(-system.parameters // self._width) * (self._width if self._packed else 1)
        return "tangent" if tangent_calls <= len(system.step) else "adjoint", output


class _BySignature:
    def __init__(self, system: System) -> None:
        self.system = system

    def __hash__(self) -> int:
        return hash(self.system.signature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _BySignature) and self.system.signature == other.system.signature


@functools.lru_cache(maxsize=32)
def _recent_program(key: _BySignature, width: int) -> Program:
    return Program(key.system, width)


def program_for(system: System, width: int) -> Program:
    """Models that are defined again, with other starts or bounds, share their machine code."""
    return _recent_program(_BySignature(system), width)


forget_programs = _recent_program.cache_clear
