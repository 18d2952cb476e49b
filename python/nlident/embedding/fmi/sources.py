"""An FMU's C files."""

from importlib import resources

from nlident.compiler.c_expressions import Statements, number
from nlident.compiler.derivatives import Differentiator
from nlident.compiler.graph import Graph
from nlident.embedding.c_source import c_source
from nlident.embedding.c_text import function
from nlident.embedding.fmi.interface import Interface
from nlident.embedding.plant import INTERVAL_SLACK

_HEAD = """\
/* An FMU exported by nlident. Compile this file alone, as C99, with the headers of FMI 2.0 and the
 * math library. To link several FMUs statically, define FMI2_FUNCTION_PREFIX for each. */"""
_RUNTIME = ["instance.h", "equations.h", "common.h", "cosimulation.h", "model_exchange.h"]
_EXTERNAL = (
    *("step", "output", "step_jacobian", "output_jacobian", "dt", "initial_time"),
    *("parameters", "initial_state", "parameter_names", "state_names"),
)
_VALUE = "const double *x, const double *u, const double *p, double t, double *result"
_TANGENT = _VALUE + ",\n    const double *dx, const double *du, const double *dp"


def sources(interface: Interface, identifier: str) -> dict[str, str]:
    """By their names. They lack only guid.h, which is worked out from them."""
    folder = resources.files("nlident.embedding.fmi") / "runtime"
    main = [
        _HEAD,
        "\n".join(f"#define model_{name} fmu_{identifier}_{name}" for name in _EXTERNAL),
        '#include "model.c"',
        _settings(interface),
        *(_ode_functions(interface) if interface.has_model_exchange else []),
        "\n".join(f'#include "{name}"' for name in ["guid.h", *_RUNTIME]),
    ]
    return {
        "model.c": c_source(interface.plant, "model"),
        "fmu.c": "\n\n".join(main) + "\n",
        **{name: (folder / name).read_text("ascii") for name in _RUNTIME},
    }


def _settings(interface: Interface) -> str:
    settings = {
        "INPUTS": interface.plant.inputs,
        "STATES": len(interface.plant.x0),
        "INDICATORS": interface.indicators,
        "EVENT_TIMES": len(_event_times(interface, Graph())),
        "HAS_MODEL_EXCHANGE": int(interface.has_model_exchange),
        "IS_SAMPLED": int(interface.is_sampled),
        "INTERVAL": number(interface.interval),
        "LONGEST_STEP": number(INTERVAL_SLACK * interface.interval or float("inf")),
    }
    return "\n".join(f"#define FMU_{name} {value}" for name, value in settings.items())


def _event_times(interface: Interface, graph: Graph) -> list[int]:
    events = interface.ode.events if interface.ode else ()
    return [time for event in events if event.is_timed for time in graph.insert(*event.trigger)]


def _ode_functions(interface: Interface) -> list[str]:
    """The rate and the output as the user wrote them, and the times of events."""
    plant, graph, statements = interface.plant, Graph(), Statements()
    assert plant.functions is not None
    assert plant.functions.f is not None
    states = len(plant.x0)
    # Derivatives are taken by states and parameters, so the inputs pose as further states.
    posing = {("u", i): graph.leaf("x", states + i) for i in range(plant.inputs)}

    def leaf(kind: str, index: int) -> str:
        if kind in ("x", "dx") and index >= states:
            return f"{kind.replace('x', 'u')}[{index - states}]"
        return kind if kind == "t" else f"{kind}[{index}]"

    def written(name: str, arguments: str, roots: list[int]) -> str:
        targets = [(f"result[{i}]", root) for i, root in enumerate(roots)]
        return function(name, arguments, statements.assigning(graph, targets, leaf))

    texts = []
    for name, given in (("rate", plant.functions.f), ("output", plant.functions.output)):
        roots = graph.insert(*given, posing)
        nodes = [(node, graph.nodes[node]) for node in graph.reachable(roots)]
        seeds = {n: graph.leaf(f"d{op}", i) for n, (op, _, i) in nodes if op in ("x", "p")}
        tangents = Differentiator(graph, careful=True).forward(roots, seeds)
        texts += [written(name, _VALUE, roots), written(f"{name}_tangent", _TANGENT, tangents)]
    times = _event_times(interface, graph)
    texts.append(written("event_times", "const double *p, double *result", times))
    return [text.replace("@", "ode") for text in (*statements.preamble(), *texts)]
