"""Models in a file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from nlident._checks import frozen
from nlident._faces import face_on, inner_of
from nlident.compiler.tracing.elementwise import Elementwise
from nlident.errors import ModelError
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.setup import Stepping
from nlident.evaluation.step_control import MAX_SUBSTEPS
from nlident.models.continuous import Continuous
from nlident.models.definitions import INTEGRATORS, DiscreteModel, ODEModel, StaticModel
from nlident.models.equations import Discrete, Dynamic, Static, with_disturbances
from nlident.models.runnable import MAX_INPUTS
from nlident.models.traced import Traced, TracedModel
from nlident.narmax.equation import Equation
from nlident.narmax.fitted import FittedNarmax
from nlident.narmax.structure import Part, Structure
from nlident.narmax.terms import MAX_LAG, Vocabulary
from nlident.parameters import MAX_PARAMETERS, Param, Parameters, ParamRows
from nlident.statespace.equations import Equations, check_shapes
from nlident.statespace.fitted import FittedStateSpace
from nlident.storage import circumstances, graphs, labels, traces
from nlident.storage.fields import Field, array

_KINDS: dict[str, tuple[type[TracedModel], type[Traced]]] = {
    "static": (StaticModel, Static),
    "statespace": (FittedStateSpace, Equations),  # before the kind that it is one of
    "discrete": (DiscreteModel, Discrete),
    "ode": (ODEModel, Continuous),
}
_Read = TypeVar("_Read")
_MOST_LISTED = 1_000  # traces, or functions


def written(face: object) -> dict[str, Any]:
    if isinstance(face, FittedNarmax):
        return _written_narmax(inner_of(face))
    if not isinstance(face, TracedModel):
        raise ModelError(
            f"a traced model, a fitted NARMAX model or a result with one can be saved, but not a "
            f"{type(face).__name__}"
        )
    model = inner_of(face)
    kind = next(name for name, (each, _) in _KINDS.items() if isinstance(face, each))
    traced = model.with_some_trace()
    entries = [
        {
            "inputs": count,
            "by_name": traced.by_name[count]._asdict() if count in traced.by_name else None,
            **traces.written(trace),
        }
        for count, trace in traced.traces.items()
    ]
    return {
        "kind": kind,
        "params": [{"name": name, **_written_param(param)} for name, param in model.params.items()],
        "x0": _written_param(model.initial.param),
        "stepping": {**model.stepping._asdict(), "atol": list(model.stepping.atol)},
        "linear_inputs": model.linear_inputs,
        "inputs": model.inputs,
        "dt": model.dt,
        "t0": model.t0,
        "labels": labels.written(model.labels),
        "levels": list(model.levels),
        "x0_sigma": array(model.x0_sigma or None) if isinstance(model, Dynamic) else None,
        "circumstances": circumstances.written(traced),
        "traces": entries,
    }


def read(field: Field) -> TracedModel | FittedNarmax:
    kind = field["kind"].text((*_KINDS, "narmax"))
    dt = None if field["dt"].value is None else field["dt"].number(least=5e-324)
    if kind == "narmax":
        return _read_narmax(field, dt)
    params = _by_name(field["params"], MAX_PARAMETERS, _read_param)
    shape = field["x0"]["value"].array(None, None).shape
    if not shape[0] or bool(shape[1]) == (kind == "static"):
        field["x0"].refuse("a row of states, which is empty just for a static model")
    face, definition = _KINDS[kind]
    model = definition(params=Parameters(params), initial=InitialState(_read_param(field["x0"])))
    model = circumstances.read(field.get("circumstances"), model)
    places = sum(map(len, model.slots.places.values()))
    for trace in field["traces"].entries(_MOST_LISTED, 1):
        inputs = trace["inputs"].whole(0, MAX_INPUTS)
        sizes = traces.Sizes(shape[1], inputs, places, kind == "ode")
        model.traces[inputs] = traces.read(trace, sizes)
        if model.start.adds_function and not model.traces[inputs].start:
            trace.refuse("a trace with the function for x0")
        if by_name := trace.get("by_name"):
            model.by_name[inputs] = labels.read_by_name(by_name, inputs)
    fitted = field["inputs"].whole(0, MAX_INPUTS) if field["inputs"].optional() else None
    if fitted is not None and fitted not in model.traces:
        field["inputs"].refuse("the number of inputs of a trace")
    outputs = 0 if fitted is None else len(model.traces[fitted].output[1])
    model = replace(
        model,
        inputs=fitted,
        dt=dt,
        t0=field["t0"].number(least=-1e308),
        labels=labels.read(field.get("labels"), fitted, outputs),
    )
    if levels := field.get("levels"):
        model = replace(
            model, levels=tuple(each.text(params) for each in levels.entries(len(params)))
        )
    if isinstance(model, Dynamic) and (x0_sigma := field.get("x0_sigma")):
        model = with_disturbances(model, None, x0_sigma.array(shape[1]))
    if kind == "ode":
        model = replace(
            model,
            stepping=_read_stepping(field["stepping"], shape[1]),
            linear_inputs=field["linear_inputs"].flag(),
        )
    if isinstance(model, Equations):
        check_shapes(model)
    return face_on(face, model)


def _by_name(field: Field, most: int, reader: Callable[[Field], _Read]) -> dict[str, _Read]:
    found = {entry["name"].text(): reader(entry) for entry in field.entries(most)}
    if len(found) < len(field.value):
        field.refuse("without a repeated name")
    return found


def _written_param(param: Param) -> dict[str, Any]:
    arrays = ("value", "lower", "upper", "fixed", "log")
    each = {"each": True, "has_rows": isinstance(param, ParamRows)} if param.each else {}
    return {name: array(getattr(param, name)) for name in arrays} | each


def _read_param(field: Field) -> Param:
    arrays = [field[name].array() for name in ("value", "lower", "upper", "fixed")]
    log = field["log"].array() if field.get("log") else False
    each, has_rows = (bool(field.get(name) and field[name].flag()) for name in ("each", "has_rows"))
    if has_rows and not (each and arrays[0].ndim and len(arrays[0])):
        field["value"].refuse("a value for each experiment")
    return (ParamRows if has_rows else Param)(*arrays, log=log, each=each)


def _read_stepping(field: Field, states: int) -> Stepping:
    rtol, atol = field.get("rtol"), field.get("atol")
    absolute = [each.number(least=0) for each in atol.entries(states)] if atol else []
    if atol and len(absolute) not in (0, states):
        atol.refuse("a tolerance for each state")
    return Stepping(
        field["integrator"].text(INTEGRATORS),
        field["substeps"].whole(1, MAX_SUBSTEPS),
        field["automatic"].flag(),
        field["tolerance"].number(least=0),
        field["interval"].number(least=0),
        min(rtol.number(least=0), 1.0) if rtol else 0.0,
        tuple(absolute),
    )


def _written_narmax(model: Equation) -> dict[str, Any]:
    structure = model.structure
    return {
        "kind": "narmax",
        "dt": model.dt,
        "labels": labels.written(model.labels),
        "y_offset": array(structure.offsets[0]),
        "u_offset": array(structure.offsets[1]),
        "functions": [
            {"name": name, "graph": graphs.written(function.expressions)}
            for name, function in structure.vocabulary.functions.items()
        ],
        "terms": [[part.output, structure.term_name(part)] for part in structure.parts],
        "coefficients": array(model.coefficients),
        "error_reduction": array(model.ratios),
        "first_outputs": array(model.first_outputs),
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
    structure = Structure(vocabulary, tuple(parts), offsets)
    known = labels.read(field.get("labels"), inputs, outputs)
    return face_on(
        FittedNarmax, Equation(structure, frozen(coefficients), ratios, first, dt, known)
    )


def _read_function(field: Field) -> Elementwise:
    expressions = graphs.read(field["graph"], {"x": 1})
    if len(expressions[1]) != 1 or not field["name"].text().isidentifier():
        field.refuse("a function with one value, and an identifier for its name")
    return Elementwise(expressions)
