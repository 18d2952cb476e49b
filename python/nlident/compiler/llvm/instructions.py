"""The instructions for one operation of a scheduled graph."""

from collections.abc import Sequence

from nlident.compiler.graph import Node
from nlident.compiler.llvm import elementary
from nlident.compiler.llvm.builder import Builder, Value, literal
from nlident.compiler.operations import LIBRARY, Table

_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_BINARY |= {"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq"}
_INTRINSIC = {"fma": "fmuladd", "sqrt": "sqrt", "abs": "fabs", "floor": "floor", "rint": "rint"}


def as_number(b: Builder, value: Value) -> Value:
    return b.select(value, 1.0, 0.0) if value.kind == "i1" else value


def _as_test(b: Builder, value: Value) -> Value:
    return value if value.kind == "i1" else b.compare("une", value, 0.0)


def lower(b: Builder, node: Node, operands: Sequence[Value], inline: bool) -> Value:
    """With `inline`, an elementary function is written out in place rather than called."""
    op = node.op
    if op in ("and", "or"):
        return b.binary(op, *(_as_test(b, operand) for operand in operands))
    if op == "not":
        return b.binary("xor", _as_test(b, operands[0]), 1)
    if op == "select":
        return b.select(_as_test(b, operands[0]), *(as_number(b, each) for each in operands[1:]))
    args = [as_number(b, operand) for operand in operands]
    if op in _BINARY:
        return b.binary(_BINARY[op], *args)
    if op in _INTRINSIC:
        return b.intrinsic(_INTRINSIC[op], *args)
    if op in LIBRARY:
        return b.library(op, *args)
    if op in elementary.FUNCTIONS:
        function = elementary.FUNCTIONS[op]
        return function(b, *b.alike(*args)) if inline else b.outlined(op, function, *args)
    if op in ("search", "lookup"):
        read = _search if op == "search" else _lookup
        name = f"{op}.{b.module.table(node.value, 'double')}"
        return b.each_lane(name, lambda inner, x: read(inner, node.value, x), *args)
    if op in ("gather", "lane", "mask", "reduce"):
        return _across_lanes(b, node, args)
    return _piecewise(b, op, args)


def lower_together(
    b: Builder, node: Node, rows: Sequence[Sequence[Value]], inline: bool
) -> list[Value]:
    """One operation on each row of operands, as one on longer vectors."""
    width = max(value.width for row in rows for value in row)
    operands = [
        b.joined([b.widen(as_number(b, value), width) for value in column])
        for column in zip(*rows, strict=True)
    ]
    whole = lower(b, node, operands, inline)
    own = [max(value.width for value in row) for row in rows]
    return [b.shuffle(whole, range(i * width, i * width + lanes)) for i, lanes in enumerate(own)]


def _piecewise(b: Builder, op: str, args: Sequence[Value]) -> Value:
    x = args[0]
    if op == "neg":
        return b.neg(x)
    if op == "sign":
        return b.select(b.compare("one", x, 0.0), b.intrinsic("copysign", 1.0, x), x)
    y = args[1]
    if op == "chain":
        either = b.binary("or", b.compare("oeq", x, 0.0), b.compare("oeq", y, 0.0))
        return b.select(either, 0.0, b.mul(x, y))
    # NaN in either argument gives NaN, as in NumPy. The outer test vanishes for a constant y.
    extreme = b.select(b.compare({"max": "ogt", "min": "olt"}[op], y, x), y, x)
    return b.select(b.compare("uno", y, y), y, extreme)


def _across_lanes(b: Builder, node: Node, args: Sequence[Value]) -> Value:
    if node.op == "gather":
        return b.gather(args)
    vector = args[0]
    if node.op == "lane":
        return b.extract(vector, node.value)
    if node.op == "mask":
        kept = literal([int(lane in node.value) for lane in range(vector.width)], "i1")
        return b.select(kept, vector, 0.0)
    while vector.width > 1:
        half = vector.width // 2
        vector = b.add(b.shuffle(vector, range(half)), b.shuffle(vector, range(half, 2 * half)))
    return vector


def _search(b: Builder, table: Table, x: Value) -> Value:
    index, count = literal([0], "i64"), len(table)
    while count > 1:
        middle = b.binary("add", index, count // 2)
        index = b.select(b.compare("ole", b.entry(table, "double", middle), x), middle, index)
        count -= count // 2
    return b.cast("sitofp", index, "double")


def _lookup(b: Builder, table: Table, index: Value) -> Value:
    low = b.select(b.compare("ogt", index, 0.0), index, 0.0)
    inside = b.select(b.compare("olt", low, len(table) - 1.0), low, len(table) - 1.0)
    return b.entry(table, "double", b.cast("fptosi", inside, "i64"))
