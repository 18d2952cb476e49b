"""A model as one C99 file."""

import re
import textwrap
from collections.abc import Iterable, Sequence

from nlident.compiler.c_expressions import Statements, number
from nlident.compiler.derivatives import Differentiator
from nlident.compiler.graph import Graph
from nlident.embedding import c_templates as templates
from nlident.embedding.plant import INTERVAL_SLACK, MOST_TRIALS, Plant
from nlident.errors import ModelError

MAX_JACOBIAN_ENTRIES = 30_000  # they are held on the stack, a few times over


def c_source(plant: Plant, name: str) -> str:
    if not (
        isinstance(name, str) and re.fullmatch(r"(?!nlident\b)[A-Za-z][A-Za-z0-9_]{0,39}", name)
    ):
        raise ValueError(f"name must be a C identifier of up to 40 characters, not {name!r:.60}")
    writer = _Writer(plant)
    if (entries := writer.columns * max(writer.states, plant.outputs)) > MAX_JACOBIAN_ENTRIES:
        raise ModelError(
            f"an exported Jacobian may have {MAX_JACOBIAN_ENTRIES:,} entries, not {entries:,}"
        )
    return "\n\n".join(writer.parts()).replace("@", name) + "\n"


class _Writer:
    def __init__(self, plant: Plant) -> None:
        assert plant.system is not None
        self._plant, self._system, self._statements = plant, plant.system, Statements()
        self.states, self._inputs = len(plant.x0), plant.inputs * (1 + plant.linear_inputs)
        self.columns = self.states + self._inputs + len(plant.parameters)

    def parts(self) -> list[str]:
        plant, system, arguments = self._plant, self._system, templates.ARGUMENTS
        functions = self._map("observe", system.output)
        functions += self._map("substep", system.step) if self.states else []
        fixed = [templates.SPLIT, templates.OUTPUT]
        fixed += (
            [templates.CARRY, templates.TAKE, self._substeps(), templates.STEP]
            if self.states
            else [templates.NO_STEP]
        )
        count = str(plant.substeps)
        if plant.interval:
            longest = number(INTERVAL_SLACK * plant.interval)
            count = f"dt > {longest} ? {count} * (long)fmin(ceil(dt / {longest}), 1e5) : {count}"
        values = {
            "count": count,
            "most": MOST_TRIALS,
            "longest": number(plant.longest_span),
            "tolerance": number(plant.tolerance),
        }
        return [
            templates.HEAD.format(inputs=templates.LINEAR_INPUTS * plant.linear_inputs).rstrip(),
            self._constants(),
            *self._statements.preamble(),
            *functions,
            *(template.format(arguments=arguments, **values) for template in fixed),
            "#ifdef NLIDENT_MODEL_H\n#include <string.h>",
            templates.KERNEL_MAP.format(map="step", rows="@_STATES"),
            templates.KERNEL_MAP.format(map="output", rows="@_OUTPUTS"),
            templates.KERNEL_MODEL.format(slots=_listed(map(str, range(len(plant.parameters))))),
            "#endif",
        ]

    def _substeps(self) -> str:
        return templates.GIVEN_SUBSTEPS if self._plant.substeps else templates.CONTROLLED_SUBSTEPS

    def _constants(self) -> str:
        plant = self._plant
        sizes = {
            "STATES": self.states,
            "INPUTS": self._inputs,
            "OUTPUTS": plant.outputs,
            "PARAMETERS": len(plant.parameters),
            "COLUMNS": self.columns,
        }
        lines = [f"#define @_{name} {size}" for name, size in sizes.items()]
        lines += [f"const double @_dt = {number(plant.dt)};"] if plant.dt else []
        lines.append(f"const double @_initial_time = {number(plant.t0)};")
        for name, values in (("parameters", plant.parameters), ("initial_state", plant.x0)):
            lines.append(f"const double @_{name}[] = {{{_listed(map(number, values))}}};")
        for name, texts in (("parameter", plant.parameter_names), ("state", plant.state_names)):
            lines.append(
                f"const char *const @_{name}_names[] = {{{_listed(map(_quoted, texts))}}};"
            )
        return "\n".join(lines)

    def _map(self, name: str, roots: Sequence[int]) -> list[str]:
        values = [(f"result[{i}]", root) for i, root in enumerate(roots)]
        # Derivatives are taken by states and parameters, so the inputs pose as further states.
        graph, held = Graph(), self._plant.inputs
        posing = {("u", i): graph.leaf("x", self.states + i) for i in range(held)}
        for i in range(self._inputs - held):
            posing["du", i] = graph.make(
                "sub", graph.leaf("x", self.states + held + i), posing["u", i]
            )
        entries = Differentiator(graph, careful=True).jacobian(
            graph.insert(self._system.graph, roots, posing), self.states + self._inputs
        )
        slopes = [(f"result[{row * self.columns + column}]", node) for row, column, node in entries]
        clear = f"for (int i = 0; i < {len(roots) * self.columns}; ++i) result[i] = 0;"
        return [
            _function(name, self._statements.assigning(self._system.graph, values, self._leaf)),
            _function(
                f"{name}_slopes", [clear, *self._statements.assigning(graph, slopes, self._leaf)]
            ),
        ]

    def _leaf(self, kind: str, index: int) -> str:
        if kind == "du":
            return f"u[{self._plant.inputs + index}] - u[{index}]"
        if kind == "x" and index >= self.states:
            return f"u[{index - self.states}]"
        return f"{kind}[{index}]" if kind in ("x", "u", "p") else kind


def _function(name: str, lines: list[str]) -> str:
    last = "double from, double span, double *result"
    head = f"static void @_{name}({templates.ARGUMENTS},\n    {last}) {{"
    unused = "(void)x, (void)u, (void)p, (void)t, (void)dt, (void)from, (void)span;"
    return "\n  ".join([head, unused, *lines]) + "\n}"


def _listed(items: Iterable[str]) -> str:
    """C has no empty array."""
    lines = textwrap.wrap(
        ", ".join(items) or "0", 96, break_long_words=False, break_on_hyphens=False
    )
    return "\n  ".join(lines)


def _quoted(text: str) -> str:
    """In UTF-8, with everything escaped that could end or bend a string, or be taken for ours."""
    plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_()[]^*+-.,:"
    encoded = text.encode("utf-8", "replace")
    return '"' + "".join(chr(b) if chr(b) in plain else f"\\{b:03o}" for b in encoded) + '"'
