"""A model's Kalman filter, as a model of its own that reads the measurements as inputs."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from nlident._types import Floats
from nlident.compiler import kalman
from nlident.compiler.graph import leaves_of
from nlident.compiler.system import Trace
from nlident.errors import DataError, ModelError
from nlident.evaluation.definition import Definition
from nlident.evaluation.initial_state import InitialState
from nlident.experiments import Experiment, columns, inputs_of, intervals_of, weights_of
from nlident.labels import Labels
from nlident.models.continuous import Continuous
from nlident.models.equations import Discrete, Dynamic
from nlident.parameters import Param, side_by_side

MAX_STATES = 24


@dataclass(frozen=True, eq=False, kw_only=True)
class Filter(Dynamic):
    plain: Dynamic
    form: kalman.Form

    @property
    def has_sigma(self) -> bool:
        return True

    @property
    def _dosed_states(self) -> int:
        return self.plain.initial.size

    def matched(self, data: Experiment) -> Experiment:
        if not data.fed_back:
            _require_doses_at_samples(data)
            data = self.plain.matched(data)
            outputs = len(self.plain.trace(inputs_of(data).shape[1]).output[1])
            data = data.with_further_inputs(self._measurements(data, outputs))
        if (count := inputs_of(data).shape[1]) not in self.traces:
            inputs = count - data.fed_back
            self.traces[count] = kalman.filtered(
                checked_trace(self.plain, inputs), inputs, self.form
            )
        return data

    def _measurements(self, data: Experiment, outputs: int) -> Floats:
        table, weights = np.zeros((len(data), 2 * outputs + 1)), weights_of(data)
        if weights is not None and data.y is not None and columns(weights).shape[1] == outputs:
            table[:, :outputs] = columns(np.where(weights > 0, data.y, 0.0))
            table[:, outputs:-1] = columns(weights)
        table[0, -1] = first_span(data) if self.form.is_continuous else 1.0
        return table


@dataclass(frozen=True, eq=False, kw_only=True)
class _DiscreteFilter(Filter, Discrete):
    pass


@dataclass(frozen=True, eq=False, kw_only=True)
class _ContinuousFilter(Filter, Continuous):
    pass


def _require_doses_at_samples(data: Experiment) -> None:
    if data.doses and len(between := np.setdiff1d(data.doses.times, data.t)):
        between = between[(data.t[0] < between) & (between < data.t[-1])]
        if len(between):
            raise DataError(
                f"a Kalman filter needs a sample at each dose; add one with NaN at t={between[0]:g}"
            )


def first_span(data: Experiment) -> float:
    intervals = intervals_of(data) if data.is_timed else np.zeros(1)
    return float(intervals[np.argmax(intervals > 0)])


def disturbed(model: Definition) -> Dynamic:
    if not (isinstance(model, Dynamic) and model.is_disturbed and model.has_sigma):
        raise ModelError(
            "this needs a model with both process_noise and sigma. Give it those, or use the "
            'model from fit(..., focus="prediction")'
        )
    return model


def checked_trace(model: Dynamic, inputs: int) -> Trace:
    trace = model.trace(inputs)
    assert trace.sigma
    if trace.events:
        raise ModelError("a Kalman filter takes no events; write them with np.where, or as inputs")
    if trace.delays and any(kind == "u" for kind, _ in leaves_of([trace.output, trace.sigma])):
        raise ModelError("with delays, a Kalman filter needs an output that does not read u")
    return trace


def estimated_states(model: Dynamic) -> list[int]:
    """Those without x0_sigma. Were they certain, the first measurement could be met exactly, and
    the likelihood would grow without bound as its sigma fell."""
    given = model.initial.param
    is_free = (~given.fixed & (given.lower < given.upper)).any(axis=0)
    return np.flatnonzero(is_free & (np.array(model.x0_sigma or 0.0) == 0)).tolist()


def filter_of(model: Dynamic, with_transition: bool = False) -> Filter:
    size, initial = model.initial.size, model.initial.param
    form = kalman.Form(isinstance(model, Continuous), estimated_states(model), with_transition)
    rest = upper_triangle(np.diag(np.broadcast_to(model.x0_sigma or 0.0, size) ** 2))
    rest = np.append(rest, np.eye(size).ravel() if with_transition else [])
    whole = side_by_side([initial, Param(rest[None], fixed=True)], len(initial.value))
    return as_filter(model, form, InitialState(whole), likelihood="normal")


def as_filter(model: Dynamic, form: kalman.Form, initial: InitialState, **changes: Any) -> Filter:
    if model.initial.size > MAX_STATES:
        raise ModelError(
            f"a Kalman filter takes up to {MAX_STATES} states, not {model.initial.size}"
        )
    if model.start.settles:
        raise ModelError("a Kalman filter cannot begin at a SteadyState; give x0 and x0_sigma")
    shared = fields(Continuous if form.is_continuous else Discrete)
    kept = {field.name: getattr(model, field.name) for field in shared}
    own: dict[str, Any] = {"traces": {}, "by_name": {}, "programs": {}, "labels": Labels()}
    own |= dict.fromkeys(model.user_functions) | {"inputs": None, "initial": initial}
    own["stepping"] = model.stepping._replace(interval=0.0, tolerance=0.0, atol=())
    kind = _ContinuousFilter if form.is_continuous else _DiscreteFilter
    return kind(**kept | own | changes, plain=model, form=form)


def upper_triangle(matrix: Floats) -> Floats:
    return matrix[np.triu_indices(len(matrix))]
