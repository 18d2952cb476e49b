"""An ODE as its user stated it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from nlident.compiler.graph import PARAMETER, STATE, Expressions, after, leaves_of
from nlident.compiler.operations import JUMPS


class TracedEvent(NamedTuple):
    then: Expressions
    trigger: Expressions  # times, or else functions that cross zero
    is_timed: bool
    direction: int = 0


@dataclass(frozen=True, eq=False)
class Ode:
    rate: Expressions
    linear_inputs: bool = False
    events: Sequence[TracedEvent] = ()
    delays: Expressions | None = None  # for each input
    at_samples: Expressions | None = None  # the new state, just after each sample's output
    arrival: Expressions | None = None  # and just before it
    constant_states: int = 0  # the last ones
    settling: int | None = None  # the given value that marks an interval which ends only at rest

    @property
    def states(self) -> int:
        return len(self.rate[1])

    @cached_property
    def delayed(self) -> list[int]:
        """The inputs whose dead time is not simply 0."""
        if self.delays is None:
            return []
        graph, roots = self.delays
        return [index for index, root in enumerate(roots) if graph.number(root) != 0]

    @property
    def has_moments(self) -> bool:
        """Whether steps must end at times of its own, even if they are otherwise equal."""
        return bool(self.events or self.delayed) or self.settling is not None

    @cached_property
    def functions(self) -> list[Expressions]:
        of_events = [each for event in self.events for each in (event.then, event.trigger)]
        return [self.rate, *of_events, *filter(None, (self.delays, self.at_samples, self.arrival))]

    @cached_property
    def sample_jump(self) -> Expressions | None:
        """From the state that an interval ends with to that which the next begins with."""
        return after(self.at_samples, self.arrival) if self.at_samples else self.arrival

    @cached_property
    def leaves(self) -> set[tuple[str, int]]:
        return leaves_of(self.functions)

    @cached_property
    def held_triggers(self) -> list[int]:
        """The inputs whose jump at a sample can set off an event."""
        read = leaves_of(event.trigger for event in self.events)
        held = (i for kind, i in read if kind == "u" and i not in self.delayed)
        return [] if self.linear_inputs else sorted(held)

    @cached_property
    def drives(self) -> set[tuple[str, int]]:
        """What the integrator needs to be told of each sample."""
        inputs = [i for kind, i in self.leaves if kind == "u" and i not in self.delayed]
        return {
            ("t", 0),
            ("dt", 0),
            *((kind, i) for kind in ("u", "du")[: 1 + self.linear_inputs] for i in inputs),
            *(("before", i) for i in self.held_triggers),
            *(("delayed", i) for i in range(4 * len(self.delayed))),
            *[("row", 0)] * bool(self.delayed),
            *(leaf for leaf in self.leaves if leaf[0] == "given"),
            *([] if self.settling is None else [("given", self.settling)]),
        }

    @cached_property
    def _switches(self) -> list[int]:
        graph, roots = self.rate
        return [node for node in graph.reachable(roots) if graph.nodes[node].op in JUMPS]

    @cached_property
    def switches_on_unknowns(self) -> bool:
        """Whether its rate may jump at a moment that a state or parameter decides."""
        return any(self.rate[0].depends[node] & (STATE | PARAMETER) for node in self._switches)

    @cached_property
    def switches_in_time(self) -> bool:
        return ("t", 0) in leaves_of([(self.rate[0], self._switches)])

    @cached_property
    def signature(self) -> tuple[object, ...]:
        graphs = ((*graph.nodes, tuple(roots)) for graph, roots in self.functions)
        absent = (each is None for each in (self.delays, self.at_samples, self.arrival))
        kinds = (event[2:] for event in self.events)
        return (*graphs, *kinds, self.linear_inputs, *absent, self.constant_states, self.settling)
