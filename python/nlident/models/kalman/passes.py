"""One pass of a filter over the data, and the model's linearisation along it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.compiler.interpreter import evaluate
from nlident.compiler.kalman import with_slopes
from nlident.compiler.system import Expressions
from nlident.errors import DataError, DivergenceWarning, warn
from nlident.evaluation import step_control
from nlident.evaluation.part import Backend, Part, Tuned, Tuning
from nlident.evaluation.setup import Point
from nlident.experiments import Experiment, inputs_of
from nlident.models.kalman.filters import Filter

MAX_ENTRIES = 100_000_000  # of all the filter's states


class Belief(NamedTuple):
    """At each sample, before its measurements. The first axis is that of the samples."""

    x: Floats
    covariance: Floats
    outputs: Floats
    slopes: Floats  # of the outputs by x
    sigma: Floats

    @property
    def output_variances(self) -> Floats:
        """Without the sensors' noise."""
        spread = np.einsum("kij,kjl,kil->ki", self.slopes, self.covariance, self.slopes)
        return np.maximum(spread, 0)


def filter_states(
    model: Filter, experiments: list[Experiment], starts: Floats, backend: Backend
) -> list[Floats]:
    """For each experiment, with a row for each sample."""
    part, point = Part(model, experiments, backend), Point(model.params.flat.values, starts)
    if (entries := sum(map(len, experiments)) * model.initial.size) > MAX_ENTRIES:
        raise DataError(
            f"the filter's states would have {entries:,} entries; pass the data in parts"
        )
    verdict = step_control.for_simulation(part, Tuning.first(model.stepping), point)
    if verdict.warning:
        warn(verdict.warning)
    [states] = part.map(_states, verdict.tuning, point)
    if not np.isfinite(states).all():
        row = int(np.argmax(~np.isfinite(states).all(axis=1)))
        warn(DivergenceWarning(f"the filter is not finite from {part.setup.sample_name(row)}"))
    return part.setup.split(states)


def _states(on: Tuned, point: Point) -> Floats:
    return on.engine.simulate(point, states=True)[1]


def belief_from(model: Filter, data: Experiment, states: Floats) -> Belief:
    """`data` have been matched."""
    size, u = model.plain.initial.size, inputs_of(data)
    trace = model.plain.trace(u.shape[1] - data.fed_back)
    assert trace.sigma
    assert trace.process_noise
    parameters = model.values_in(data, states[0, model.initial.size :])
    states = _as_samples_find(
        states, size, data, trace.start if model.start.adds_function else None, parameters
    )
    leaves = {"x": states.T, "u": u.T, "p": parameters, "t": [data.t]}

    def values(function: Expressions) -> Floats:
        with np.errstate(all="ignore"):
            found: Sequence[Any] = evaluate(*function, leaves)
        return np.column_stack([np.broadcast_to(each, len(states)) for each in found])

    rows, columns = np.triu_indices(size)
    covariance = np.empty((len(states), size, size))
    covariance[:, rows, columns] = covariance[:, columns, rows] = states[:, size : size + len(rows)]
    own = list(model.form.estimated)
    covariance[:, own, own] += values(trace.process_noise)[:, own] ** 2 * u[:, -1:]
    outputs, slopes = np.split(values(with_slopes(trace.output, size)), [len(trace.output[1])], 1)
    slopes = slopes.reshape(len(states), -1, size)
    return Belief(states[:, :size], covariance, outputs, slopes, values(trace.sigma))


def _as_samples_find(
    states: Floats, size: int, data: Experiment, start: Expressions | None, parameters: Floats
) -> Floats:
    """With the doses at their times, and an initial state that is a function."""
    states = states.copy() if start or data.doses else states
    if start and (data.t0 is None or data.t0 == data.t[0]):
        states[0, :size] += evaluate(*start, {"p": parameters})
    if doses := data.doses and data.doses.between(data.t[0], data.t[-1]):
        states[np.searchsorted(data.t, doses.times), :size] += doses.amounts
    return states
