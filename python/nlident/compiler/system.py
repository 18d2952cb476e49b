"""A model as the kernels see it: a step and an output, as expressions in one graph."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from nlident.compiler.graph import PARAMETER, STATE, Graph
from nlident.compiler.operations import JUMPS

Expressions = tuple[Graph, Sequence[int]]

_DRIVE_KINDS = ("u", "du", "t", "dt")


class Trace(NamedTuple):
    """A model's functions as the user wrote them."""

    f: Expressions | None  # the next state or the derivative; None for a static model
    output: Expressions
    sigma: Expressions | None = None  # of each output, from the same leaves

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
    derivative: Expressions | None = None  # of an ODE, from which the step was made

    @cached_property
    def drives(self) -> list[tuple[str, int]]:
        """The leaves that are read from each sample, in the order of the kernels' drive."""
        nodes = (self.graph.nodes[i] for i in self.graph.reachable([*self.step, *self.output]))
        return sorted((op, value) for op, _, value in nodes if op in _DRIVE_KINDS)

    @cached_property
    def switches_on_unknowns(self) -> bool:
        """Whether an ODE may jump at a moment that a state or parameter decides."""
        if self.derivative is None:
            return False
        graph, roots = self.derivative
        return any(graph.depends[node] & (STATE | PARAMETER) for node in _switches(graph, roots))

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """Equal for systems that compile to the same code."""
        return (*self.graph.nodes, tuple(self.step), tuple(self.output), self.parameters)


def _switches(graph: Graph, roots: Sequence[int]) -> list[int]:
    return [node for node in graph.reachable(roots) if graph.nodes[node].op in JUMPS]


def switches_in_time(graph: Graph, roots: Sequence[int]) -> bool:
    return any(graph.nodes[node].op == "t" for node in graph.reachable(_switches(graph, roots)))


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
