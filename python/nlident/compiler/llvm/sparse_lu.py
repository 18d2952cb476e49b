"""Writes out the loops of cpp/src/integrator/sparse_lu.h for one pattern.

Their rows are so short that indexing takes several times as long as the arithmetic.
"""

from collections.abc import Iterator

from nlident.compiler.llvm.builder import Builder, Module, Value
from nlident.compiler.llvm.jit import MachineCode
from nlident.compiler.ode.elimination import Pattern

# Operations. Longer code takes long to compile, and to fetch it takes as long as the loops do.
_LONGEST = 1_000

_SOLVER = "double* noalias %lu, double* noalias %b"
_FACTOR = "double %shift, double* noalias %entries, double* noalias %lu"

Operation = tuple[int, int, int]


class SparseLu:
    """The addresses that it gives are valid for as long as it lives."""

    def __init__(self, pattern: Pattern, width: int) -> None:
        self._pattern, self._width = pattern, width
        self._compiled: dict[str, MachineCode | None] = {}

    def address(self, field: str) -> int | None:
        """For that field of nl_pattern."""
        if field not in self._compiled:
            module = self._written(field)
            self._compiled[field] = None if module is None else MachineCode(module.text())
        code = self._compiled[field]
        return None if code is None else code.address(field)

    def _written(self, field: str) -> Module | None:
        pattern, b = self._pattern, Builder(Module())
        if field == "factor":
            products = sum(
                len(pattern.upper(j)) for i in pattern.order for _, j in pattern.lower(i)
            )
            if products + len(pattern.column) > _LONGEST:
                return None
            is_sound = b.cast("zext", _factor(b, pattern), "i32")
            b.finish(field, f"i32 @{field}({_FACTOR})", str(is_sound))
            return b.module
        if len(pattern.column) > _LONGEST:
            return None
        operations = list(_substitution(pattern))
        if field == "solve_transposed":
            operations = [(j, place, i) for i, place, j in reversed(operations)]
        _substitute(b, operations, self._width if field == "solve_lanes" else 1)
        b.finish(field, f"void @{field}({_SOLVER})")
        return b.module


def _substitute(b: Builder, operations: list[Operation], width: int) -> None:
    changed: dict[int, Value] = {}
    for i, place, j in operations:
        entry = b.widen(b.load("lu", place, 1), width)
        own, other = (changed.get(k) or b.load("b", k * width, width) for k in (i, j))
        changed[i] = b.mul(own, entry) if i == j else b.fma(b.neg(entry), other, own)
    for i, value in changed.items():
        b.store(value, "b", i * width)


def _factor(b: Builder, pattern: Pattern) -> Value:
    """Returns whether all pivots are positive."""
    lu = dict.fromkeys(range(len(pattern.column)), b.widen(0.0, 1))
    lu |= {place: b.neg(b.load("entries", e, 1)) for e, place in enumerate(pattern.place)}
    is_sound = Value("true", "i1", 1)
    for i in pattern.order:
        places = {pattern.column[e]: e for e in range(pattern.start[i], pattern.start[i + 1])}
        lu[places[i]] = b.add(lu[places[i]], Value("%shift", "double", 1))
        for place, j in pattern.lower(i):
            lu[place] = b.mul(lu[place], lu[pattern.diagonal[j]])
            for above, k in pattern.upper(j):
                lu[places[k]] = b.fma(b.neg(lu[place]), lu[above], lu[places[k]])
        is_sound = b.binary("and", is_sound, b.compare("ogt", lu[places[i]], 0.0))
        lu[places[i]] = b.div(1.0, lu[places[i]])
        for place in places.values():
            b.store(lu[place], "lu", place)
    return is_sound


def _substitution(pattern: Pattern) -> Iterator[Operation]:
    """Each (i, place, j) stands for b[i] -= lu[place] * b[j], or if i is j, b[i] *= lu[place]."""
    for i in pattern.order:
        yield from ((i, place, j) for place, j in pattern.lower(i))
    for i in reversed(pattern.order):
        yield from ((i, place, j) for place, j in reversed(pattern.upper(i)))
        yield i, pattern.diagonal[i], i
