"""Runs every benchmark, and writes the tables and chart of docs/performance.md.

It needs the extra `bench` and NLIDENT_DATA, and an idle machine.
"""

import importlib.metadata
import json
import math
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from nlident import _core

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "performance.md"
PACKAGES = (
    "numpy",
    "scipy",
    "llvmlite",
    "numba",
    "jax",
    "casadi",
    "fastcan",
    "sysidentpy",
    "pygmo",
    "lmfit",
    "dask",
)
FIRST_COLUMNS = {
    "nist": "Library",
    "lstsq": "Matrix",
    "search": "Problem, variables",
    "tanks": "Search",
    "crossover": "Parameters",
    "traffic": "Method",
}


def measured():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.json"
        command = [sys.executable, "-m", "pytest", "benchmarks", "-q", f"--record={path}"]
        subprocess.run(command, cwd=ROOT, check=True)
        return json.loads(path.read_text())


def number(value):
    if value is None or isinstance(value, str):
        return value or ""
    return f"{float(f'{value:.3g}'):,g}" if isinstance(value, float) else f"{value:,}"


def duration(seconds):
    return (
        ""
        if seconds is None
        else f"{number(seconds)} s"
        if seconds >= 1
        else f"{number(1e3 * seconds)} ms"
    )


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(number, line))} |" for line in lines)


def machine():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {each.name.lower(): each.version for each in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    return (
        f"{found[1] if found else platform.processor()}, {os.cpu_count()} logical cores, "
        f"vectors of {_core.vector_width()} doubles, {platform.system()}, "
        f"Python {platform.python_version()}; {versions}."
    )


def overview(surveys):
    head = [
        "Job",
        "One thread",
        "Two",
        "Reference",
        "Fastest peer",
        "Differ by",
        "First call",
        "Peak MB",
        "At 10x",
    ]
    rows = [
        [
            each["title"],
            *(duration(each.get(name)) for name in ("one", "two", "reference")),
            each["peer name"] and f"{duration(each['peer'])}, {each['peer name']}",
            "" if each["difference"] is None else f"{each['difference']:.0e}".replace("0e+00", "0"),
            duration(each["first"]),
            round(each["megabytes"]),
            f"{each['tenfold'] / each['one']:.1f}x" if "tenfold" in each else "",
        ]
        for each in surveys
    ]
    return table(head, rows)


def targets(figures, prefix):
    rows = []
    for label, value, least, most, goal in figures:
        kind, _, rest = label.rpartition(": ")
        if kind != prefix:
            continue

        def verdict(limit, is_upper=most is not None, value=value):
            if limit in (None, math.inf):
                return ""
            is_met = value <= limit if is_upper else value >= limit
            return f"{'≤' if is_upper else '≥'} {limit:g}{'' if is_met else ', **missed**'}"

        rows.append([rest[0].upper() + rest[1:], value, verdict(least or most), verdict(goal)])
    width = 4 if any(row[2] for row in rows) else 2
    return table(
        ["Figure", "Reached", "Target", "Further goal"][:width], [row[:width] for row in rows]
    )


def chart(surveys):
    raced = sorted(
        (each["peer"] / each["one"], each["title"], each["peer name"])
        for each in surveys
        if each["peer name"]
    )
    figure = Figure(figsize=(8, 1 + 0.32 * len(raced)), layout="constrained")
    axes, ratios = figure.subplots(), [ratio for ratio, *_ in raced]
    colours = ["#0072b2" if ratio >= 1 else "#d55e00" for ratio in ratios]
    axes.barh(
        [title for _, title, _ in raced], [ratio - 1 for ratio in ratios], left=1, color=colours
    )
    for index, (ratio, _, peer) in enumerate(raced):
        axes.text(
            1.1 * max(ratio, 1),
            index,
            f"{number(float(f'{ratio:.2g}'))}x {peer}",
            va="center",
            fontsize="small",
        )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(
        xscale="log",
        xlim=(min(*ratios, 1) / 1.5, 60 * max(ratios)),
        xlabel="speed over the fastest peer's, on one thread",
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(PAGE.with_suffix(".png"), dpi=100)


def write(record):
    parts = {
        "machine": machine() + "".join(f"\n\nSkipped: {text}." for text in record["skipped"]),
        "overview": overview(record["surveys"]),
        **{
            name.lower() or "targets": targets(record["figures"], name)
            for name in ("", "Limit", "Accuracy")
        },
    }
    for name, rows in record["tables"].items():
        columns = list(dict.fromkeys(column for values in rows.values() for column in values))
        parts[name] = table(
            [FIRST_COLUMNS[name], *columns],
            [[label, *map(values.get, columns)] for label, values in rows.items()],
        )
    text = re.sub(
        r"<!-- (\w+) -->.*?<!-- end -->",
        lambda found: f"<!-- {found[1]} -->\n\n{parts.get(found[1], 'Skipped.')}\n\n<!-- end -->",
        PAGE.read_text("utf-8"),
        flags=re.DOTALL,
    )
    PAGE.write_text(text, "utf-8")
    chart(record["surveys"])


if __name__ == "__main__":
    write(measured())
