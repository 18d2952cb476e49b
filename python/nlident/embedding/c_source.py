"""A model as one C99 file."""

import re
from collections.abc import Sequence

from nlident.compiler.c_expressions import Statements, number
from nlident.compiler.derivatives import Differentiator
from nlident.compiler.graph import Graph
from nlident.embedding import c_templates as templates
from nlident.embedding.c_flow import FlowWriter
from nlident.embedding.c_flow_templates import MEMORY_NOTE, NOTHING_AROUND_OUTPUT
from nlident.embedding.c_text import function, listed, quoted
from nlident.embedding.plant import INTERVAL_SLACK, Plant
from nlident.errors import ModelError

MAX_JACOBIAN_ENTRIES = 30_000  # they are held on the stack, a few times over

_MAP_ARGUMENTS = f"{templates.ARGUMENTS},\n    double from, double span, double *result"


def c_source(plant: Plant, name: str) -> str:
    if not (
        isinstance(name, str) and re.fullmatch(r"(?!nlident\b)[A-Za-z][A-Za-z0-9_]{0,39}", name)
    ):
        raise ValueError(f"name must be a C identifier of up to 40 characters, not {name!r:.60}")
    states, inputs = len(plant.x0), plant.inputs * (1 + plant.linear_inputs)
    columns = states + inputs + len(plant.parameters)
    if (entries := columns * max(states, plant.outputs)) > MAX_JACOBIAN_ENTRIES:
        raise ModelError(
            f"an exported Jacobian may have {MAX_JACOBIAN_ENTRIES:,} entries, not {entries:,}"
        )
    return "\n\n".join(_Writer(plant).parts()).replace("@", name) + "\n"


class _Writer:
    def __init__(self, plant: Plant) -> None:
        assert plant.system is not None
        self._plant, self._system, self._statements = plant, plant.system, Statements()
        self._flow = FlowWriter(plant, self._statements) if plant.settings else None
        self._memory = self._flow.memory if self._flow else 0  # states that hold past inputs
        self.states = len(plant.x0) + self._memory
        self._inputs = plant.inputs * (1 + plant.linear_inputs)
        self.columns = self.states + self._inputs + len(plant.parameters)

    def parts(self) -> list[str]:
        plant, flow = self._plant, self._flow
        functions = self._map("observe", self._system.output)
        functions += [templates.SPLIT.format(), *(flow.parts() if flow else self._steps())]
        around = flow.around_output if flow else NOTHING_AROUND_OUTPUT
        notes = templates.LINEAR_INPUTS * plant.linear_inputs + MEMORY_NOTE * bool(self._memory)
        return [
            templates.HEAD.format(inputs=notes).rstrip(),
            self._constants(),
            *self._statements.preamble(),
            *functions,
            templates.OUTPUT.format(arguments=templates.ARGUMENTS, **around),
            *(self._for_kernels() if self.states**2 <= MAX_JACOBIAN_ENTRIES else []),
        ]

    def _steps(self) -> list[str]:
        plant, arguments = self._plant, templates.ARGUMENTS
        if not self.states:
            return [templates.NO_STEP.format(arguments=arguments)]
        count = str(plant.substeps)
        if plant.interval:
            longest = number(INTERVAL_SLACK * plant.interval)
            count = f"dt > {longest} ? {count} * (long)fmin(ceil(dt / {longest}), 1e5) : {count}"
        fixed = templates.CARRY, templates.TAKE, templates.GIVEN_SUBSTEPS, templates.STEP
        texts = (template.format(arguments=arguments, count=count) for template in fixed)
        return [*self._map("substep", self._system.step), *texts]

    def _for_kernels(self) -> list[str]:
        return [
            "#ifdef NLIDENT_MODEL_H\n#include <string.h>",
            templates.KERNEL_MAP.format(map="step", rows="@_STATES"),
            templates.KERNEL_MAP.format(map="output", rows="@_OUTPUTS"),
            templates.KERNEL_MODEL.format(slots=listed(range(len(self._plant.parameters)))),
            "#endif",
        ]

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
        start = [*plant.x0, *[0.0] * self._memory]
        states = [*plant.state_names, *(f"past[{i}]" for i in range(self._memory))]
        for name, values in (("parameters", list(plant.parameters)), ("initial_state", start)):
            lines.append(f"const double @_{name}[] = {{{listed(map(number, values))}}};")
        for name, texts in (("parameter", plant.parameter_names), ("state", states)):
            lines.append(f"const char *const @_{name}_names[] = {{{listed(map(quoted, texts))}}};")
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
            function(
                name,
                _MAP_ARGUMENTS,
                self._statements.assigning(self._system.graph, values, self._leaf),
            ),
            function(
                f"{name}_slopes",
                _MAP_ARGUMENTS,
                [clear, *self._statements.assigning(graph, slopes, self._leaf)],
            ),
        ]

    def _leaf(self, kind: str, index: int) -> str:
        if kind == "du":
            return f"u[{self._plant.inputs + index}] - u[{index}]"
        if kind == "delayed":
            return f"u[{self._inputs + index}]"
        if kind == "x" and index >= self.states:
            return f"u[{index - self.states}]"
        return f"{kind}[{index}]" if kind in ("x", "u", "p") else kind
