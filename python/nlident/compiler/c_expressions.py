"""Writes graphs as C99 statements. No text of the user's reaches them: only numbers."""

import math
from collections.abc import Callable, Sequence

from nlident.compiler.graph import LEAVES, Graph
from nlident.compiler.operations import TABULAR, Table
from nlident.compiler.scheduling import Scheduler

_FORMS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "{0} * {1} + {2}",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "chain": "{0} == 0 || {1} == 0 ? 0.0 : {0} * {1}",
    "min": "{1} < {0} || isnan({1}) ? {1} : {0}",
    "max": "{1} > {0} || isnan({1}) ? {1} : {0}",
    "sign": "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}",
    "expit": "1 / (1 + exp(-{0}))",
    "xlogy": "{0} == 0 && !isnan({1}) ? 0.0 : {0} * log({1})",
    "select": "{0} != 0 ? {1} : {2}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "eq": "{0} == {1}",
    "and": "{0} != 0 && {1} != 0",
    "or": "{0} != 0 || {1} != 0",
    "not": "{0} == 0",
}  # any other operation is the C library's function of its name

_HELPERS = {
    "search": """static double @_search(const double *table, long count, double x) {
  long index = 0;
  for (; count > 1; count -= count / 2) {
    if (table[index + count / 2] <= x) index += count / 2;
  }
  return (double)index;
}""",
    "lookup": """static double @_lookup(const double *table, long count, double index) {
  return table[index > 0 ? (index < (double)count ? (long)index : count - 1) : 0];
}""",
}


def number(value: float) -> str:
    if math.isnan(value):
        return "NAN"
    return repr(float(value)).replace("inf", "HUGE_VAL")


class Statements:
    """`@` stands for the prefix of the file's identifiers."""

    def __init__(self) -> None:
        self._tables: dict[Table, str] = {}
        self._helpers: dict[str, str] = {}

    def preamble(self) -> list[str]:
        """What the statements so far need to have defined."""
        tables = [
            f"static const double {name}[] = {{{', '.join(map(number, table))}}};"
            for table, name in self._tables.items()
        ]
        return tables + list(self._helpers.values())

    def assigning(
        self, source: Graph, targets: Sequence[tuple[str, int]], leaf: Callable[[str, int], str]
    ) -> list[str]:
        """Nothing is stored before all is read, so that a result may overwrite an argument."""
        scheduler = Scheduler()
        lines: list[str] = []
        roots = scheduler.add(source, [node for _, node in targets], for_latency=True)
        texts: dict[int, str] = {}
        for node in scheduler.graph.reachable(roots):
            op, args, value = scheduler.graph.nodes[node]
            if op == "const":
                texts[node] = f"({number(value)})" if math.copysign(1, value) < 0 else number(value)
                continue
            operands = [texts[arg] for arg in args]
            if op in LEAVES:
                expression = leaf(op, value)
            elif op in TABULAR:
                table = self._tables.setdefault(value, f"@_table{len(self._tables)}")
                self._helpers[op] = _HELPERS[op]
                expression = f"@_{op}({table}, {len(value)}, {operands[0]})"
            else:
                expression = (
                    _FORMS[op].format(*operands) if op in _FORMS else f"{op}({', '.join(operands)})"
                )
            texts[node] = f"v{len(lines)}"
            lines.append(f"const double {texts[node]} = {expression};")
        return lines + [
            f"{name} = {texts[root]};" for (name, _), root in zip(targets, roots, strict=True)
        ]
