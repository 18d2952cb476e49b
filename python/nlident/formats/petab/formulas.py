"""SBML's mathematics as plain trees, and their values by NumPy."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import libsbml
import numpy as np

from nlident.errors import ModelError

TIME = "<time>"

_DEEPEST = 150
_MOST_NODES = 1_000_000  # of one formula, once the model's functions are written out


class Call(NamedTuple):
    operation: str
    arguments: "tuple[Formula, ...]"


Formula = float | str | Call  # a string is a symbol


def _chained(test: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(np.logical_and, map(test, values, values[1:]))


def _folded(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(function, values)


def _piecewise(*parts: Any) -> Any:
    value = parts[-1] if len(parts) % 2 else np.nan
    for index in reversed(range(0, len(parts) - 1, 2)):
        value = np.where(parts[index + 1], parts[index], value)
    return value


def _reciprocal(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda a: 1 / function(a)


_SAME_NAME = "abs", "exp", "floor", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign"
_INVERSES = "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"
_OF_ONE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_SAME_NAME, *_INVERSES, "log2")},
    **{"sec": _reciprocal(np.cos), "csc": _reciprocal(np.sin), "cot": _reciprocal(np.tan)},
    **{"sech": _reciprocal(np.cosh), "csch": _reciprocal(np.sinh), "coth": _reciprocal(np.tanh)},
    **{"ln": np.log, "ceiling": np.ceil, "not": np.logical_not, "negative": lambda a: -1.0 * a},
}
_OF_TWO: dict[str, Callable[..., Any]] = {
    "minus": lambda a, b: a + -1.0 * b,
    "divide": np.divide,
    "power": np.power,
    "root": lambda degree, a: np.power(a, 1 / degree),
    "log": lambda base, a: np.log(a) / np.log(base),
    "rem": np.fmod,
    "quotient": lambda a, b: np.trunc(a / b),
    "neq": operator.ne,
    "implies": lambda a, b: np.logical_or(np.logical_not(a), b),
}
_OF_MANY: dict[str, Callable[..., Any]] = {
    "plus": lambda *terms: sum(terms[1:], 1.0 * terms[0]),
    "times": _folded(operator.mul),
    "max": _folded(np.maximum),
    "min": _folded(np.minimum),
    "and": _folded(np.logical_and),
    "or": _folded(np.logical_or),
    "xor": _folded(np.logical_xor),
    "piecewise": _piecewise,
    **{"eq": _chained(operator.eq), "lt": _chained(operator.lt), "gt": _chained(operator.gt)},
    **{"leq": _chained(operator.le), "geq": _chained(operator.ge)},
}
_OPERATIONS = _OF_ONE | _OF_TWO | _OF_MANY
_OPERATORS = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
    libsbml.AST_FUNCTION_POWER: "power",
    libsbml.AST_FUNCTION_LN: "ln",
    libsbml.AST_FUNCTION_LOG: "log",
    libsbml.AST_FUNCTION_ROOT: "root",
    libsbml.AST_FUNCTION_CEILING: "ceiling",
    libsbml.AST_FUNCTION_DELAY: "delay",
    libsbml.AST_FUNCTION_RATE_OF: "rateOf",
    **{getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): name for name in _INVERSES},
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,
}
_EMPTY = {"plus": 0.0, "times": 1.0, "and": 1.0, "or": 0.0, "xor": 0.0}


def value_of(formula: Formula, symbol: Callable[[str], Any]) -> Any:
    if isinstance(formula, Call):
        return _OPERATIONS[formula.operation](*(value_of(a, symbol) for a in formula.arguments))
    return symbol(formula) if isinstance(formula, str) else np.float64(formula)


def symbols_of(formula: Formula) -> Iterator[str]:
    if isinstance(formula, Call):
        for argument in formula.arguments:
            yield from symbols_of(argument)
    elif isinstance(formula, str):
        yield formula


class Reader:
    """Of one model's formulas. `where` names a formula in errors."""

    def __init__(self, document: libsbml.SBMLDocument) -> None:
        self._document, self._model = document, document.getModel()  # the one owns the other
        self._where, self._nodes = "", 0

    def read(
        self, node: libsbml.ASTNode | None, where: str, bound: Mapping[str, Formula] | None = None
    ) -> Formula:
        self._where, self._nodes = where, 0
        if node is None:
            raise ModelError(f"{where} has no formula")
        return self._tree(node, {name: (each, 1) for name, each in (bound or {}).items()}, 0)

    def parse(self, text: str, where: str) -> Formula:
        """A formula of PEtab's tables, where log is natural and its base comes second."""
        settings = libsbml.L3ParserSettings()
        settings.setModel(self._model)
        settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_LN)
        settings.setParseUnits(False)
        settings.setComparisonCaseSensitivity(True)
        is_plain = text.isascii() and len(text) < 100_000
        node = is_plain and libsbml.parseL3FormulaWithSettings(text.replace("**", "^"), settings)
        if not node:
            raise ModelError(f"{where} is not a formula: {text!r:.80}")
        formula = self.read(node, where)
        if "log(" in text.replace(" ", "") and _has_base(text):
            raise ModelError(f"{where}: log with a base is not supported; write log(a) / log(b)")
        return formula

    def _tree(
        self, node: libsbml.ASTNode, bound: Mapping[str, tuple[Formula, int]], depth: int
    ) -> Formula:
        """`bound` has the arguments of the function that it is in, with their sizes."""
        kind, name = node.getType(), node.getName()
        self._nodes += bound[name][1] if kind == libsbml.AST_NAME and name in bound else 1
        if depth > _DEEPEST or self._nodes > _MOST_NODES:
            raise ModelError(f"{self._where} is too large, or its functions call themselves")
        if kind in _CONSTANTS or node.isNumber():
            return float(_CONSTANTS[kind] if kind in _CONSTANTS else node.getValue())
        if kind in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
            return TIME if kind != libsbml.AST_NAME else bound[name][0] if name in bound else name
        operation, arguments, sizes = _OPERATORS.get(kind, name), [], []
        for child in _operands(node):
            before = self._nodes
            arguments.append(self._tree(child, bound, depth + 1))
            sizes.append(self._nodes - before)
        if kind == libsbml.AST_FUNCTION and (known := self._model.getFunctionDefinition(name)):
            names = [known.getArgument(i).getName() for i in range(known.getNumArguments())]
            if len(names) != len(arguments) or known.getBody() is None:
                raise ModelError(f"{self._where} calls {name} with the wrong number of arguments")
            given = dict(zip(names, zip(arguments, sizes, strict=True), strict=True))
            return self._tree(known.getBody(), given, depth + 1)
        return self._call(operation, arguments)

    def _call(self, operation: str, arguments: list[Formula]) -> Formula:
        if not arguments and operation in _EMPTY:
            return _EMPTY[operation]
        if len(arguments) == 1 and operation in ("log", "root"):
            arguments = [10.0 if operation == "log" else 2.0, *arguments]
        operation = "negative" if (operation, len(arguments)) == ("minus", 1) else operation
        fewest = 2 if operation in ("eq", "lt", "gt", "leq", "geq") else 1
        fitting = {1: _OF_ONE, 2: _OF_TWO}.get(len(arguments), {})
        if not (operation in fitting or (operation in _OF_MANY and len(arguments) >= fewest)):
            count = len(arguments)
            raise ModelError(f"{self._where} uses {operation} of {count}, which is not supported")
        return Call(operation, tuple(arguments))


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """A long sum or product comes as nested pairs, which are opened."""
    kind, found = node.getType(), []
    pending = [node.getChild(i) for i in reversed(range(node.getNumChildren()))]
    while pending:
        child = pending.pop()
        if child.getType() == kind and kind in (libsbml.AST_PLUS, libsbml.AST_TIMES):
            pending += [child.getChild(i) for i in reversed(range(child.getNumChildren()))]
        else:
            found.append(child)
    return found


def _has_base(text: str) -> bool:
    """Whether any log in it has two arguments, which PEtab and SBML take in opposite orders."""
    opened: list[bool] = []
    compact = text.replace(" ", "")
    for place, character in enumerate(compact):
        if character == "(":
            opened.append(compact.endswith("log", 0, place))
        elif character == ")" and opened:
            opened.pop()
        elif character == "," and opened and opened[-1]:
            return True
    return False
