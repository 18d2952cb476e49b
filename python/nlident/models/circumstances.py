"""Matches what is known of some experiments to a model: constants, doses and earlier starts."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.compiler.layout import FIRST_DOSE, IS_FIRST, IS_SETTLING, NUMBER, Layout, Replacement
from nlident.conditions import Constants
from nlident.errors import DataError, counted
from nlident.evaluation.padded import Padding
from nlident.experiments import Experiment, inputs_of, regular_interval
from nlident.models.starts import Start
from nlident.parameters import Param, Parameters, ParamRows, as_rows, changed, unknown_name

Shapes = Mapping[str, tuple[int, ...]]

_NONE: Constants = {}


class Example(NamedTuple):
    """What a model remembers of its first experiment, for its `x0` and for export."""

    constants: Constants = _NONE
    before: Constants = _NONE
    inputs: tuple[float, ...] = ()

    @staticmethod
    def of(data: Experiment) -> "Example":
        return Example(data.constants, data.before, tuple(inputs_of(data)[0].tolist()))

    def as_experiment(self, inputs: int, t0: float) -> Experiment:
        u = np.array([self.inputs if len(self.inputs) == inputs else np.zeros(inputs)])
        constants, before, _ = self
        times = np.array([t0])
        return Experiment(
            samples=1, u=u, times=times, is_timed=True, constants=constants, before=before
        )


@dataclass(frozen=True)
class Slots:
    """All that a traced function can read from `p`: the parameters, and then the constants."""

    params: Parameters
    constants: Shapes
    places: dict[str, range] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        first = 0
        for name, shape in self.shapes.items():
            self.places[name] = range(first, first := first + math.prod(shape))

    @property
    def shapes(self) -> Shapes:
        return {**self.params.shapes, **self.constants}

    def choices(self, constants: Constants) -> dict[int, tuple[int, float]]:
        """For each place that they replace, the choice and the number."""
        chosen: dict[int, tuple[int, float]] = {}
        for name in (name for name in constants if name in self.places):
            value, places = constants[name], self.places[name]
            shape = self.shape_of(name, value)
            if shape not in ((), wanted := self.params.shapes.get(name, self.constants.get(name))):
                raise DataError(f"the constant {name!r} has the shape {shape}, and not {wanted}")
            if isinstance(value, str):
                options = [(other, 0.0) for other in self.places[value]]
            else:
                options = [(NUMBER, number) for number in value.ravel().tolist()]
            chosen |= zip(places, options * (1 if shape else len(places)), strict=True)
        return chosen

    def shape_of(self, name: str, value: Floats | str) -> tuple[int, ...]:
        if not isinstance(value, str):
            return value.shape
        if value not in self.params:
            raise DataError(
                f"the constant {name!r} is text, but {unknown_name(value, self.params)}"
            )
        return self.params.shapes[value]

    def values(self, constants: Constants, parameters: Floats) -> Floats:
        """As an experiment with these constants sees them; NaN for one that it lacks."""
        size = sum(map(len, self.places.values()))
        values = np.append(parameters, np.full(size - len(parameters), np.nan))
        for place, (choice, number) in self.choices(constants).items():
            values[place] = number if choice == NUMBER else parameters[choice]
        return values

    def require(self, known: Collection[int], read: Collection[int], whose: str) -> None:
        for name in self.constants:
            if any(place in read and place not in known for place in self.places[name]):
                raise DataError(
                    f"the model reads p.{name}, which is no parameter, and {whose} no such constant"
                )


def layout_of(
    slots: Slots, read: Collection[int], start: Start, states: int, experiments: list[Experiment]
) -> Layout:
    """`read` has the places that the model's functions read."""
    options: list[dict[int, tuple[int, float]]] = []
    dosed: set[int] = set()
    for index, data in enumerate(experiments):
        options.append(slots.choices(data.constants))
        whose = f"experiment {index} has" if len(experiments) > 1 else "the data have"
        slots.require(options[-1], read, whose)
        if data.before and not start.settles:
            raise DataError("before= is for a model whose x0 is a SteadyState")
        options += [slots.choices({**data.constants, **data.before})] * bool(data.before)
        if data.doses:
            if (count := data.doses.amounts.shape[1]) != states:
                have = counted(states, "state")
                raise DataError(f"a dose has {counted(count, 'amount')}, but the model has {have}")
            dosed.update(np.flatnonzero(data.doses.amounts.any(axis=0)).tolist())
    replaced = sorted({place for each in options for place in each if place in read})
    return Layout(
        tuple(place for name in slots.params.own for place in slots.places[name]),
        tuple(
            Replacement(place, tuple(sorted({each.get(place, (place,))[0] for each in options})))
            for place in replaced
        ),
        tuple(sorted(dosed)),
        start.adds_function,
        start.settles,
    )


def given_values(slots: Slots, layout: Layout, data: Experiment) -> Floats:
    """For each row, in the order of compiler/layout.py."""
    table = np.zeros((len(data), layout.first_choice + 2 * len(layout.replacements)))
    table[0, IS_FIRST], table[0, IS_SETTLING] = data.is_first_part, data.settles
    phases = [
        (slice(None), data.constants),
        (slice(data.settles), {**data.constants, **data.before}),
    ]
    for rows, constants in phases[: 1 + data.settles]:
        chosen = slots.choices(constants)
        pairs = [chosen.get(place, (place, 0.0)) for place, _ in layout.replacements]
        table[rows, layout.first_choice :] = np.ravel(pairs)
    if doses := data.doses and data.doses.between(data.t[0], data.t[-1]):
        places = data.settles + np.searchsorted(data.t[data.settles :], doses.times)
        table[places, FIRST_DOSE : layout.first_choice] = doses.amounts[:, list(layout.dosed)]
    return table


def padding_of(data: Experiment, start: Start, is_continuous: bool) -> Padding:
    settles = start.settles and data.is_first_part and not data.is_settled
    if data.t0 is None and data.doses is None and not settles:
        return Padding(np.empty(0), False)
    t = data.t
    first = t[0] if data.t0 is None else data.t0
    doses = data.doses.times[data.doses.times <= t[-1]] if data.doses else []
    times = np.setdiff1d(np.append(first, doses), t)
    if not is_continuous:
        times = _whole_steps(data, times)
    if settles and start.settling_inputs is not None:
        wanted, count = inputs_of(data).shape[1], len(start.settling_inputs)
        if count != wanted:
            raise DataError(f"the SteadyState has {counted(count, 'input')}, but u has {wanted}")
    return Padding(np.append([first] * settles, times), settles, start.settling_inputs)


def _whole_steps(data: Experiment, times: Floats) -> Floats:
    """Every step from t0 to the first sample."""
    interval, first = regular_interval(data) or 1.0, data.t[0]
    steps = (first - times) / interval
    if np.any((steps < 0.5) | (abs(steps - np.round(steps)) > 1e-6)) or steps.max(initial=0) > 1e7:
        raise DataError(
            "a discrete model needs t0 and each dose to be at a sample, or a whole number of "
            "sample intervals before the first, up to ten million"
        )
    count = round(steps.max(initial=0))
    grid = first - interval * np.arange(count, 0, -1.0)
    grid[count - np.round(steps).astype(int)] = times
    return grid


def without_overridden(params: Parameters, experiments: list[Experiment]) -> Parameters:
    """With those values fixed that constants take the place of wherever they would be used."""
    if not any(data.constants for data in experiments):
        return params

    def is_unused(name: str, data: Experiment) -> bool:
        values = (*data.constants.values(), *data.before.values())
        return name in data.constants and not any(isinstance(v, str) and v == name for v in values)

    updates: dict[str, Param] = {}
    for name in {name for data in experiments for name in data.constants} & set(params):
        unused = [is_unused(name, data) for data in experiments]
        if params[name].each and any(unused):
            updates[name] = _with_known_rows(as_rows(params[name], len(unused)), name, experiments)
        elif all(unused):
            updates[name] = changed(params[name], fixed=True)
    return params.updated(updates)


def _with_known_rows(param: ParamRows, name: str, experiments: list[Experiment]) -> ParamRows:
    value, lower, upper, fixed, log = (
        getattr(param, each).copy() for each in ("value", "lower", "upper", "fixed", "log")
    )
    for row, data in enumerate(experiments):
        if (known := data.constants.get(name)) is not None:
            fixed[row] = True
            if not isinstance(known, str) and known.shape in ((), value.shape[1:]):
                value[row], lower[row], upper[row], log[row] = known, -np.inf, np.inf, False
    return ParamRows(value, lower, upper, fixed, log=log, each=True)


def misspelt(slots: Slots, read: Collection[int], experiments: list[Experiment]) -> list[str]:
    """Constants that nothing reads, but whose names are all but those of parameters."""
    names = {name for data in experiments for name in (*data.constants, *data.before)}
    unread = (name for name in names if not set(slots.places.get(name, ())) & set(read))
    lowered = {name.lower(): name for name in slots.params}
    return [
        f"the model does not read the constant {name!r}; is {lowered[name.lower()]!r} meant?"
        for name in sorted(unread)
        if name not in slots.params and name.lower() in lowered
    ]
