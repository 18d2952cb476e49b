"""An ODE as the integrator sees it: the maps of cpp/src/integrator/flow.h, in one graph.

Its leaves beyond a model's own are each `register`; the four values of each `delayed` input's
present piece; and an input's value a sample `before`.
"""

import sys
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from nlident.compiler.derivatives import Differentiator
from nlident.compiler.graph import STATE, Expressions, Graph
from nlident.compiler.ode.description import Ode, TracedEvent
from nlident.compiler.ode.elimination import Pattern, planned
from nlident.compiler.ode.sliding import Stuck, sliding_motion
from nlident.compiler.ode.switches import EVENT, PHASE, Guard, Kind, Leaves, Switches
from nlident.compiler.operations import TESTS
from nlident.compiler.system import System

_ROUNDING = 8 * sys.float_info.epsilon  # within which an event is at a sample's time


class Motion(NamedTuple):
    """Free, or sliding."""

    rate: list[int]
    guards: list[int]


class Linearisation(NamedTuple):
    """What a Rosenbrock step needs."""

    entries: list[int]
    pattern: Pattern


class Flow:
    def __init__(self, ode: Ode) -> None:
        self.ode, self.graph = ode, Graph()
        self.states = ode.states + 1
        self._clock = self.graph.leaf("x", ode.states)
        moving = ode.states - ode.constant_states
        self._switches = switches = Switches(self.graph, self._clock, moving)
        self._signals = _signals(self.graph, ode, self._unless_settling(self._clock))
        self.dead_times = _dead_times(self.graph, ode)
        for index, dead_time in enumerate(self.dead_times):
            arrival = self.graph.make("add", self.graph.leaf("delayed", 4 * index + 3), dead_time)
            margin = self.graph.make("sub", arrival, self._signals["t", 0])
            switches.add(Kind.DELAY, index, margin, self.graph.zero)
        self.rate = [*switches.frozen(ode.rate, self._signals), self.graph.one]
        for number, event in enumerate(ode.events, 1):
            self._add_event(number, event)
        self.guards: Sequence[Guard] = switches.guards
        self.on_states = [switches.is_on_states(guard.margin) for guard in self.guards]
        self.stuck_registers = {
            index: switches.new_register()
            for index, guard in enumerate(self.guards)
            if guard.kind == Kind.SWITCH and self.on_states[index]
        }
        self.registers = switches.registers
        self._jacobians: dict[tuple[int, ...], Linearisation] = {}

    @property
    def is_continuous(self) -> bool:
        """Whether it has at most kinks in the states, which no step can pass unawares."""
        return all(self.on_states) and all(guard.kind == Kind.KINK for guard in self.guards)

    @cached_property
    def free_motion(self) -> Motion:
        return Motion(self.rate, self._guard_values(self.rate, {}))

    @cached_property
    def sliding(self) -> Motion:
        flags = {k: self._switches.register(index) for k, index in self.stuck_registers.items()}
        rate, stuck = sliding_motion(self.graph, self.rate, self.guards, flags)
        return Motion(rate, self._guard_values(rate, stuck))

    @cached_property
    def jump(self) -> list[int]:
        """The new states, by the event in its register. Empty if there are no jumps."""
        graph, jumps = self.graph, [self.ode.sample_jump, *(each.then for each in self.ode.events)]
        before = after = [graph.leaf("x", i) for i in range(self.states)]
        for number, jump in enumerate(jumps):
            if jump:
                is_it = graph.make("eq", self._switches.register(EVENT), graph.const(number))
                own = [*graph.insert(*jump, self._signals), self._clock]
                after = _chosen(graph, is_it, own, after)
        return after if after is not before else []

    def guard_rows(self) -> list[tuple[int, ...]]:
        """As nl_guard."""
        derive = Differentiator(self.graph, careful=True, by=STATE)
        rows: list[tuple[int, ...]] = []
        for index, guard in enumerate(self.guards):
            motion = 0
            if not self.on_states[index]:
                [slope] = derive.forward([guard.distance], {self._clock: self.graph.one})
                motion = 2 if self._switches.moves(slope) else 1
            stuck = self.stuck_registers.get(index, 0)
            rows.append((int(guard.kind), motion, guard.mode, stuck, *guard[-3:]))
        return rows

    def linearisation(self, rate: Sequence[int]) -> Linearisation:
        if (key := tuple(rate)) not in self._jacobians:
            entries = Differentiator(self.graph, careful=True, by=STATE).jacobian(rate, self.states)
            pattern = planned(self.states, [entry[:2] for entry in entries])
            self._jacobians[key] = Linearisation([node for _, _, node in entries], pattern)
        return self._jacobians[key]

    def _guard_values(self, rate: Sequence[int], stuck: dict[int, Stuck]) -> list[int]:
        graph, make = self.graph, self.graph.make
        along = {graph.leaf("x", i): node for i, node in enumerate(rate)}
        watched = [guard.distance for guard in self.guards] + [s.margin for s in stuck.values()]
        slopes = Differentiator(graph, careful=True, by=STATE).forward(watched, along)
        slope_of = dict(zip(watched, slopes, strict=True))
        rows = []
        for index, guard in enumerate(self.guards):
            slope, mode = slope_of[guard.distance], self._switches.register(guard.mode)
            if guard.next_mode is not None:
                row = [guard.margin, slope, guard.next_mode]
            else:
                is_on = make("eq", guard.distance, graph.zero)
                side = make("sign", make("select", is_on, slope, guard.distance))
                at_rest = [guard.margin, make("neg", make("mul", side, slope)), side]
                moving = [guard.margin, make("mul", mode, slope), make("neg", mode)]
                row = _chosen(graph, make("eq", mode, graph.zero), at_rest, moving)
            if own := stuck.get(index):
                row = _chosen(
                    graph, own.flag, [own.margin, slope_of[own.margin], own.next_mode], row
                )
            rows.append([*row, guard.distance])
        return [node for column in zip(*rows, strict=True) for node in column]

    def _unless_settling(self, node: int) -> int:
        """Time stands still for a model that is coming to its steady state."""
        if self.ode.settling is None:
            return node
        return self.graph.make(
            "select", self.graph.leaf("given", self.ode.settling), self.graph.zero, node
        )

    def _add_event(self, number: int, event: TracedEvent) -> None:
        graph, make, switches = self.graph, self.graph.make, self._switches
        phase = switches.register(PHASE)
        if event.is_timed:
            is_open = make("and", make("lt", graph.zero, phase), _has_length(graph))
            for time in graph.insert(*event.trigger):
                rounding, mode = _rounding(graph, time), switches.new_register()
                lead = make("select", is_open, make("neg", rounding), rounding)
                margin = make("add", make("sub", time, self._signals["t", 0]), lead)
                margin = make("select", switches.register(mode), graph.one, margin)
                switches.add(Kind.MOMENT, mode, margin, graph.one, number)
            return
        leaves, is_before = dict(self._signals), make("lt", phase, graph.zero)
        for i in self.ode.held_triggers:
            leaves["u", i] = make("select", is_before, graph.leaf("before", i), graph.leaf("u", i))
        if self.ode.arrival:
            for i, arrived in enumerate(graph.insert(*self.ode.arrival)):
                leaves["x", i] = make("select", is_before, arrived, graph.leaf("x", i))
        source, roots = event.trigger
        for root, surface in zip(roots, switches.frozen(event.trigger, leaves), strict=True):
            if source.nodes[root].op in TESTS:  # a condition, which fires as it becomes true
                surface = make("sub", surface, graph.const(0.5))
                switches.add_sign(Kind.CROSSING, surface, number, event.direction or 1)
            else:
                switches.add_sign(Kind.CROSSING, surface, number, event.direction)


def integrated_system(ode: Ode, output: Expressions, parameters: int) -> System:
    """A sample's state is that before any event at its very time, and its output that after."""
    graph = Graph()
    signals = _signals(graph, ode, graph.zero)
    before = [graph.leaf("x", i) for i in range(ode.states)]
    states = graph.insert(*ode.arrival) if ode.arrival else before

    def at_states(function: Expressions) -> list[int]:
        return graph.insert(*function, signals | {("x", i): x for i, x in enumerate(states)})

    for event in ode.events:
        if not event.is_timed:
            continue
        for time in graph.insert(*event.trigger):
            gap = graph.make("abs", graph.make("sub", time, graph.leaf("t")))
            is_due = graph.make("le", gap, _rounding(graph, time))
            states = _chosen(graph, is_due, at_states(event.then), states)
    return System(graph, before, at_states(output), parameters, ode, is_integrated=True)


def moving_parameters(ode: Ode, count: int) -> list[int]:
    return [int(("p", index) in ode.leaves) for index in range(count)]


def _signals(graph: Graph, ode: Ode, clock: int) -> Leaves:
    """The time and the inputs, so long after the sample."""
    make, interval = graph.make, graph.leaf("dt")
    time = make("add", graph.leaf("t"), clock)
    signals = {("t", 0): time}
    if ode.linear_inputs and clock != graph.zero:
        fraction = make("div", clock, make("select", _has_length(graph), interval, graph.one))
        for i in sorted(i for kind, i in ode.leaves if kind == "u"):
            change = make("mul", fraction, graph.leaf("du", i))
            signals["u", i] = make("add", graph.leaf("u", i), change)
    for index, (i, dead_time) in enumerate(zip(ode.delayed, _dead_times(graph, ode), strict=True)):
        value, slope, start = (graph.leaf("delayed", 4 * index + part) for part in range(3))
        since = make("sub", make("sub", time, start), dead_time)
        signals["u", i] = (
            make("add", value, make("mul", slope, since)) if ode.linear_inputs else value
        )
    return signals


def _dead_times(graph: Graph, ode: Ode) -> list[int]:
    return (
        graph.insert(ode.delays[0], [ode.delays[1][i] for i in ode.delayed]) if ode.delays else []
    )


def _has_length(graph: Graph) -> int:
    return graph.make("lt", graph.zero, graph.leaf("dt"))


def _rounding(graph: Graph, time: int) -> int:
    size = graph.make("add", graph.make("abs", time), graph.make("abs", graph.leaf("t")))
    bounded = graph.make("min", size, graph.const(1e300))
    return graph.make(
        "add", graph.make("mul", bounded, graph.const(_ROUNDING)), graph.const(1e-300)
    )


def _chosen(
    graph: Graph, test: int, when_true: Sequence[int], otherwise: Sequence[int]
) -> list[int]:
    return [graph.make("select", test, a, b) for a, b in zip(when_true, otherwise, strict=True)]
