"""Graphs in a file. They become machine code, so every node is checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nlident.compiler.graph import (
    LEAVES,
    MAX_OPERATIONS,
    MAX_TABLE_ENTRIES,
    MAX_TABLES,
    MAX_TERMS,
    Graph,
)
from nlident.compiler.operations import MEANING, TABULAR, Table
from nlident.compiler.system import Expressions
from nlident.storage.fields import Field, array, number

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
    "hypot",
    "xlogy",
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
    graph = Graph()
    known: list[int] = []
    tables = _read_tables(field["tables"])
    in_order = [bool(np.all(table.array[1:] >= table.array[:-1])) for table in tables]
    kinds = {*_ARITY, *leaves, "const"}
    for node in field["nodes"].entries(MAX_OPERATIONS + 2):
        first, *rest = node.entries(MAX_TERMS + 1, least=2)
        op, value = first.text(), None
        if op not in kinds:
            first.refuse("a known operation")
        if op != "sum" and len(rest) != _ARITY.get(op, 1) + (op in TABULAR):
            node.refuse(f"{op} with the right number of arguments")
        if op in TABULAR:
            value = tables[place := rest.pop().whole(0, len(tables) - 1)]
            if not value or (op == "search" and not in_order[place]):
                node.refuse("on a table that has entries, which for a search are in order")
        if op == "const":
            known.append(graph.const(rest[0].number()))
        elif op in leaves:
            known.append(graph.leaf(op, rest[0].whole(0, leaves[op] - 1)))
        else:
            known.append(
                graph.intern(op, tuple(known[arg.whole(0, len(known) - 1)] for arg in rest), value)
            )
        if limit := graph.exceeded_limit():
            field.refuse(f"a function of at most {limit}")
    return graph, [
        known[root.whole(0, len(known) - 1)] for root in field["roots"].entries(MAX_OPERATIONS, 1)
    ]


def _read_tables(field: Field) -> list[Table]:
    arrays = [table.array(None) for table in field.entries(MAX_TABLES)]
    if sum(map(len, arrays)) > MAX_TABLE_ENTRIES:
        field.refuse(f"of at most {MAX_TABLE_ENTRIES:,} entries in all")
    distinct: dict[Table, Table] = {}  # equal ones would be compared again at each use
    tables = (Table(values.tolist()) for values in arrays)
    return [distinct.setdefault(table, table) for table in tables]
