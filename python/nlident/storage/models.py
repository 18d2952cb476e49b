"""Models in a file."""

from typing import Any

from nlident.compiler.system import Trace
from nlident.compiler.tracing.elementwise import Elementwise
from nlident.errors import ModelError
from nlident.models.definitions import INTEGRATORS, DiscreteModel, ODEModel, StaticModel
from nlident.models.initial_state import InitialState
from nlident.models.runnable import MAX_INPUTS
from nlident.models.setup import Stepping
from nlident.models.step_control import MAX_SUBSTEPS
from nlident.models.traced import TracedModel
from nlident.narmax.fitted import FittedNarmax
from nlident.narmax.structure import Part, Structure
from nlident.narmax.terms import MAX_LAG, Vocabulary
from nlident.parameters import MAX_PARAMETERS, Param
from nlident.storage import graphs
from nlident.storage.fields import Field, array

_KINDS: dict[str, type[TracedModel]] = {
    "static": StaticModel,
    "discrete": DiscreteModel,
    "ode": ODEModel,
}
_MOST_LISTED = 1_000  # traces, or functions


def written(model: Any) -> dict[str, Any]:
    if isinstance(model, FittedNarmax):
        return _written_narmax(model)
    kind = next((name for name, each in _KINDS.items() if isinstance(model, each)), None)
    if kind is None:
        raise ModelError(
            f"a traced model, a fitted NARMAX model or a result with one can be saved, but not a "
            f"{type(model).__name__}"
        )
    traces = [
        {"inputs": count, "f": f and graphs.written(f), "output": graphs.written(output)}
        for count, (f, output) in model._with_some_trace()._traces.items()
    ]
    return {
        "kind": kind,
        "params": [{"name": name, **_written_param(param)} for name, param in model.params.items()],
        "x0": _written_param(model._initial.param),
        "stepping": model._stepping._asdict(),
        "linear_inputs": model._linear_inputs,
        "inputs": model._inputs,
        "dt": model._dt,
        "t0": model._t0,
        "traces": traces,
    }


def read(field: Field) -> Any:
    kind = field["kind"].text((*_KINDS, "narmax"))
    dt = None if field["dt"].value is None else field["dt"].number(least=5e-324)
    if kind == "narmax":
        return _read_narmax(field, dt)
    params = _by_name(field["params"], MAX_PARAMETERS, _read_param)
    shape = field["x0"]["value"].array(None, None).shape
    if not shape[0] or bool(shape[1]) == (kind == "static"):
        field["x0"].refuse("a row of states, which is empty just for a static model")
    model = object.__new__(_KINDS[kind])
    TracedModel.__init__(model, params, InitialState(_read_param(field["x0"])))
    for trace in field["traces"].entries(_MOST_LISTED, 1):
        inputs = trace["inputs"].whole(0, MAX_INPUTS)
        leaves = {"p": model.params._size, "u": inputs} | (
            {"x": shape[1], "t": 1} if shape[1] else {}
        )
        f = graphs.read(trace["f"], leaves) if shape[1] else None
        if f and len(f[1]) != shape[1]:
            trace["f"].refuse("a function with a value for each state")
        model._traces[inputs] = Trace(f, graphs.read(trace["output"], leaves))
    fitted = field["inputs"].whole(0, MAX_INPUTS) if field["inputs"].optional() else None
    if fitted is not None and fitted not in model._traces:
        field["inputs"].refuse("the number of inputs of a trace")
    model._set(_inputs=fitted, _dt=dt, _t0=field["t0"].number(least=-1e308))
    if kind == "ode":
        model._set(
            _stepping=_read_stepping(field["stepping"]),
            _linear_inputs=field["linear_inputs"].flag(),
        )
    return model


def _by_name(field: Field, most: int, reader: Any) -> dict[str, Any]:
    found = {entry["name"].text(): reader(entry) for entry in field.entries(most)}
    if len(found) < len(field.value):
        field.refuse("without a repeated name")
    return found


def _written_param(param: Param) -> dict[str, Any]:
    return {name: array(getattr(param, name)) for name in ("value", "lower", "upper", "fixed")}


def _read_param(field: Field) -> Param:
    return Param(*(field[name].array() for name in ("value", "lower", "upper", "fixed")))


def _read_stepping(field: Field) -> Stepping:
    return Stepping(
        field["integrator"].text(INTEGRATORS),
        field["substeps"].whole(1, MAX_SUBSTEPS),
        field["automatic"].flag(),
        field["tolerance"].number(least=0),
        field["interval"].number(least=0),
    )


def _written_narmax(model: FittedNarmax) -> dict[str, Any]:
    structure = model._structure
    return {
        "kind": "narmax",
        "dt": model._dt,
        "y_offset": array(model.y_offset),
        "u_offset": array(model.u_offset),
        "functions": [
            {"name": name, "graph": graphs.written(function.expressions)}
            for name, function in structure.vocabulary.functions.items()
        ],
        "terms": [[part.output, structure.term_name(part)] for part in structure.parts],
        "coefficients": array(model._coefficients),
        "error_reduction": array(model._ratios),
        "first_outputs": array(model._first_outputs),
    }


def _read_narmax(field: Field, dt: float | None) -> FittedNarmax:
    offsets = field["y_offset"].array(None, finite=True), field["u_offset"].array(None, finite=True)
    outputs, inputs = map(len, offsets)
    first = field["first_outputs"].array(None, outputs, finite=True)
    if not (0 < outputs <= MAX_INPUTS and inputs <= MAX_INPUTS and 0 < len(first) <= MAX_LAG):
        field.refuse("a model with an output, and within the limits of size")
    vocabulary = Vocabulary(
        outputs, inputs, _by_name(field["functions"], _MOST_LISTED, _read_function)
    )
    parts = []
    for term in field["terms"].entries(MAX_PARAMETERS):
        output, name = term.entries(2, least=2)
        factors = vocabulary.parse(name.text().removeprefix("/"))
        parts.append(Part(output.whole(0, outputs - 1), factors, name.text().startswith("/")))
    if len(set(parts)) < len(parts):
        field["terms"].refuse("without a repeated term")
    coefficients = field["coefficients"].array(len(parts), finite=True)
    ratios = field["error_reduction"].array(len(parts))
    return FittedNarmax(
        Structure(vocabulary, tuple(parts), offsets), coefficients, ratios, first, dt
    )


def _read_function(field: Field) -> Elementwise:
    expressions = graphs.read(field["graph"], {"x": 1})
    if len(expressions[1]) != 1 or not field["name"].text().isidentifier():
        field.refuse("a function with one value, and an identifier for its name")
    return Elementwise(expressions)
