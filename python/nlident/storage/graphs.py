"""Graphs in a file. They become machine code, so every node is checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nlident.compiler.graph import LEAVES, MAX_OPERATIONS, Graph
from nlident.compiler.operations import MEANING, TABULAR
from nlident.compiler.system import Expressions
from nlident.storage.fields import Field, array, number

_MOST_ARGUMENTS = 20 * MAX_OPERATIONS  # of all nodes together
_TWO = (
    "add",
    "sub",
    "mul",
    "div",
    "prod",
    "min",
    "max",
    "pow",
    "atan2",
    "fmod",
    "lt",
    "le",
    "eq",
    "and",
    "or",
)
_ARITY = {op: 2 if op in _TWO else 1 for op in (*MEANING, *TABULAR) if op != "chain"} | {
    "select": 3
}


def written(expressions: Expressions) -> dict[str, Any]:
    """A node is [leaf, index], ["const", value], or [operation, earlier nodes...], which for a
    table operation ends with the table's place."""
    graph, roots = expressions
    places = {node: place for place, node in enumerate(graph.reachable(roots))}
    tables: dict[Any, int] = {}
    nodes = []
    for node in places:
        op, args, value = graph.nodes[node]
        last = [number(value)] if op == "const" else [value] if op in LEAVES else []
        last += [tables.setdefault(value, len(tables))] if op in TABULAR else []
        nodes.append([op, *(places[arg] for arg in args), *last])
    return {
        "nodes": nodes,
        "tables": list(map(array, tables)),
        "roots": [places[root] for root in roots],
    }


def read(field: Field, leaves: Mapping[str, int]) -> Expressions:
    """`leaves` has the number of each kind that there may be."""
    graph, arguments = Graph(), 0
    known: list[int] = []
    tables = [
        tuple(table.array(None).tolist()) for table in field["tables"].entries(MAX_OPERATIONS)
    ]
    kinds = {*_ARITY, *leaves, "const"}
    for node in field["nodes"].entries(MAX_OPERATIONS + 2):
        first, *rest = node.entries(_MOST_ARGUMENTS - arguments, least=2)
        op, value, arguments = first.text(), None, arguments + len(rest)
        if op not in kinds:
            first.refuse("a known operation")
        if op != "sum" and len(rest) != _ARITY.get(op, 1) + (op in TABULAR):
            node.refuse(f"{op} with the right number of arguments")
        if op in TABULAR:
            value = tables[rest.pop().whole(0, len(tables) - 1)]
            if not value or (
                op == "search" and not np.all(np.greater_equal(value[1:], value[:-1]))
            ):
                node.refuse("on a table that has entries, which for a search are in order")
        if op == "const":
            known.append(graph.const(rest[0].number()))
        elif op in leaves:
            known.append(graph.leaf(op, rest[0].whole(0, leaves[op] - 1)))
        else:
            known.append(
                graph.intern(op, tuple(known[arg.whole(0, len(known) - 1)] for arg in rest), value)
            )
    return graph, [
        known[root.whole(0, len(known) - 1)] for root in field["roots"].entries(MAX_OPERATIONS, 1)
    ]
