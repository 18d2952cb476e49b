"""Replaces whatever can jump or bend during a step by a mode, with guards that say when it changes.

The structs of cpp/src/integrator/flow.h give the meanings.
"""

import math
from enum import IntEnum
from typing import NamedTuple

from nlident.compiler.graph import LEAVES, Expressions, Graph, Node

Leaves = dict[tuple[str, int], int]

PHASE, EVENT, _FIRST_MODE = range(3)  # registers
_WITH_TIME, _WITH_STATES = 1, 2
_TINY = 1e-300  # decides on which side of a guard its surface itself is

# A pulse can hide between the stages of a step. So steps end where the argument of one of these is
# 0, or a squared value is, as long as that is a simple function of time.
_PULSE_SHAPES = {"exp", "expm1", "tanh", "cosh", "atan", "pow", "erf", "erfc"}
_SIMPLE = {"add", "sub", "sum", "neg", "mul", "prod", "div", "sin", "cos", "log", "select"}


class Kind(IntEnum):
    KINK = 0
    SWITCH = 1
    DELAY = 2
    CROSSING = 3
    MOMENT = 4


class Guard(NamedTuple):
    kind: Kind
    mode: int
    margin: int
    next_mode: int | None  # None for a sign, whose next value depends on its rate as well
    distance: int
    partner: int
    event: int = 0
    direction: int = 0


class Switches:
    """Copies expressions into a graph in which the node `clock` is the time since the sample."""

    def __init__(self, graph: Graph, clock: int, moving_states: int) -> None:
        self.graph = graph
        self.guards: list[Guard] = []
        self.registers = _FIRST_MODE
        self._signs: dict[int, int] = {}  # each surface's guard
        self._levels: dict[tuple[object, ...], int] = {}
        self._clock, self._moving_states = clock, moving_states
        self._motions: list[int] = []  # for each node

    def frozen(self, function: Expressions, leaves: Leaves) -> list[int]:
        source, roots = function
        copies: dict[int, int] = {}
        for node in source.reachable(roots):
            op, args, value = source.nodes[node]
            if op in LEAVES and (op, value) in leaves:
                copies[node] = leaves[op, value]
            else:
                copies[node] = self._made(Node(op, tuple(copies[arg] for arg in args), value))
        return [copies[root] for root in roots]

    def new_register(self) -> int:
        self.registers += 1
        return self.registers - 1

    def register(self, index: int) -> int:
        return self.graph.leaf("register", index)

    def add(self, kind: Kind, mode: int, margin: int, next_mode: int, event: int = 0) -> None:
        self.guards.append(Guard(kind, mode, margin, next_mode, margin, len(self.guards), event))

    def add_sign(self, kind: Kind, surface: int, event: int = 0, direction: int = 0) -> int:
        """Returns its guard."""
        graph, make, mode = self.graph, self.graph.make, self.new_register()
        sign = self.register(mode)
        at_rest = make("neg", make("abs", surface))
        margin = make("select", make("eq", sign, graph.zero), at_rest, make("mul", sign, surface))
        index = len(self.guards)
        self.guards.append(Guard(kind, mode, margin, None, surface, index, event, direction))
        self._watch_waves(surface)
        return index

    def is_on_states(self, node: int) -> bool:
        """Whether it depends on any state that moves, besides the clock."""
        return self._motion(node) >= _WITH_STATES

    def moves(self, node: int) -> bool:
        return self._motion(node) > 0

    def _motion(self, root: int) -> int:
        known, nodes = self._motions, self.graph.nodes
        for node in range(len(known), root + 1):
            op, args, index = nodes[node]
            own = _WITH_STATES if op == "x" and index < self._moving_states else 0
            known.append(
                max(own, _WITH_TIME * (node == self._clock), *(known[arg] for arg in args))
            )
        return known[root]

    def _made(self, node: Node) -> int:
        graph, make, (op, args, value) = self.graph, self.graph.make, node
        numbers = [graph.number(arg) or 0.0 for arg in args]
        is_fixed = not any(map(self.moves, args)) or not all(map(math.isfinite, numbers))
        if is_fixed or (op in ("lt", "le", "eq", "min", "max") and args[0] == args[1]):
            return make(op, *args, value=value)
        if op in ("lt", "le", "eq"):
            return make(op, self._sign(make("sub", *args), Kind.SWITCH), graph.zero)
        if op == "sign":
            return self._sign(args[0], Kind.SWITCH)
        if op == "abs":
            return make("mul", self._sign(args[0], Kind.KINK), args[0])
        if op in ("min", "max"):
            sign = self._sign(make("sub", *args), Kind.KINK)
            loses = make("lt", *((sign, graph.zero) if op == "max" else (graph.zero, sign)))
            return make("select", loses, args[1], args[0])
        if op in ("floor", "rint", "search"):
            return self._level(node)
        if op == "fmod":
            below = self._level(Node("floor", (make("div", *args),), None))
            whole = make("add", below, make("lt", below, graph.zero))
            return make("sub", args[0], make("mul", whole, args[1]))
        if op in _PULSE_SHAPES or (op in ("mul", "prod") and args[0] == args[1]):
            self._mark_pulse(args[0])
        return make(op, *args, value=value)

    def _sign(self, surface: int, kind: Kind) -> int:
        surface, is_flipped = self._canonical(surface)
        if surface not in self._signs:
            self._signs[surface] = len(self.guards)
            self.add_sign(kind, surface)
        index = self._signs[surface]
        self.guards[index] = self.guards[index]._replace(kind=max(kind, self.guards[index].kind))
        sign = self.register(self.guards[index].mode)
        return self.graph.make("neg", sign) if is_flipped else sign

    def _canonical(self, surface: int) -> tuple[int, bool]:
        """The same for v > 0, -v > 0 and 2 * v > 0, and whether its sign is the other one."""
        graph, is_flipped = self.graph, False
        while True:
            op, args, _ = graph.nodes[surface]
            factors = [graph.number(arg) for arg in args]
            if op == "neg":
                surface, is_flipped = args[0], not is_flipped
            elif op in ("mul", "prod") and any(factors):
                factor, surface = (factors[0], args[1]) if factors[0] else (factors[1], args[0])
                is_flipped ^= (factor or 0) < 0
            elif op == "sum" and len(args) == 2 and any(graph.without_sign(a)[1] for a in args):
                kept, negated = sorted(args, key=lambda arg: graph.without_sign(arg)[1])
                surface = graph.make("sub", kept, graph.make("neg", negated))
            elif op == "sub" and args[0] > args[1]:
                return graph.make("sub", *args[::-1]), not is_flipped
            else:
                return surface, is_flipped

    def _level(self, node: Node) -> int:
        """A staircase's value, with a guard below it and one above."""
        if node in self._levels:
            return self._levels[node]
        graph, make, (op, (value,), table) = self.graph, self.graph.make, node
        mode, index = self.new_register(), len(self.guards)
        level = self._levels[node] = self.register(mode)
        lower, higher = make("sub", level, graph.one), make("add", level, graph.one)
        edges = [level, higher]
        if op == "rint":
            edges = [make("sub", edge, graph.const(0.5)) for edge in edges]
        elif op == "search":
            ends = (-1e300, *table[1:], 1e300)
            edges = [make("lookup", edge, value=ends) for edge in edges]
        below = make("add", make("sub", value, edges[0]), graph.const(_TINY))
        top = graph.const(_TINY if op == "rint" else -_TINY)
        above = make("add", make("sub", edges[1], value), top)
        found = make(op, value, value=table)
        self.guards += [
            Guard(Kind.SWITCH, mode, below, make("min", found, lower), below, index + 1),
            Guard(Kind.SWITCH, mode, above, make("max", found, higher), above, index),
        ]
        self._watch_waves(value)
        return level

    def _mark_pulse(self, argument: int) -> None:
        if not self.moves(argument) or self.is_on_states(argument):
            return
        nodes = [self.graph.nodes[n] for n in self.graph.reachable([argument]) if self.moves(n)]
        ops = [op for op, args, _ in nodes if args]
        has_square = any(len(args) == 2 and args[0] == args[1] for _, args, _ in nodes)
        # One addition makes the time itself, and a multiple of that has no pulse to hide.
        is_plain = sum(op not in ("mul", "prod", "div", "neg") for op in ops) <= 1
        if _SIMPLE.issuperset(ops) and not has_square and not is_plain:
            self._sign(argument, Kind.KINK)

    def _watch_waves(self, surface: int) -> None:
        """Steps must follow a wave in time even if only a guard reads it."""
        for node in self.graph.reachable([surface]):
            is_wave = self.graph.nodes[node].op in ("sin", "cos") and self.moves(node)
            if is_wave and not self.is_on_states(node) and node != surface:
                self._sign(node, Kind.KINK)
