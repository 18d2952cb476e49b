"""The step of an exported ODE, by the very integrator that the kernels run."""

import math
import re

import numpy as np

from nlident import _core
from nlident.compiler.c_expressions import Statements, number
from nlident.compiler.derivatives import Differentiator
from nlident.compiler.graph import Graph
from nlident.compiler.interpreter import evaluate
from nlident.compiler.ode.abi import METHODS
from nlident.compiler.ode.contents import Extras, FlowMap, contents_of
from nlident.compiler.ode.program import FlowProgram
from nlident.embedding import c_flow_templates as templates
from nlident.embedding.c_templates import ARGUMENTS
from nlident.embedding.c_text import function, listed
from nlident.embedding.plant import Plant
from nlident.errors import ModelError

MAX_PAST_VALUES = 20_000
_ROOM = 2  # for so many times the longest delay, as the caller may pass other parameters

_GIVEN = "const double *c, const double *x, const double *v, double from, double span,\n    "
_VALUE = _GIVEN + "double *result"
_TANGENT = _GIVEN + "const double *dx, const double *dp, double *value, double *result"


class FlowWriter:
    def __init__(self, plant: Plant, statements: Statements) -> None:
        assert isinstance(plant.program, FlowProgram)
        assert plant.settings is not None
        program, self._plant, self._statements = plant.program, plant, statements
        program.provide_all(plant.settings)
        self._settings, self._flow = program.possible(plant.settings), program.flow
        extras = Extras(self._settings.stiff_method.startswith("rodas"), sliding=True)
        self._contents = contents_of(program.system, program.flow, extras)
        self._places = {leaf: place for place, leaf in enumerate(self._contents.drives)}
        ode = self._flow.ode
        self._rows = self._rows_needed()
        remembers = ode.delayed or ode.held_triggers
        past = 1 + len(ode.held_triggers) + self._rows * (1 + len(ode.delayed))
        self.memory = past if remembers else 0
        self._shows_delays = any(node.op == "delayed" for node in program.system.graph.nodes)

    @property
    def around_output(self) -> dict[str, str]:
        delays = self._shows_delays
        return templates.AROUND_DELAYED_OUTPUT if delays else templates.NOTHING_AROUND_OUTPUT

    def parts(self) -> list[str]:
        ode = self._flow.ode
        sizes = {"OWN_STATES": ode.states, "DELAYS": len(ode.delayed), "ROWS": self._rows}
        parts = [
            "\n".join(f"#define @_{name} {size}" for name, size in sizes.items()),
            templates.TYPES,
            _core.INTEGRATOR_TEXT.rstrip(),
            *(text for each in self._contents.maps for text in self._functions(each)),
            self._description(),
            self._memory_functions(),
            self._run(),
            *[templates.DELAYED_INPUTS.format(arguments=ARGUMENTS)] * self._shows_delays,
        ]
        return list(map(_prefixed, parts))

    def _rows_needed(self) -> int:
        plant, flow = self._plant, self._flow
        if not flow.dead_times:
            return 1
        if plant.dt is None:
            raise ModelError("a delay is kept as so many samples; pass regular ones as data=")
        longest = np.max(evaluate(flow.graph, flow.dead_times, {"p": plant.parameters}))
        if not 0 <= _ROOM * longest / plant.dt * (1 + len(flow.dead_times)) <= MAX_PAST_VALUES:
            raise ModelError(
                f"a delay of {longest / plant.dt:g} samples cannot be exported: it must not be "
                f"negative, and the state may hold {MAX_PAST_VALUES:,} past values"
            )
        return math.ceil(_ROOM * longest / plant.dt) + 4

    def _functions(self, given: FlowMap) -> list[str]:
        graph, plant, name = Graph(), self._plant, "_".join(given.path)
        inputs = plant.inputs * (1 + plant.linear_inputs)
        posing = {("p", i): graph.leaf("p", inputs + i) for i in range(len(plant.parameters))}
        for i in range(plant.inputs):
            posing["u", i] = now = graph.leaf("p", i)
            posing["du", i] = graph.make("sub", graph.leaf("p", plant.inputs + i), now)
        roots = graph.insert(self._flow.graph, given.roots, posing)

        def written(name: str, arguments: str, nodes: list[int]) -> str:
            targets = [(f"result[{i}]", node) for i, node in enumerate(nodes)]
            return function(name, arguments, self._statements.assigning(graph, targets, self._leaf))

        texts = [written(name, _VALUE, roots)] if given.has_value else []
        if given.has_derivatives:
            leaves = [(node, graph.nodes[node]) for node in graph.reachable(roots)]
            seeds = {n: graph.leaf(f"d{op}", i) for n, (op, _, i) in leaves if op in ("x", "p")}
            tangents = Differentiator(graph, careful=True).forward(roots, seeds)
            texts.append(written(f"{name}_tangent", _TANGENT, tangents))
        return texts

    def _leaf(self, kind: str, index: int) -> str:
        if kind in ("x", "dx", "dp"):
            return f"{kind}[{index}]"
        return f"c[{index}]" if kind == "p" else f"v[{self._places[kind, index]}]"

    def _description(self) -> str:
        contents, plant = self._contents, self._plant
        guards = listed(f"{{{listed(row)}}}" for row in contents.guards or [(0,) * 7])
        lines = [f"static const nl_guard guards[] = {{{guards}}};", "static nl_flow blank;"]
        lines += ["*flow = blank;", "flow->guard = guards;"]
        constants = plant.inputs * (1 + plant.linear_inputs) + len(plant.parameters)
        numbers = contents.numbers | {"parameters": constants}
        lines += [f"flow->{name} = {value};" for name, value in numbers.items()]
        for path, _, has_value, has_derivatives in contents.maps:
            field, name = ".".join(path), "_".join(path)
            lines += [f"flow->{field}.value = @_{name};"] * has_value
            lines += [f"flow->{field}.tangent = @_{name}_tangent;"] * has_derivatives
        for motion, pattern in contents.patterns.items():
            for name, values in pattern._asdict().items():
                lines.append(f"static const int {motion}_{name}[] = {{{listed(values)}}};")
                lines.append(f"flow->{motion}.pattern.{name} = {motion}_{name};")
            lines.append(f"flow->{motion}.pattern.entries = {len(pattern.place)};")
            lines.append(f"flow->{motion}.pattern.size = {len(pattern.column)};")
        return function("describe", "nl_flow *flow", lines)

    def _memory_functions(self) -> str:
        ode = self._flow.ode
        if not self.memory:
            return templates.NO_MEMORY.format(arguments=ARGUMENTS)
        return templates.MEMORY.format(
            arguments=ARGUMENTS,
            held_count=len(ode.held_triggers),
            held=listed(ode.held_triggers),
            delayed=listed(ode.delayed),
            linear=int(ode.linear_inputs),
            row=self._contents.numbers["row"],
        )

    def _run(self) -> str:
        contents, settings = self._contents, self._settings
        methods = [METHODS.index(settings.method), METHODS.index(settings.stiff_method)]
        return templates.RUN.format(
            arguments=ARGUMENTS,
            drives=contents.numbers["drives"] + contents.numbers["registers"],
            guards=len(contents.guards),
            pattern=max((len(each.column) for each in contents.patterns.values()), default=0),
            atol=listed(() if settings.atol is None else map(number, settings.atol)),
            has_atol=int(settings.atol is not None),
            settings=listed([*methods, *settings[2:4], number(settings.rtol)]),
            differences=templates.STEP_DIFFERENCES * bool(self.memory),
        )


def _prefixed(text: str) -> str:
    """So that two models can share a translation unit. Only the file's sizes keep a plain
    `#define`, by which a host can read them from it."""
    return re.sub(r"\b(nl_|NL_)", r"@_\1", text).replace("#define", "#  define")
