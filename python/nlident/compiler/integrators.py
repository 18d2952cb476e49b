"""One substep of an ODE as part of the graph, so derivatives are exact for what is computed."""

import math
from collections.abc import Iterable, Sequence

from nlident.compiler.derivatives import Differentiator
from nlident.compiler.graph import MAX_OPERATIONS, Graph
from nlident.compiler.system import Expressions, System, switches_in_time
from nlident.errors import ModelError

# An ODE that switches on time is evaluated this fraction inside each step, so that a switch at the
# step's very edge is seen from the right side.
INSET = 1e-7

# Hairer and Wanner's RODAS: L-stable, of order 4. Each stage has its time, the weight of df/dt, the
# weights of earlier stages in its state, and those in its right-hand side.
GAMMA = 0.25
_LATE = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
RODAS: tuple[tuple[float, float, tuple[float, ...], tuple[float, ...]], ...] = (
    (0.0, 0.25, (), ()),
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (
        0.21,
        0.1035,
        (0.9466785280815826, 0.2557011698983284),
        (-2.430093356833875, -0.2063599157091915),
    ),
    (
        0.63,
        -0.0362,
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (
        1.0,
        0.0,
        _LATE,
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    ),
    (
        1.0,
        0.0,
        (*_LATE, 1.0),
        (
            8.083246795921522,
            -7.981132988064893,
            -31.52159432874371,
            16.31930543123136,
            -6.058818238834054,
        ),
    ),
)

_Rows = list[dict[int, int]]  # a sparse matrix of nodes


class _Substep:
    def __init__(self, derivative: Expressions, moving_inputs: int) -> None:
        self.graph = graph = Graph()
        self.x = [graph.leaf("x", i) for i in range(len(derivative[1]))]
        self.h = graph.make("prod", graph.leaf("span"), graph.leaf("dt"))
        self._derivative = derivative
        self._moving = [("t", "dt", 0)] + [("u", "du", i) for i in range(moving_inputs)]
        self._inset = INSET if switches_in_time(*derivative) else 0.0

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
        moved = self._moved(self.graph, self._position(fraction))
        return self.graph.insert(*self._derivative, leaves | moved)

    def jacobian(self) -> _Rows:
        """Of f at the start, by the states and then by the position within the sample interval."""
        scratch, size = Graph(), len(self.x)
        roots = scratch.insert(*self._derivative, self._moved(scratch, scratch.leaf("x", size)))
        every = Differentiator(scratch, careful=True).jacobian(roots, size + 1)
        entries = [entry for entry in every if entry[1] <= size]
        here = {("x", size): self._position(0.0)}
        nodes = self.graph.insert(scratch, [node for _, _, node in entries], here)
        rows: _Rows = [{} for _ in self.x]
        for (row, column, _), node in zip(entries, nodes, strict=True):
            rows[row][column] = node
        return rows

    def _position(self, fraction: float) -> int:
        graph, inside = self.graph, min(max(fraction, self._inset), 1 - self._inset)
        into = graph.make("mul", graph.const(inside), graph.leaf("span"))
        return graph.make("add", graph.leaf("from"), into)

    def _moved(self, graph: Graph, position: int) -> dict[tuple[str, int], int]:
        leaves = {}
        for kind, change, i in self._moving:
            moved = graph.make("mul", position, graph.leaf(change, i))
            leaves[kind, i] = graph.make("add", graph.leaf(kind, i), moved)
        return leaves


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


def _rosenbrock(step: _Substep) -> list[int]:
    """Each stage solves (I - gamma h J) k = gamma (h f + earlier stages + d h^2 df/dt)."""
    graph, rows = step.graph, step.jacobian()
    short = graph.make("prod", graph.const(GAMMA), step.h)
    by_position = [row.pop(len(rows), graph.zero) for row in rows]
    drift = step.combined([(graph.make("prod", short, graph.leaf("span")), by_position)])
    for i, row in enumerate(rows):
        row.update({j: graph.make("neg", graph.make("prod", short, a)) for j, a in row.items()})
        row[i] = graph.total([graph.one, row.get(i, graph.zero)])
    _eliminate(graph, rows)
    stages: list[list[int]] = []
    for time, in_drift, in_state, in_side in RODAS:
        x = step.combined(
            [(graph.one, step.x), *zip(map(graph.const, in_state), stages, strict=True)]
        )
        terms = [(short, step.slopes_at(x, time)), (graph.const(in_drift), drift)]
        terms += [(graph.const(GAMMA * c), k) for c, k in zip(in_side, stages, strict=True)]
        stages.append(_substitute(graph, rows, step.combined(terms)))
    return step.combined([(graph.one, x), (graph.one, stages[-1])])


def _less(graph: Graph, total: int, products: Iterable[tuple[int, int]]) -> int:
    return graph.total([total, *(graph.make("neg", graph.make("prod", *ab)) for ab in products)])


def _eliminate(graph: Graph, rows: _Rows) -> None:
    """Leaves the LU factors, with the pivots' reciprocals on the diagonal.

    Without pivoting, zeros stay known. A pivot that is not positive means a step too long for a
    growing mode, which it would damp instead; so the step is then NaN.
    """
    for k, pivot_row in enumerate(rows):
        is_sound, inverse = (
            graph.make("lt", graph.zero, pivot_row[k]),
            graph.make("div", graph.one, pivot_row[k]),
        )
        pivot_row[k] = graph.make("select", is_sound, inverse, graph.const(math.nan))
        for row in (row for row in rows[k + 1 :] if k in row):
            row[k] = graph.make("prod", row[k], pivot_row[k])
            for j in (j for j in pivot_row if j > k):
                row[j] = _less(graph, row.get(j, graph.zero), [(row[k], pivot_row[j])])
        if len(graph.nodes) > MAX_OPERATIONS:
            raise ModelError(
                f"a Rosenbrock step of this model has over {MAX_OPERATIONS:,} operations"
            )


def _substitute(graph: Graph, rows: _Rows, side: list[int]) -> list[int]:
    for i, row in enumerate(rows):
        side[i] = _less(graph, side[i], [(a, side[j]) for j, a in row.items() if j < i])
    for i, row in reversed(list(enumerate(rows))):
        rest = _less(graph, side[i], [(a, side[j]) for j, a in row.items() if j > i])
        side[i] = graph.make("prod", rest, row[i])
    return side


_INTEGRATORS = {"euler": _euler, "rk4": _rk4, "rosenbrock": _rosenbrock}


def integrated_system(
    derivative: Expressions,
    output: Expressions,
    parameters: int,
    integrator: str,
    moving_inputs: int,
) -> System:
    """The first `moving_inputs` run straight to their next values, and the others are held."""
    substep = _Substep(derivative, moving_inputs)
    step = _INTEGRATORS[integrator](substep)
    return System(substep.graph, step, substep.graph.insert(*output), parameters, derivative)
