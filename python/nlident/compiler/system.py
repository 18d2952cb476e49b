"""A model as the kernels see it: a step and an output, as expressions in one graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from nlident.compiler.graph import PARAMETER, STATE, Graph
from nlident.compiler.operations import JUMPS

Expressions = tuple[Graph, Sequence[int]]

# An ODE that switches on time is evaluated this fraction inside each step, so that a switch at the
# step's very edge is seen from the right side.
INSET = 1e-7

_DRIVE_KINDS = ("u", "du", "t", "dt")


@dataclass(frozen=True, eq=False)
class System:
    graph: Graph
    step: Sequence[int]
    output: Sequence[int]
    parameters: int

    @cached_property
    def drives(self) -> list[tuple[str, int]]:
        """The leaves that are read from each sample, in the order of the kernels' drive."""
        nodes = (self.graph.nodes[i] for i in self.graph.reachable([*self.step, *self.output]))
        return sorted((op, value) for op, _, value in nodes if op in _DRIVE_KINDS)

    @cached_property
    def switches_on_unknowns(self) -> bool:
        """Whether the step may jump at a moment that a state or parameter decides."""
        return any(depends & (STATE | PARAMETER) for depends in _switches(self.graph, self.step))

    @cached_property
    def signature(self) -> tuple[object, ...]:
        """Equal for systems that compile to the same code."""
        return (*self.graph.nodes, tuple(self.step), tuple(self.output), self.parameters)


def _switches(graph: Graph, roots: Sequence[int]) -> list[int]:
    """What each comparison or rounding depends on."""
    return [graph.depends[node] for node in graph.reachable(roots) if graph.nodes[node].op in JUMPS]


def switches_in_time(graph: Graph, roots: Sequence[int]) -> bool:
    tests = [node for node in graph.reachable(roots) if graph.nodes[node].op in JUMPS]
    return any(graph.nodes[node].op == "t" for node in graph.reachable(tests))


def discrete_system(step: Expressions | None, output: Expressions, parameters: int) -> System:
    graph = Graph()
    return System(graph, graph.insert(*step) if step else [], graph.insert(*output), parameters)


def integrated_system(
    derivative: Expressions,
    output: Expressions,
    parameters: int,
    inputs: int,
    integrator: str,
    linear_inputs: bool,
) -> System:
    """The step is one substep of the integrator, so derivatives are exact for what is computed."""
    graph = Graph()
    states = [graph.leaf("x", i) for i in range(len(derivative[1]))]
    h = graph.make("prod", graph.leaf("span"), graph.leaf("dt"))

    inset = INSET if switches_in_time(*derivative) else 0.0

    def advanced(start: Sequence[int], fraction: float, slopes: Sequence[int]) -> list[int]:
        length = graph.make("prod", graph.const(fraction), h)
        changes = (graph.make("prod", length, slope) for slope in slopes)
        return [graph.total(pair) for pair in zip(start, changes, strict=True)]

    def slopes_at(x: Sequence[int], fraction: float) -> list[int]:
        into = graph.make(
            "mul", graph.const(min(max(fraction, inset), 1 - inset)), graph.leaf("span")
        )
        position = graph.make("add", graph.leaf("from"), into)
        leaves = {("x", i): node for i, node in enumerate(x)}
        moving = [("t", "dt", 0)] + [("u", "du", i) for i in range(inputs * linear_inputs)]
        for kind, change, i in moving:
            moved = graph.make("mul", position, graph.leaf(change, i))
            leaves[kind, i] = graph.make("add", graph.leaf(kind, i), moved)
        return graph.insert(*derivative, leaves)

    step = INTEGRATORS[integrator](graph, states, slopes_at, advanced)
    return System(graph, step, graph.insert(*output), parameters)


_SlopesAt = Callable[[Sequence[int], float], list[int]]
_Advanced = Callable[[Sequence[int], float, Sequence[int]], list[int]]


def _euler(graph: Graph, x: list[int], slopes_at: _SlopesAt, advanced: _Advanced) -> list[int]:
    return advanced(x, 1.0, slopes_at(x, 0.0))


def _rk4(graph: Graph, x: list[int], slopes_at: _SlopesAt, advanced: _Advanced) -> list[int]:
    k1 = slopes_at(x, 0.0)
    k2 = slopes_at(advanced(x, 0.5, k1), 0.5)
    k3 = slopes_at(advanced(x, 0.5, k2), 0.5)
    k4 = slopes_at(advanced(x, 1.0, k3), 1.0)
    two = graph.const(2.0)
    early = [
        graph.total([a, graph.make("prod", two, b), graph.make("prod", two, c)])
        for a, b, c in zip(k1, k2, k3, strict=True)
    ]
    # The last slope is added last, because the next step is waiting for it.
    return advanced(advanced(x, 1 / 6, early), 1 / 6, k4)


INTEGRATORS = {"euler": _euler, "rk4": _rk4}
