"""Writes LLVM IR as text, which is several times faster than llvmlite's object model.

No name or text of the user's reaches the IR: only numbers, written in hexadecimal. Pointers are
written with their types, which every supported LLVM reads.
"""

import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Value(NamedTuple):
    text: str
    kind: str  # "double", "i64" or "i1"
    width: int

    @property
    def type(self) -> str:
        return type_of(self.kind, self.width)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


Operand = Value | float


def type_of(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def literal(numbers: Sequence[float], kind: str = "double") -> Value:
    """A constant with a lane for each number."""
    texts = [f"0x{struct.pack('>d', n).hex()}" if kind == "double" else str(n) for n in numbers]
    if len(texts) == 1:
        return Value(texts[0], kind, 1)
    return Value(f"<{', '.join(f'{kind} {text}' for text in texts)}>", kind, len(texts))


class Module:
    def __init__(self) -> None:
        self.definitions: dict[str, str] = {}
        self._tables: dict[tuple[str, tuple[float, ...]], str] = {}

    def table(self, numbers: Sequence[float], kind: str) -> str:
        """The name of a constant array."""
        key = kind, numbers if isinstance(numbers, tuple) else tuple(numbers)
        if key not in self._tables:
            name, array = f"table{len(self._tables)}", f"[{len(numbers)} x {kind}]"
            entries = ", ".join(str(literal([number], kind)) for number in numbers)
            self.definitions[name] = f"@{name} = private constant {array} [{entries}]"
            self._tables[key] = name
        return self._tables[key]

    def text(self) -> str:
        # Without these, LLVM splits 512-bit vectors on processors that slow down for them.
        attributes = 'nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512"'
        return "\n".join([*self.definitions.values(), f"attributes #0 = {{ {attributes} }}"])


class Builder:
    """The body of one function. Operands are widened to the widest, and repeats are shared."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self._lines = ["entry:"]
        self._block = "entry"
        self._known: dict[str, Value] = {}

    def finish(self, name: str, head: str, result: str = "void") -> None:
        body = "\n".join(self._lines)
        self.module.definitions[name] = f"define {head} #0 {{\n{body}\nret {result}\n}}"

    def line(self, text: str) -> None:
        self._lines.append(text)

    def emit(self, text: str, kind: str, width: int) -> Value:
        if text not in self._known:
            self._known[text] = Value(f"%r{len(self._lines)}", kind, width)
            self._lines.append(f"{self._known[text].text} = {text}")
        return self._known[text]

    def widen(self, operand: Operand, width: int, kind: str = "double") -> Value:
        if not isinstance(operand, Value):
            return literal([operand] * width, kind)
        if operand.width == width:
            return operand
        first = self.insert(Value("undef", operand.kind, width), operand, 0)
        return self.shuffle(first, [0] * width)

    def alike(self, *operands: Operand) -> list[Value]:
        values = [operand for operand in operands if isinstance(operand, Value)]
        width = max((value.width for value in values), default=1)
        return [
            self.widen(each, width, values[0].kind if values else "double") for each in operands
        ]

    def binary(self, op: str, a: Operand, b: Operand) -> Value:
        a, b = self.alike(a, b)
        return self.emit(f"{op} {a}, {b.text}", "i1" if "cmp" in op else a.kind, a.width)

    def add(self, a: Operand, b: Operand) -> Value:
        return self.binary("fadd", a, b)

    def sub(self, a: Operand, b: Operand) -> Value:
        return self.binary("fsub", a, b)

    def mul(self, a: Operand, b: Operand) -> Value:
        return self.binary("fmul", a, b)

    def div(self, a: Operand, b: Operand) -> Value:
        return self.binary("fdiv", a, b)

    def neg(self, a: Value) -> Value:
        return self.emit(f"fneg {a}", "double", a.width)

    def fma(self, a: Operand, b: Operand, c: Operand) -> Value:
        """a * b + c, fused where the processor can."""
        return self.intrinsic("fmuladd", a, b, c)

    def compare(self, predicate: str, a: Operand, b: Operand) -> Value:
        return self.binary(f"fcmp {predicate}", a, b)

    def select(self, test: Value, a: Operand, b: Operand) -> Value:
        a, b = self.alike(a, b)
        width = max(test.width, a.width)
        test, a, b = (self.widen(value, width) for value in (test, a, b))
        return self.emit(f"select {test}, {a}, {b}", a.kind, width)

    def cast(self, op: str, a: Value, kind: str) -> Value:
        return self.emit(f"{op} {a} to {type_of(kind, a.width)}", kind, a.width)

    def intrinsic(self, name: str, *operands: Operand) -> Value:
        values = self.alike(*operands)
        vector = f"v{values[0].width}" if values[0].width > 1 else ""
        return self.call(f"@llvm.{name}.{vector}f64", values)

    def call(self, name: str, values: Sequence[Value]) -> Value:
        """Calls a function whose result is of its arguments' type, declaring it if need be."""
        result = values[0].type
        declaration = f"declare {result} {name}({', '.join([result] * len(values))})"
        self.module.definitions.setdefault(name, declaration)
        text = f"call {result} {name}({', '.join(map(str, values))})"
        return self.emit(text, values[0].kind, values[0].width)

    def outlined(self, name: str, body: Callable[..., Value], *operands: Operand) -> Value:
        """Calls body(builder, *operands) as a function of its own, which is compiled once."""
        values = self.alike(*operands)
        name = f"@{name}.{values[0].width}"
        if name not in self.module.definitions:
            inner = Builder(self.module)
            arguments = [value._replace(text=f"%a{i}") for i, value in enumerate(values)]
            result = body(inner, *arguments)
            head = f"internal {result.type} {name}({', '.join(map(str, arguments))})"
            inner.finish(name, head, str(result))
        return self.call(name, values)

    def extract(self, vector: Value, lane: int) -> Value:
        if vector.width == 1:
            return vector
        return self.emit(f"extractelement {vector}, i32 {lane}", vector.kind, 1)

    def insert(self, vector: Value, scalar: Value, lane: int) -> Value:
        text = f"insertelement {vector}, {scalar}, i32 {lane}"
        return self.emit(text, vector.kind, vector.width)

    def gather(self, scalars: Sequence[Value]) -> Value:
        if len(scalars) == 1:
            return scalars[0]
        vector = Value("undef", scalars[0].kind, len(scalars))
        for lane, scalar in enumerate(scalars):
            vector = self.insert(vector, scalar, lane)
        return vector

    def joined(self, parts: Sequence[Value]) -> Value:
        """One vector of some that are alike, and whose number is a power of two."""
        if len(parts) == 1 or parts[0].width == 1:
            return self.gather(parts)
        a, b = self.joined(parts[: len(parts) // 2]), self.joined(parts[len(parts) // 2 :])
        return self.emit(
            f"shufflevector {a}, {b}, {literal(range(2 * a.width), 'i32')}", a.kind, 2 * a.width
        )

    def shuffle(self, vector: Value, lanes: Sequence[int]) -> Value:
        if len(lanes) == 1:
            return self.extract(vector, lanes[0])
        text = f"shufflevector {vector}, {vector.type} undef, {literal(lanes, 'i32')}"
        return self.emit(text, vector.kind, len(lanes))

    def each_lane(self, name: str, function: Callable[..., Value], *operands: Operand) -> Value:
        """Applies function(builder, *scalars) to one lane after another."""

        def body(inner: Builder, *values: Value) -> Value:
            lanes = [[inner.extract(v, lane) for v in values] for lane in range(values[0].width)]
            return inner.gather([function(inner, *scalars) for scalars in lanes])

        return self.outlined(f"each.{name}", body, *operands)

    def library(self, name: str, *operands: Operand) -> Value:
        """Calls the C library's function for each lane."""
        values = self.alike(*operands)
        if values[0].width == 1:
            return self.call(f"@{name}", values)
        return self.each_lane(name, lambda inner, *lane: inner.library(name, *lane), *values)

    def rarely(self, test: Value, usual: Value, special: Callable[[], Value]) -> Value:
        """`usual`, or `special()` in the lanes where `test` holds; computed only if one does."""
        any_lane = test
        if test.width > 1:
            bits = self.emit(f"bitcast {test} to i{test.width}", f"i{test.width}", 1)
            any_lane = self.binary("icmp ne", bits, 0)
        before, rare, after = self._block, f"rare{len(self._lines)}", f"after{len(self._lines)}"
        weights = '!prof !{!"branch_weights", i32 1, i32 10000}'
        self.line(f"br {any_lane}, label %{rare}, label %{after}, {weights}\n{rare}:")
        known, self._known = self._known, {}
        mixed = self.select(test, special(), usual)
        self._known, self._block = known, after
        self.line(f"br label %{after}\n{after}:")
        text = f"phi {usual.type} [{usual.text}, %{before}], [{mixed.text}, %{rare}]"
        return self.emit(text, usual.kind, usual.width)

    def entry(self, numbers: Sequence[float], kind: str, index: Value) -> Value:
        """One entry of a constant table."""
        name, array = self.module.table(numbers, kind), f"[{len(numbers)} x {kind}]"
        address = self.emit(f"getelementptr {array}, {array}* @{name}, i64 0, {index}", kind, 1)
        return self.emit(f"load {kind}, {kind}* {address.text}", kind, 1)

    def address(self, array: str, offset: int | str, width: int) -> str:
        pointer = self.emit(f"getelementptr double, double* %{array}, i64 {offset}", "double*", 1)
        if width > 1:
            pointer = self.cast("bitcast", pointer, f"{type_of('double', width)}*")
        return f"{pointer}, align 8"

    def load(self, array: str, offset: int | str, width: int) -> Value:
        address = self.address(array, offset, width)
        return self.emit(f"load {type_of('double', width)}, {address}", "double", width)

    def store(self, value: Value, array: str, offset: int | str) -> None:
        self.line(f"store {value}, {self.address(array, offset, value.width)}")

    def repeat(self, count: int, body: Callable[[Value], None]) -> None:
        """Runs body(i) for i from 0 to count - 1, and at least once."""
        label = f"loop{len(self._lines)}"
        self.line(f"br label %{label}\n{label}:")
        self.line(f"%{label}.i = phi i64 [0, %{self._block}], [%{label}.next, %{label}]")
        body(Value(f"%{label}.i", "i64", 1))
        self.line(f"%{label}.next = add i64 %{label}.i, 1")
        more = self.binary("icmp ult", Value(f"%{label}.next", "i64", 1), count)
        self._block = f"{label}.end"
        self.line(f"br {more}, label %{label}, label %{self._block}\n{self._block}:")
