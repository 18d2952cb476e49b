"""Everything that goes into an nl_flow, for machine code and for C source alike."""

from collections.abc import Sequence
from typing import NamedTuple

from nlident.compiler.ode.elimination import Pattern
from nlident.compiler.ode.flow import Flow
from nlident.compiler.system import System


class Extras(NamedTuple):
    """The parts of a flow that most ODEs never need."""

    jacobian: bool = False
    sliding: bool = False


class FlowMap(NamedTuple):
    path: tuple[str, ...]  # of fields
    roots: Sequence[int]
    has_value: bool = True
    has_derivatives: bool = False


class Contents(NamedTuple):
    numbers: dict[str, int]
    guards: list[tuple[int, ...]]
    maps: list[FlowMap]
    patterns: dict[str, Pattern]
    drives: list[tuple[str, int]]  # with the registers


def contents_of(system: System, flow: Flow, extras: Extras) -> Contents:
    motions = {"free_motion": flow.free_motion}
    if extras.sliding and flow.stuck_registers:
        motions["sliding"] = flow.sliding
    maps = [
        FlowMap(("margins",), [guard.margin for guard in flow.guards], False, True),
        FlowMap(("jump",), flow.jump, has_derivatives=True),
        FlowMap(("dead_times",), flow.dead_times),
    ]
    patterns = {}
    for name, motion in motions.items():
        maps.append(FlowMap((name, "rate"), motion.rate, has_derivatives=True))
        maps.append(FlowMap((name, "guards"), motion.guards))
        if extras.jacobian:
            entries, patterns[name] = flow.linearisation(motion.rate)
            maps.append(FlowMap((name, "jacobian"), entries or [flow.graph.zero], True, True))
    places = {leaf: place for place, leaf in enumerate(system.drives)}
    numbers = {
        "states": flow.states,
        "parameters": system.parameters,
        "drives": len(system.drives),
        "registers": flow.registers,
        "guard_count": len(flow.guards),
        "delays": len(flow.dead_times),
        "time": places["t", 0],
        "interval": places["dt", 0],
        "row": places.get(("row", 0), 0),
        "delayed": places.get(("delayed", 0), 0),
        "jumps_at_samples": int(flow.ode.sample_jump is not None),
        "linear_inputs": int(flow.ode.linear_inputs),
        "settling": -1 if flow.ode.settling is None else places["given", flow.ode.settling],
    }
    registers = [("register", index) for index in range(flow.registers)]
    needed = [each for each in maps if each.roots]
    return Contents(numbers, flow.guard_rows(), needed, patterns, system.drives + registers)
