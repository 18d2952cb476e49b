"""Scalar expression graphs that simplify and share their nodes as they are built."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlident.compiler.operations import MEANING, TABULAR, TESTS, Table

# What a node depends on, as bits. WIDE marks a value that is a vector of its own.
PARAMETER, DRIVE, STATE, SEED, WIDE = 1, 2, 4, 8, 16

# Leaves carry an index as their value. `du` is an input's change over the sample interval `dt`;
# `from` and `span` place a substep in that interval. The integrator has some more: see ode/flow.py.
LEAVES = {
    "p": PARAMETER,
    "u": DRIVE,
    "du": DRIVE,
    "t": DRIVE,
    "dt": DRIVE,
    "from": DRIVE,
    "span": DRIVE,
    "given": DRIVE,  # see layout.py
    "before": DRIVE,
    "row": DRIVE,
    "delayed": DRIVE,
    "register": DRIVE,
    "x": STATE,
    "seed": SEED,
    "dx": SEED | WIDE,
    "dp": SEED | WIDE,
}

MAX_OPERATIONS = 100_000
MAX_TERMS = 300_000  # of all sums together, each of which is one operation
MAX_TABLES, MAX_TABLE_ENTRIES = 10_000, 6_000_000

_COMMUTATIVE = {"add", "mul", "prod", "chain", "eq", "and", "or"}
_MAX_EXPANDED_POWER = 32


class Node(NamedTuple):
    op: str
    args: tuple[int, ...]
    value: Any


class Graph:
    """Nodes are known by their index, and come after their arguments."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.depends: list[int] = []
        self._known: dict[tuple[Any, ...], int] = {}
        self._tables: dict[Table, Table] = {}
        self._terms = self._table_entries = 0
        self.zero = self.const(0.0)
        self.one = self.const(1.0)

    def intern(self, op: str, args: tuple[int, ...], value: Any = None) -> int:
        """The node exactly as given."""
        if op in TABULAR:
            value = self._shared(value)
        # Constants go by their digits, since NaN != NaN and 0.0 == -0.0.
        key = (op, args, value.hex() if op == "const" else value)
        index = self._known.setdefault(key, len(self.nodes))
        if index == len(self.nodes):
            depends = LEAVES.get(op, 0)
            for arg in args:
                depends |= self.depends[arg]
            if op == "gather":
                depends |= WIDE
            elif op in ("lane", "reduce"):
                depends &= ~WIDE
            elif op == "sum":
                self._terms += len(args)
            self.nodes.append(Node(op, args, value))
            self.depends.append(depends)
        return index

    def _shared(self, values: Sequence[float]) -> Table:
        table = values if isinstance(values, Table) else Table(values)
        if (known := self._tables.get(table)) is None:
            known = self._tables[table] = table
            self._table_entries += len(table)
        return known

    def exceeded_limit(self) -> str | None:
        """The limit on a function's size that this graph is past, if any."""
        if len(self.nodes) > MAX_OPERATIONS + 2:  # with its 0 and 1
            return f"{MAX_OPERATIONS:,} operations"
        if self._terms > MAX_TERMS:
            return f"{MAX_TERMS:,} terms in its sums"
        if len(self._tables) > MAX_TABLES or self._table_entries > MAX_TABLE_ENTRIES:
            return f"{MAX_TABLES:,} tables, with {MAX_TABLE_ENTRIES:,} entries in all"
        return None

    def const(self, value: float) -> int:
        return self.intern("const", (), float(value))

    def leaf(self, kind: str, index: int = 0) -> int:
        return self.intern(kind, (), index)

    def number(self, node: int) -> float | None:
        """The node's value, if it is a constant."""
        op, _, value = self.nodes[node]
        return value if op == "const" else None

    def is_hoisted(self, node: int) -> bool:
        """Whether the node is the same at every sample."""
        return not self.depends[node] & (DRIVE | STATE | SEED)

    def make(self, op: str, *args: int, value: Any = None) -> int:
        """The node, or a simpler one with the same value."""
        if args and not any(map(self.depends.__getitem__, args)):
            numbers = [np.float64(self.nodes[arg].value) for arg in args]
            if op in TABULAR:
                return self.const(TABULAR[op](self._shared(value), *numbers))
            with np.errstate(all="ignore"):
                return self.const(MEANING[op](*numbers))
        rule = _RULES.get(op)
        simpler = rule(self, op, *args) if rule else None
        if simpler is not None:
            return simpler
        return self.intern(op, tuple(sorted(args)) if op in _COMMUTATIVE else args, value)

    def total(self, terms: Iterable[int]) -> int:
        terms = tuple(terms)
        return self.make("sum", *terms) if terms else self.zero

    def truth(self, node: int) -> int:
        """1 where the node is not 0."""
        if self.nodes[node].op in TESTS:
            return node
        return self.make("not", self.make("eq", node, self.zero))

    def reachable(self, roots: Iterable[int]) -> list[int]:
        """The roots and all that they are computed from, arguments first."""
        seen = set(roots)
        pending = list(seen)
        while pending:
            for arg in self.nodes[pending.pop()].args:
                if arg not in seen:
                    seen.add(arg)
                    pending.append(arg)
        return sorted(seen)

    def uses(self, roots: Sequence[int]) -> dict[int, int]:
        """How often each reachable node is a root or an argument, arguments first."""
        counts = dict.fromkeys(self.reachable(roots), 0)
        for node in (*roots, *(arg for user in counts for arg in self.nodes[user].args)):
            counts[node] += 1
        return counts

    def insert(
        self,
        source: "Graph",
        roots: Sequence[int],
        leaves: dict[tuple[str, int], int] | None = None,
    ) -> list[int]:
        """Copy expressions from another graph, with some leaves replaced by nodes of this one."""
        copies: dict[int, int] = {}
        for node in source.reachable(roots):
            op, args, value = source.nodes[node]
            if leaves and op in LEAVES and (op, value) in leaves:
                copies[node] = leaves[op, value]
            else:
                copies[node] = self.make(op, *[copies[arg] for arg in args], value=value)
        return [copies[root] for root in roots]

    def without_sign(self, node: int) -> tuple[int, bool]:
        """The node with any negation taken off, and whether there was one."""
        op, args, _ = self.nodes[node]
        return (args[0], True) if op == "neg" else (node, False)


Expressions = tuple[Graph, Sequence[int]]


def after(function: Expressions, states: Expressions | None) -> Expressions:
    """The function of the states that another gives."""
    if states is None:
        return function
    graph = Graph()
    leaves = {("x", i): node for i, node in enumerate(graph.insert(*states))}
    return graph, graph.insert(*function, leaves)


def leaves_of(functions: Iterable[Expressions]) -> set[tuple[str, int]]:
    nodes = (graph.nodes[node] for graph, roots in functions for node in graph.reachable(roots))
    return {(op, value) for op, _, value in nodes if op in LEAVES}


def _add(graph: Graph, op: str, a: int, b: int) -> int | None:
    if graph.number(b) == 0:
        return a
    if graph.number(a) == 0:
        return b if op == "add" else graph.make("neg", b)
    return None


def _sum(graph: Graph, op: str, *terms: int) -> int:
    kept = [term for term in terms if graph.number(term) != 0]
    return kept[0] if len(kept) == 1 else graph.intern(op, tuple(sorted(kept)))


def _multiply(graph: Graph, op: str, a: int, b: int) -> int | None:
    for factor, other in ((a, b), (b, a)):
        number = graph.number(factor)
        if number == 0:
            return graph.zero
        if number == 1:
            return other
        if number == -1:
            return graph.make("neg", other)
    (a, a_negated), (b, b_negated) = graph.without_sign(a), graph.without_sign(b)
    if not (a_negated or b_negated):
        return None
    product = graph.make(op, a, b)
    return product if a_negated == b_negated else graph.make("neg", product)


def _divide(graph: Graph, op: str, a: int, b: int) -> int | None:
    number = graph.number(b)
    if number is not None and abs(math.frexp(number)[0]) == 0.5 and math.isfinite(1 / number):
        return graph.make("mul", a, graph.const(1 / number))
    return None


def _power(graph: Graph, op: str, base: int, exponent: int) -> int | None:
    number = graph.number(exponent)
    if number is None or not (abs(number) <= _MAX_EXPANDED_POWER and (2 * number).is_integer()):
        return None
    result = graph.one if number.is_integer() else graph.make("sqrt", base)
    for bit in reversed(f"{int(abs(number)):b}"):
        if bit == "1":
            result = graph.make("mul", result, base)
        base = graph.make("mul", base, base)
    return graph.make("div", graph.one, result) if number < 0 else result


def _involution(graph: Graph, op: str, a: int) -> int | None:
    inner = graph.nodes[a]
    return inner.args[0] if inner.op == op else None


def _select(graph: Graph, op: str, test: int, a: int, b: int) -> int | None:
    number = graph.number(test)
    if number is not None:
        return a if number != 0 else b
    return a if a == b else None


def _extreme(graph: Graph, op: str, a: int, b: int) -> int | None:
    """Puts a fixed limit second. The first argument wins a tie, so it keeps its derivative."""
    if a == b:
        return a
    return graph.intern(op, (b, a)) if graph.depends[a] < graph.depends[b] else None


_RULES: dict[str, Callable[..., int | None]] = {
    "add": _add,
    "sub": _add,
    "sum": _sum,
    "mul": _multiply,
    "prod": _multiply,
    "chain": _multiply,
    "div": _divide,
    "pow": _power,
    "neg": _involution,
    "not": _involution,
    "select": _select,
    "min": _extreme,
    "max": _extreme,
}
