"""A model as the kernels see it: a step and an output, as expressions in one graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from nlident.compiler.graph import Expressions as Expressions
from nlident.compiler.graph import Graph, leaves_of
from nlident.compiler.ode import Ode, TracedEvent

_DRIVE_KINDS = ("u", "du", "t", "dt", "given")


class Trace(NamedTuple):
    """A model's functions as the user wrote them."""

    f: Expressions | None  # the next state or the derivative; None for a static model
    output: Expressions
    sigma: Expressions | None = None  # of each output, from the same leaves
    events: Sequence[TracedEvent] = ()
    delays: Expressions | None = None
    process_noise: Expressions | None = None  # of each state, from the parameters
    at_samples: Expressions | None = None  # of a Kalman filter's ODE; see Ode
    start: Expressions | None = None  # the initial state, from the parameters

    @property
    def functions(self) -> list[Expressions]:
        of_events = [each for event in self.events for each in (event.then, event.trigger)]
        own = self.f, self.output, self.sigma, self.delays, self.process_noise, self.at_samples
        return [*filter(None, (*own, self.start)), *of_events]

    def mapped(self, change: Callable[[Expressions], Expressions]) -> "Trace":
        events = [e._replace(then=change(e.then), trigger=change(e.trigger)) for e in self.events]
        own = {name: each for name, each in self._asdict().items() if name != "events" and each}
        changed: dict[str, Any] = {name: change(each) for name, each in own.items()}
        return self._replace(events=events, **changed)

    def with_sigma_as_outputs(self) -> "Trace":
        assert self.sigma is not None
        graph = Graph()
        outputs = graph.insert(*self.output) + graph.insert(*self.sigma)
        return self._replace(output=(graph, outputs), sigma=None)


@dataclass(frozen=True, eq=False)
class System:
    graph: Graph
    step: Sequence[int]
    output: Sequence[int]
    parameters: int
    ode: Ode | None = None  # from which the step was made
    is_integrated: bool = False  # if so, the integrator moves the ODE's states, and `step` none

    @cached_property
    def drives(self) -> list[tuple[str, int]]:
        """The leaves that are read from each sample, in the order of the kernels' drive."""
        read = leaves_of([(self.graph, [*self.step, *self.output])])
        own = self.ode.drives if self.ode and self.is_integrated else set()
        return sorted(own | {leaf for leaf in read if leaf[0] in _DRIVE_KINDS})

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """Equal for systems that compile to the same code."""
        flow = self.ode.signature if self.ode and self.is_integrated else ()
        return (*self.graph.nodes, tuple(self.step), tuple(self.output), self.parameters, flow)


def discrete_system(step: Expressions | None, output: Expressions, parameters: int) -> System:
    graph = Graph()
    return System(graph, graph.insert(*step) if step else [], graph.insert(*output), parameters)


def with_links(system: System) -> System:
    """Adds a constant state z for each state x, and the outputs x - z, for multiple shooting."""
    graph, size = Graph(), len(system.step)
    step, output = (graph.insert(system.graph, roots) for roots in (system.step, system.output))
    targets = [graph.leaf("x", size + i) for i in range(size)]
    gaps = [graph.make("sub", graph.leaf("x", i), z) for i, z in enumerate(targets)]
    return replace(system, graph=graph, step=step + targets, output=output + gaps)
