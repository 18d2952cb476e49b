"""Gives a model the noise that it does not declare: a level to estimate for each state and output.

Their starts come from the data, so that no result depends on units.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from nlident._types import Floats
from nlident.compiler.graph import Expressions, Graph
from nlident.compiler.system import Trace
from nlident.errors import DataError
from nlident.evaluation.definition import Definition
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.part import Backend, Part
from nlident.experiments import Experiment, columns, inputs_of, intervals_of, weights_of
from nlident.models.equations import Dynamic
from nlident.models.kalman.filters import filter_of
from nlident.objectives.objective import Objective
from nlident.parameters import Param, Parameters, held_as_in

_RANGE = 1e6  # by which a level may differ from its start, either way
_EXTRA_SAMPLES = 3  # beyond one for each state, in which a disturbance should show


def with_noise_levels(model: Dynamic, experiments: list[Experiment]) -> Dynamic:
    if model.is_disturbed and model.has_sigma:
        return model
    experiments = model.setup(experiments).experiments
    if missing_y := [index for index, data in enumerate(experiments) if data.y is None]:
        raise DataError(f"experiment {missing_y[0]} has no y to fit")
    inputs, changes = inputs_of(experiments[0]).shape[1], _changes(experiments)
    trace, params, graph = model.trace(inputs), dict(model.params), Graph()

    def added(name: str, starts: Floats) -> Expressions:
        while name in params:
            name += "_"
        first = Parameters(params).size
        params[name] = Param(starts, starts / _RANGE, starts * _RANGE, log=True)
        return graph, [graph.leaf("p", first + i) for i in range(len(starts))]

    noise = trace.process_noise or added(
        "process_noise", _disturbances(model, experiments[0], changes[0])
    )
    sigma = trace.sigma or added("sigma", changes[1] / 3)
    if model.constants:
        trace = _with_later_constants(trace, model, Parameters(params).size - model.params.size)
    trace = trace._replace(process_noise=trace.process_noise or noise, sigma=trace.sigma or sigma)
    cleared: dict[str, Any] = dict.fromkeys(model.user_functions)
    levels = tuple(name for name in params if name not in model.params)
    changed = replace(model, traces={inputs: trace}, programs={}, **cleared)
    return replace(changed, params=Parameters(params), levels=levels)


def _with_later_constants(trace: Trace, model: Dynamic, shift: int) -> Trace:
    """They follow the parameters, of which there are now more."""
    places = [place for name in model.constants for place in model.slots.places[name]]

    def moved(function: Expressions) -> Expressions:
        graph = Graph()
        leaves = {("p", place): graph.leaf("p", place + shift) for place in places}
        return graph, graph.insert(*function, leaves)

    return trace.mapped(moved)


def as_evaluated(model: Definition, experiments: list[Experiment]) -> Definition:
    """What an objective evaluates: the model's filter, if it has process noise."""
    if isinstance(model, Dynamic) and model.is_disturbed:
        return filter_of(with_noise_levels(model, experiments))
    return model


def _changes(experiments: list[Experiment]) -> Floats:
    """Each output's RMS change from one measurement to the next, without and with its weights."""
    steps: dict[int, list[Floats]] = {}
    for data in experiments:
        weights = weights_of(data)
        assert data.y is not None
        assert weights is not None
        for index, (y, w) in enumerate(zip(columns(data.y).T, columns(weights).T, strict=True)):
            change = np.diff(y[w > 0])
            steps.setdefault(index, []).append(np.array([change, change * w[w > 0][1:]]))
    joined = [np.hstack(each) for each in steps.values()]
    sizes = np.transpose([np.sqrt((a**2).sum(axis=1) / max(a.shape[1], 1)) for a in joined])
    return np.where(sizes > 0, sizes, 1.0)


def _disturbances(model: Dynamic, data: Experiment, changes: Floats) -> Floats:
    """Such that a step's disturbance soon moves some output by about its usual change."""
    size, x0 = model.initial.size, model.initial.param.value[:1]
    held = held_as_in(model.params, 0, 1)
    head = data[: size + _EXTRA_SAMPLES]
    free = replace(model, params=held, initial=InitialState(Param(x0)))
    blank = head.with_y(np.zeros((len(head), len(changes))))
    objective = Objective(Part(free, [blank], Backend("sensitivity", 1)))
    slopes = objective.jacobian(objective.start).reshape(len(head), len(changes), size)
    effects = np.nan_to_num(abs(slopes) / changes[:, None], posinf=0).max(axis=(0, 1))
    unseen = 0.01 * np.where(x0[0], abs(x0[0]), 1.0)
    sizes = np.where(effects > 0, 0.3 / np.where(effects > 0, effects, 1.0), unseen)
    intervals = intervals_of(data)
    if model.stepping.order and intervals.any():
        return sizes / np.sqrt(np.median(intervals[intervals > 0]))
    return sizes
