"""One explicit step of an ODE as part of the graph, so that it can run in vector lanes."""

from collections.abc import Iterable, Sequence

from nlident.compiler.choices import require_size
from nlident.compiler.graph import MAX_OPERATIONS, Expressions, Graph, after
from nlident.compiler.ode.description import Ode
from nlident.compiler.system import System

# An ODE that switches on time is evaluated this fraction inside each step, so that a switch at the
# step's very edge is seen from the right side.
INSET = 1e-7

TOO_LARGE = ". An RK4 step evaluates f four times; leave out substeps"


class _Substep:
    def __init__(self, ode: Ode) -> None:
        self.graph = graph = Graph()
        self.x = [graph.leaf("x", i) for i in range(ode.states)]
        self.h = graph.make("prod", graph.leaf("span"), graph.leaf("dt"))
        self._rate = ode.rate
        inputs = sorted(i for kind, i in ode.leaves if kind == "u" and ode.linear_inputs)
        self._moving = [("t", "dt", 0)] + [("u", "du", i) for i in inputs]
        self._inset = INSET if ode.switches_in_time else 0.0
        if ode.sample_jump:
            is_first = graph.make("eq", graph.leaf("from"), graph.zero)
            pairs = zip(graph.insert(*ode.sample_jump), self.x, strict=True)
            self.x = [graph.make("select", is_first, jumped, x) for jumped, x in pairs]

    def advanced(self, start: Sequence[int], fraction: float, slopes: Sequence[int]) -> list[int]:
        graph = self.graph
        length = graph.make("prod", graph.const(fraction), self.h)
        changes = (graph.make("prod", length, slope) for slope in slopes)
        return [graph.total(pair) for pair in zip(start, changes, strict=True)]

    def combined(self, terms: Iterable[tuple[int, Sequence[int]]]) -> list[int]:
        """The sum of some vectors, each times a node."""
        graph = self.graph
        scaled = [[graph.make("prod", factor, node) for node in vector] for factor, vector in terms]
        return [graph.total(parts) for parts in zip(*scaled, strict=True)]

    def slopes_at(self, x: Sequence[int], fraction: float) -> list[int]:
        leaves = {("x", i): node for i, node in enumerate(x)}
        graph, inside = self.graph, min(max(fraction, self._inset), 1 - self._inset)
        into = graph.make("mul", graph.const(inside), graph.leaf("span"))
        position = graph.make("add", graph.leaf("from"), into)
        for kind, change, i in self._moving:
            moved = graph.make("mul", position, graph.leaf(change, i))
            leaves[kind, i] = graph.make("add", graph.leaf(kind, i), moved)
        slopes = graph.insert(*self._rate, leaves)
        if len(graph.nodes) > MAX_OPERATIONS:  # before the later stages are built
            require_size([(graph, slopes)], TOO_LARGE)
        return slopes


def _euler(step: _Substep) -> list[int]:
    return step.advanced(step.x, 1.0, step.slopes_at(step.x, 0.0))


def _rk4(step: _Substep) -> list[int]:
    graph, x = step.graph, step.x
    k1 = step.slopes_at(x, 0.0)
    k2 = step.slopes_at(step.advanced(x, 0.5, k1), 0.5)
    k3 = step.slopes_at(step.advanced(x, 0.5, k2), 0.5)
    k4 = step.slopes_at(step.advanced(x, 1.0, k3), 1.0)
    early = step.combined([(graph.one, k1), (graph.const(2.0), k2), (graph.const(2.0), k3)])
    # The last slope is added last, because the next step is waiting for it.
    return step.advanced(step.advanced(x, 1 / 6, early), 1 / 6, k4)


EXPLICIT = {"euler": _euler, "rk4": _rk4}


def stepped_system(ode: Ode, output: Expressions, parameters: int, integrator: str) -> System:
    substep = _Substep(ode)
    step = EXPLICIT[integrator](substep)
    return System(
        substep.graph, step, substep.graph.insert(*after(output, ode.arrival)), parameters, ode
    )
