"""The motion of a state that sticks on some switches, because both sides push it back.

As in Filippov's construction, the rate is that of the present modes plus, for each stuck guard, a
share of what its other mode would change. The shares are those that keep the margins constant.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from nlident.compiler.derivatives import Differentiator
from nlident.compiler.graph import MAX_OPERATIONS, STATE, Graph
from nlident.compiler.ode.switches import Guard
from nlident.errors import ModelError

_Row = dict[int, int]


class Stuck(NamedTuple):
    """Of one guard, while its `flag` is 1."""

    flag: int
    margin: int
    next_mode: int


def sliding_motion(
    graph: Graph, rate: Sequence[int], guards: Sequence[Guard], flags: Mapping[int, int]
) -> tuple[list[int], dict[int, Stuck]]:
    """`flags` has a node for each guard that may stick."""
    make, order, limit = graph.make, graph.reachable(rate), len(graph.nodes) + MAX_OPERATIONS
    modes = {k: graph.leaf("register", guards[k].mode) for k in flags}
    others = {k: _other_mode(graph, modes[k], k, guards[k]) for k in flags}
    derive, columns = Differentiator(graph, careful=True, by=STATE), {}
    gradients: dict[int, _Row] = {k: {} for k in flags}
    for k in flags:
        for _, state, node in derive.jacobian([guards[k].margin], len(rate)):
            gradients[k][state] = node
        changed = _substituted(graph, order, modes[k], others[k])
        columns[k] = {
            i: make("select", flags[k], make("sub", changed[node], node), graph.zero)
            for i, node in enumerate(rate)
            if node in changed
        }
        _require_room(graph, limit)

    def dot(gradient: _Row, vector: Mapping[int, int]) -> int:
        return graph.total(make("chain", a, vector[i]) for i, a in gradient.items() if i in vector)

    able = [k for k in flags if not gradients[k].keys().isdisjoint(columns[k])]
    pushes = {k: dot(gradients[k], dict(enumerate(rate))) for k in flags}
    rows, side = {}, {}
    for j in able:
        entries = {k: dot(gradients[j], columns[k]) for k in able}
        rows[j] = {
            k: make("select", flags[j], entry, graph.one if j == k else graph.zero)
            for k, entry in entries.items()
            if entry != graph.zero or j == k
        }
        side[j] = make("select", flags[j], make("neg", pushes[j]), graph.zero)
    shares, attracts = _solved(graph, rows, side, limit)

    stuck = {k: Stuck(flags[k], graph.const(-1), modes[k]) for k in flags}
    for k, share in shares.items():
        margin = make("mul", share, make("sub", graph.one, share))
        leaves = make("lt", graph.const(0.5), share)
        goes_back = make("select", attracts[k], leaves, make("lt", pushes[k], graph.zero))
        stuck[k] = Stuck(
            flags[k],
            make("select", attracts[k], margin, graph.const(-1)),
            make("select", goes_back, others[k], modes[k]),
        )
    added = (
        [make("chain", shares[k], columns[k][i]) for k in able if i in columns[k]]
        for i in range(len(rate))
    )
    return [graph.total([own, *more]) for own, more in zip(rate, added, strict=True)], stuck


def _other_mode(graph: Graph, mode: int, index: int, guard: Guard) -> int:
    if guard.partner == index:
        return graph.make("neg", mode)
    return graph.make("sub" if guard.partner > index else "add", mode, graph.one)


def _substituted(graph: Graph, order: Sequence[int], old: int, new: int) -> dict[int, int]:
    """The new form of each node that depends on the old one."""
    changed = {old: new}
    for node in order:
        op, args, value = graph.nodes[node]
        if not changed.keys().isdisjoint(args):
            changed[node] = graph.make(op, *(changed.get(arg, arg) for arg in args), value=value)
    return changed


def _solved(
    graph: Graph, rows: dict[int, _Row], side: _Row, limit: int
) -> tuple[dict[int, int], dict[int, int]]:
    """By Gaussian elimination. A switch holds the state only if its pivot is positive."""
    make, inverses, attracts = graph.make, {}, {}

    def less(total: int, products: Iterable[tuple[int, int]]) -> int:
        return graph.total([total, *(make("neg", make("prod", *pair)) for pair in products)])

    for k, pivot_row in rows.items():
        attracts[k] = make("lt", graph.zero, pivot_row[k])
        pivot = make("select", attracts[k], pivot_row[k], graph.one)
        inverses[k] = make("div", attracts[k], pivot)
        for i in (i for i in rows if i > k and k in rows[i]):
            multiplier = make("prod", rows[i][k], inverses[k])
            side[i] = less(side[i], [(multiplier, side[k])])
            for j in (j for j in pivot_row if j > k):
                rows[i][j] = less(rows[i].get(j, graph.zero), [(multiplier, pivot_row[j])])
        _require_room(graph, limit)
    shares: dict[int, int] = {}
    for k in reversed(rows):
        rest = less(side[k], [(entry, shares[j]) for j, entry in rows[k].items() if j > k])
        shares[k] = make("prod", rest, inverses[k])
    return shares, attracts


def _require_room(graph: Graph, limit: int) -> None:
    if len(graph.nodes) > limit:
        raise ModelError(
            f"a state sticks on a switch, and sliding along it would take over {MAX_OPERATIONS:,} "
            "operations; write the switches as steep functions, such as np.tanh(v / width)"
        )
