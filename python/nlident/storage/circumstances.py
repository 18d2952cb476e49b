"""A model's constants, and how it finds its first state, in a file."""

import math
from dataclasses import replace
from typing import Any

from nlident.conditions import Constants
from nlident.models.circumstances import Example
from nlident.models.runnable import MAX_INPUTS
from nlident.models.starts import Start
from nlident.models.traced import Traced
from nlident.parameters import MAX_PARAMETERS
from nlident.storage.fields import Field, array

_MOST_AXES = 8


def written(model: Traced) -> dict[str, Any]:
    start, example = model.start, model.example
    return {
        "constants": [{"name": name, "shape": list(s)} for name, s in model.constants.items()],
        "x0_is_function": start.adds_function,
        "settles": start.settles,
        "settling_inputs": None if start.settling_inputs is None else array(start.settling_inputs),
        "example_constants": _written_values(example.constants),
        "example_before": _written_values(example.before),
        "example_inputs": array(example.inputs),
    }


def read(field: Field | None, model: Traced) -> Traced:
    if field is None:
        return model
    shapes = {
        each["name"].text(): tuple(
            n.whole(0, MAX_PARAMETERS) for n in each["shape"].entries(_MOST_AXES)
        )
        for each in field["constants"].entries(MAX_PARAMETERS)
    }
    if sum(map(math.prod, shapes.values())) > MAX_PARAMETERS or shapes.keys() & model.params.keys():
        field["constants"].refuse(f"up to {MAX_PARAMETERS:,} values, none named as a parameter")
    inputs = field.get("settling_inputs")
    return replace(
        model,
        constants=shapes,
        start=Start(
            field["x0_is_function"].flag(),
            field["settles"].flag(),
            _inputs(inputs) if inputs else None,
        ),
        example=Example(
            _read_values(field["example_constants"]),
            _read_values(field["example_before"]),
            _inputs(field["example_inputs"]),
        ),
    )


def _inputs(field: Field) -> tuple[float, ...]:
    return tuple(field.array(None, finite=True)[:MAX_INPUTS].tolist())


def _written_values(constants: Constants) -> list[list[Any]]:
    return [
        [name, v if isinstance(v, str) else {"value": array(v)}] for name, v in constants.items()
    ]


def _read_values(field: Field) -> Constants:
    pairs = (each.entries(2, least=2) for each in field.entries(MAX_PARAMETERS))
    return {
        name.text(): value.text()
        if isinstance(value.value, str)
        else value["value"].array(finite=True)
        for name, value in pairs
    }
