"""Chooses how to compile a system for each purpose, and remembers what has been compiled."""

import functools

from nlident.compiler.assembly import CompiledModel, Variant
from nlident.compiler.choices import Purpose as Purpose
from nlident.compiler.choices import has_small_jacobian, is_worth_packing, require_size
from nlident.compiler.ode.equal_steps import TOO_LARGE
from nlident.compiler.ode.program import FlowProgram
from nlident.compiler.packing import work
from nlident.compiler.system import System

# Lanes make a static model as fast as packing does, so it is packed only to compile sooner.
_SMALLEST_PACKED_STATIC = 3_000
_LARGEST_IN_LANES = 5_000


class Program:
    def __init__(self, system: System, width: int) -> None:
        self.system = system
        self._width = width
        self._compiled: dict[Variant, CompiledModel] = {}
        roots = [*system.step, *system.output]
        size = require_size([(system.graph, roots)], TOO_LARGE if system.ode else "")
        # A static model's lanes cost nothing but compilation, which goes by nodes, not by work.
        self._work = work(system.graph, roots) if system.step else size

    def struct(self, purpose: Purpose, side_by_side: bool, careful: bool = False) -> CompiledModel:
        """`side_by_side`: whether there are experiments, or stretches of one, to fill lanes."""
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
        if not system.step and self._work < _SMALLEST_PACKED_STATIC:
            return False
        return is_worth_packing(system.graph, [*system.step, *system.output], self._width)

    @functools.cached_property
    def _sensitivity_functions(self) -> tuple[str, str]:
        system = self.system
        is_small = functools.partial(has_small_jacobian, system.graph)
        output = "jacobian" if is_small(system.output) and not self._packed else "adjoint"
        if not system.step:
            return "adjoint", output
        if is_small(system.step) and not self._packed:
            return "jacobian", output
        # A tangent call gives a vector of columns, and an adjoint call one row.
        tangent_calls = -(-system.parameters // self._width) * (self._width if self._packed else 1)
        return "value_and_tangent" if tangent_calls <= len(system.step) else "adjoint", output


class _BySignature:
    def __init__(self, system: System) -> None:
        self.system = system

    def __hash__(self) -> int:
        return hash(self.system.signature)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _BySignature) and self.system.signature == other.system.signature


@functools.lru_cache(maxsize=32)
def _recent_program(key: _BySignature, width: int) -> Program | FlowProgram:
    return (FlowProgram if key.system.is_integrated else Program)(key.system, width)


def program_for(system: System, width: int) -> Program | FlowProgram:
    """Models that are defined again, with other starts or bounds, share their machine code."""
    return _recent_program(_BySignature(system), width)


forget_programs = _recent_program.cache_clear
