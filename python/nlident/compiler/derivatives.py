"""Forward and reverse differentiation of graphs.

Where a function is finite but its slope is not, as for `sqrt(x)` at 0, the slope counts as 0.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from nlident.compiler.graph import PARAMETER, STATE, Graph
from nlident.compiler.operations import STAIRCASES, TABULAR, TESTS
from nlident.errors import ModelError

_FLAT = {*TESTS, *STAIRCASES, *TABULAR}
_DIGAMMA_SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)

MAX_JACOBIAN_OPERATIONS = 250_000
_MOST_JACOBIAN_PRODUCTS = 4 * MAX_JACOBIAN_OPERATIONS  # many are by 1, and cost only time here

Entry = tuple[int, int, int]  # row, column, node


class Differentiator:
    """Adds derivatives with respect to states and parameters to a graph.

    With `careful`, 0 times anything is 0 in the chain rule. That is slower, and differs only
    where the plain product is NaN: behind an untaken branch, or an overflow that does no harm.
    """

    def __init__(self, graph: Graph, careful: bool, by: int = STATE | PARAMETER) -> None:
        self.graph = graph
        self._by = by
        self._product = "chain" if careful else "prod"

    def forward(self, roots: Sequence[int], tangents: dict[int, int]) -> list[int]:
        """The roots' derivatives, given those of some leaves."""
        tangents = dict(tangents)
        for node in self.graph.reachable(roots):
            terms = [link(tangents[arg]) for arg, link in self._links(node) if arg in tangents]
            if terms:
                tangents[node] = self.graph.total(terms)
        return [tangents.get(root, self.graph.zero) for root in roots]

    def reverse(self, roots: Sequence[int], seeds: Sequence[int]) -> dict[int, int]:
        """The derivative of sum(seed * root) with respect to each leaf that it depends on."""
        pending: dict[int, list[int]] = defaultdict(list)
        for root, seed in zip(roots, seeds, strict=True):
            pending[root].append(seed)
        adjoints = {}
        for node in reversed(self.graph.reachable(roots)):
            if node not in pending:
                continue
            adjoint = self.graph.total(pending.pop(node))
            if self.graph.nodes[node].op in ("x", "p"):
                adjoints[node] = adjoint
            for arg, link in self._links(node):
                pending[arg].append(link(adjoint))
        return adjoints

    def jacobian(self, roots: Sequence[int], states: int, limited: bool = True) -> list[Entry]:
        """The entries that are not always 0, by the cheaper mode. Columns: states, parameters."""
        graph = self.graph
        forward_cost, reverse_cost = jacobian_costs(graph, roots, self._by)
        most_nodes = len(graph.nodes) + MAX_JACOBIAN_OPERATIONS

        def check_size(products: int = 0) -> None:
            if limited and (products > _MOST_JACOBIAN_PRODUCTS or len(graph.nodes) > most_nodes):
                raise ModelError(
                    f"the model's Jacobian would take over {MAX_JACOBIAN_OPERATIONS:,} operations, "
                    "which is the limit: too many of its states depend on each other"
                )

        check_size(min(forward_cost, reverse_cost))
        rows = []
        if reverse_cost <= forward_cost:
            for root in roots:
                rows.append(self.reverse([root], [graph.one]))
                check_size()
        else:
            rows = self._sparse_forward(roots, check_size)
        return sorted(
            (row, graph.nodes[leaf].value + (states if graph.nodes[leaf].op == "p" else 0), node)
            for row, derivatives in enumerate(rows)
            for leaf, node in derivatives.items()
            if graph.number(node) != 0 and graph.depends[leaf] & self._by
        )

    def _sparse_forward(
        self, roots: Sequence[int], check_size: Callable[[], None]
    ) -> list[dict[int, int]]:
        graph = self.graph
        by_leaf: dict[int, dict[int, int]] = {}
        for node in graph.reachable(roots):
            terms: dict[int, list[int]] = defaultdict(list)
            if graph.nodes[node].op in ("x", "p"):
                terms[node].append(graph.one)
            for arg, link in self._links(node):
                for leaf, tangent in by_leaf[arg].items():
                    terms[leaf].append(link(tangent))
            by_leaf[node] = {leaf: graph.total(parts) for leaf, parts in terms.items()}
            check_size()
        return [by_leaf[root] for root in roots]

    def _links(self, node: int) -> Iterator[tuple[int, Callable[[int], int]]]:
        """Each argument that matters, and the multiplication by the node's slope along it."""
        op, args, _ = self.graph.nodes[node]
        for place, arg in enumerate(args):
            if _carries_slope(self.graph, op, place, arg, self._by):
                yield arg, self._link(node, place)

    def _link(self, node: int, place: int) -> Callable[[int], int]:
        graph = self.graph
        op, args, _ = graph.nodes[node]
        if op in ("select", "min", "max"):
            if op == "select":
                test, taken = args[0], place == 1
            else:
                test, taken = graph.make("lt", *(args if op == "max" else args[::-1])), place == 1
            if taken:
                return lambda change: graph.make("select", test, change, graph.zero)
            return lambda change: graph.make("select", test, graph.zero, change)
        slope = _Slopes(graph, self._product).of(node, place)
        return lambda change: graph.make(self._product, change, slope)


def _carries_slope(graph: Graph, op: str, place: int, arg: int, by: int) -> bool:
    is_test = op == "select" and place == 0
    return bool(graph.depends[arg] & by) and op not in _FLAT and not is_test


def jacobian_costs(
    graph: Graph, roots: Sequence[int], by: int = STATE | PARAMETER
) -> tuple[int, int]:
    """About how many products the Jacobian takes in forward and in reverse mode."""
    edges = [
        (node, arg)
        for node in graph.reachable(roots)
        for place, arg in enumerate(graph.nodes[node].args)
        if _carries_slope(graph, graph.nodes[node].op, place, arg, by)
    ]
    leaves = dict.fromkeys(arg for _, arg in edges if not graph.nodes[arg].args)
    columns = defaultdict(int, {leaf: 1 << bit for bit, leaf in enumerate(leaves)})
    for node, arg in edges:
        columns[node] |= columns[arg]
    rows: dict[int, int] = defaultdict(int)
    for bit, root in enumerate(roots):
        rows[root] |= 1 << bit
    for node, arg in reversed(edges):
        rows[arg] |= rows[node]
    return (
        sum(columns[arg].bit_count() for _, arg in edges),
        sum(rows[node].bit_count() for node, _ in edges),
    )


class _Slopes:
    def __init__(self, graph: Graph, product: str) -> None:
        self._graph = graph
        self._product = product

    def of(self, node: int, place: int) -> int:
        """The partial derivative of a node with respect to one of its arguments."""
        graph = self._graph
        op, args, _ = graph.nodes[node]
        if op in ("add", "sum") or (op in ("sub", "fmod") and place == 0):
            return graph.one
        if op in ("sub", "neg"):
            return graph.const(-1.0)
        if op in ("mul", "prod", "chain"):
            return args[1 - place]
        if len(args) == 2:
            return self._binary(op, node, args[0], args[1], place)
        return self._unary(op, node, args[0])

    def _binary(self, op: str, y: int, a: int, b: int, place: int) -> int:
        graph, make = self._graph, self._graph.make
        if op == "div":
            inverse = make("div", graph.one, b)
            return make("neg", self._times(y, inverse)) if place else inverse
        if op == "fmod":
            return make("rint", make("div", make("sub", y, a), b))
        if op == "atan2":
            inverse = self._inverse(make("sum", self._times(a, a), self._times(b, b)))
            return self._times(make("neg", a) if place else b, inverse)
        if op == "hypot":
            return self._times(b if place else a, self._inverse(y))
        if op == "xlogy":
            return self._times(a, self._inverse(b)) if place else self._log(b)
        at_zero = make("eq", a, graph.zero)
        if place:
            return self._times(y, self._log(a))
        slope = self._times(b, self._times(y, make("div", graph.one, a)))
        return make("select", at_zero, make("eq", b, graph.one), slope)

    def _unary(self, op: str, y: int, x: int) -> int:
        graph, make, times, inverse = self._graph, self._graph.make, self._times, self._inverse
        one = graph.one

        def one_minus_square(a: int) -> int:
            return times(make("sub", one, a), make("add", one, a))

        def one_plus_square(a: int) -> int:
            return make("sum", one, times(a, a))

        def bell(height: float) -> int:
            return times(graph.const(height), make("exp", make("neg", times(x, x))))

        rules: dict[str, Callable[[], int]] = {
            "sqrt": lambda: times(graph.const(0.5), inverse(y)),
            "cbrt": lambda: times(graph.const(1 / 3), inverse(times(y, y))),
            "abs": lambda: make("sign", x),
            "exp": lambda: y,
            "expm1": lambda: make("exp", x),
            "log": lambda: make("div", one, x),
            "log1p": lambda: make("div", one, make("add", one, x)),
            "log2": lambda: make("div", graph.const(1 / math.log(2)), x),
            "log10": lambda: make("div", graph.const(1 / math.log(10)), x),
            "sin": lambda: make("cos", x),
            "cos": lambda: make("neg", make("sin", x)),
            "tan": lambda: one_plus_square(y),
            "asin": lambda: inverse(make("sqrt", one_minus_square(x))),
            "acos": lambda: make("neg", inverse(make("sqrt", one_minus_square(x)))),
            "atan": lambda: make("div", one, one_plus_square(x)),
            "sinh": lambda: make("cosh", x),
            "cosh": lambda: make("sinh", x),
            "tanh": lambda: make("sum", one, make("neg", times(y, y))),
            "asinh": lambda: make("div", one, make("sqrt", one_plus_square(x))),
            "acosh": lambda: inverse(make("sqrt", make("neg", one_minus_square(x)))),
            "atanh": lambda: make("div", one, one_minus_square(x)),
            "erf": lambda: bell(2 / math.sqrt(math.pi)),
            "erfc": lambda: bell(-2 / math.sqrt(math.pi)),
            "expit": lambda: times(y, make("sub", one, y)),
            "lgamma": lambda: self._digamma(x),
        }
        return rules[op]()

    def _digamma(self, x: int) -> int:
        """By its recurrence and asymptotic series, so that it has derivatives in its turn."""
        graph, make, const = self._graph, self._graph.make, self._graph.const
        is_reflected = make("lt", x, graph.zero)
        z = make("select", is_reflected, make("sub", graph.one, x), x)
        *steps, inverse = (make("div", graph.one, make("add", z, const(k))) for k in range(9))
        series, square = graph.zero, self._times(inverse, inverse)
        for coefficient in reversed(_DIGAMMA_SERIES):
            series = self._times(make("add", series, const(coefficient)), square)
        angle = make("mul", const(math.pi), make("select", is_reflected, x, const(0.25)))
        reflection = make("div", const(math.pi), make("tan", angle))
        less = [*steps, self._times(const(0.5), inverse), series]
        less.append(make("select", is_reflected, reflection, graph.zero))
        return make("sub", make("log", make("add", z, const(len(steps)))), graph.total(less))

    def _log(self, a: int) -> int:
        """log(a), and 0 at 0."""
        graph = self._graph
        at_zero = graph.make("eq", a, graph.zero)
        return graph.make("log", graph.make("select", at_zero, graph.one, a))

    def _times(self, a: int, b: int) -> int:
        return self._graph.make(self._product, a, b)

    def _inverse(self, a: int) -> int:
        """1 / a, and 0 at 0."""
        graph = self._graph
        at_zero = graph.make("eq", a, graph.zero)
        return graph.make("select", at_zero, graph.zero, graph.make("div", graph.one, a))
