"""A fit as text."""

import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from nlident.errors import counted

_MOST_ROWS = 60


class Estimate(NamedTuple):
    name: str
    value: float
    error: float
    note: str  # "fixed", the bound that it is on, or nothing


class OutputFit(NamedTuple):
    name: str
    rmse: float
    explained: float  # 1 - |error| / |y - mean(y)|


class Summary(NamedTuple):
    estimates: list[Estimate]
    outputs: list[OutputFit]
    facts: list[str]
    equation: str = ""
    optima: Sequence[float] = ()  # their costs


def render(
    summary: Summary, status: str, message: str, iterations: int, cost: float, warnings: list[str]
) -> str:
    lines = _wrapped(f"{status} in {counted(iterations, 'iteration')}, {message}")
    lines += _wrapped(", ".join([f"cost {cost:.6g}", *summary.facts]))
    if summary.equation:
        lines += ["", *(line for text in summary.equation.splitlines() for line in _wrapped(text))]
    shown = summary.estimates
    if len(shown) > _MOST_ROWS:  # what needs attention comes before the rest
        kept = sorted(range(len(shown)), key=lambda i: "bound" not in shown[i].note)[:_MOST_ROWS]
        shown = [shown[i] for i in sorted(kept)]
    rows = [
        (e.name, f"{e.value:.6g}", "" if e.note == "fixed" else f"{e.error:.2g}", e.note)
        for e in shown
    ]
    lines += ["", *_table(("parameter", "estimate", "std. error", ""), rows)]
    if hidden := len(summary.estimates) - len(shown):
        lines.append(f"  ... and {hidden:,} more")
    fits = [(o.name, f"{o.rmse:.4g}", f"{o.explained:.1%}", "") for o in summary.outputs]
    if fits:
        lines += ["", *_table(("output", "RMSE", "fit", ""), fits)]
    if summary.optima:
        costs = ", ".join(f"{cost:.6g}" for cost in summary.optima[:8])
        more = ", ..." * (len(summary.optima) > 8)
        lines += ["", *_wrapped(f"Distinct optima found, by cost: {costs}{more}")]
    if warnings:
        lines += ["", *(line for text in warnings for line in _wrapped(f"Warning: {text}"))]
    return "\n".join(lines)


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 100, subsequent_indent="  ", break_on_hyphens=False)


def printable(text: str) -> str:
    """A name cannot break a line or send the terminal a command."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c)[0] == "C" else c for c in text)


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """A name, two numbers and a note in each row."""
    cells = [[printable(cell) for cell in row] for row in (head, *rows)]
    name, first, second, _ = (max(map(len, column)) for column in zip(*cells, strict=True))
    return [f"  {a:<{name}}  {b:>{first}}  {c:>{second}}  {d}".rstrip() for a, b, c, d in cells]
