"""A fit as text and as HTML."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from nlident._types import Floats
from nlident.analysis.free_runs import FreeRuns, OutputFit
from nlident.errors import printable

_MOST_ROWS = 60
_MOST_OPTIMA = 8


class Estimate(NamedTuple):
    name: str
    value: float
    error: float
    note: str  # "fixed", the bound that it is on, "undetermined", or nothing


class Scores(NamedTuple):
    """A table of how well each output is matched in some other run than that of the fit."""

    title: str
    outputs: list[OutputFit]
    note: str = ""


def scores_of(title: str, runs: FreeRuns, outputs: list[Floats]) -> Scores:
    note = f"after warmup={runs.warmup}" * bool(runs.warmup)
    return Scores(title, runs.fits(outputs), note)


class Summary(NamedTuple):
    estimates: list[Estimate]
    outputs: list[OutputFit]
    facts: list[str]
    equation: str = ""
    notes: Sequence[str] = ()
    history: Sequence[float] = ()  # the cost after each iteration
    scores: Sequence[Scores] = ()
    cost_digits: int = 6  # that an ODE's integration error leaves alone


class Page(NamedTuple):
    """A report's contents. A table's rows each have a name, two numbers and a note."""

    heading: list[str]
    equation: list[str]
    tables: list[list[tuple[str, str, str, str]]]
    notes: list[str]
    warnings: list[str]


def page(summary: Summary, heading: list[str], optima: list[float], warnings: list[str]) -> Page:
    shown, notes = summary.estimates, list(summary.notes)
    if len(shown) > _MOST_ROWS:  # what needs attention comes before the rest
        order = sorted(range(len(shown)), key=lambda i: not shown[i].note.startswith(("at", "un")))
        shown = [shown[i] for i in sorted(order[:_MOST_ROWS])]
    estimates = [("parameter", "estimate", "std. error", "")] + [
        (e.name, f"{e.value:.6g}", "" if e.note == "fixed" else f"{e.error:.2g}", e.note)
        for e in shown
    ]
    if hidden := len(summary.estimates) - len(shown):
        estimates.append((f"... and {hidden:,} more", "", "", ""))
    if optima:
        costs = ", ".join(f"{cost:.6g}" for cost in optima[:_MOST_OPTIMA])
        notes.append(
            f"Distinct optima found, by cost: {costs}{', ...' * (len(optima) > _MOST_OPTIMA)}"
        )
    scores = (Scores("output", summary.outputs), *summary.scores)
    tables = [estimates] * bool(shown) + [_scored(each) for each in scores if each.outputs]
    return Page(
        heading, summary.equation.splitlines(), tables, notes, [f"Warning: {w}" for w in warnings]
    )


def _scored(scores: Scores) -> list[tuple[str, str, str, str]]:
    def percent(explained: float) -> str:
        return "< -999%" if explained < -9.99 else f"{explained:.1%}".replace("nan%", "")

    rows = [(o.name, f"{o.rmse:.4g}", percent(o.explained), "") for o in scores.outputs]
    return [(scores.title, "RMSE", "fit", scores.note), *rows]


def as_text(report: Page) -> str:
    parts = [
        _wrapped(report.heading),
        _wrapped(report.equation),
        *map(_aligned, report.tables),
        _wrapped(report.notes),
        _wrapped(report.warnings),
    ]
    return "\n\n".join(filter(None, parts))


def _wrapped(paragraphs: list[str]) -> str:
    return "\n".join(
        textwrap.fill(printable(text), 100, subsequent_indent="  ", break_on_hyphens=False)
        for text in paragraphs
    )


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    name, first, second, _ = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        f"  {a:<{name}}  {b:>{first}}  {c:>{second}}  {d}".rstrip() for a, b, c, d in cells
    )


def as_html(report: Page) -> str:
    import html  # slow to import

    def element(tag: str, text: str, style: str = "") -> str:
        return f'<{tag} style="{style}">{html.escape(printable(text))}</{tag}>'

    def row(tag: str, cells: Sequence[str]) -> str:
        sides = ("left", "right", "right", "left")
        inner = (
            element(tag, cell, f"text-align:{side}")
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    parts = [element("p", report.heading[0], "font-weight:bold"), element("p", report.heading[1])]
    parts += [element("p", line, "font-family:monospace") for line in report.equation]
    for head, *rows in report.tables:
        parts.append(
            f"<table>{row('th', head)}{''.join(row('td', cells) for cells in rows)}</table>"
        )
    parts += [element("p", note) for note in report.notes]
    parts += [
        element("p", text, "border-left:4px solid #d55e00;padding-left:8px")
        for text in report.warnings
    ]
    # These classes keep a notebook from reading a name between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
