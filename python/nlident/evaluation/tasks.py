"""The tasks by which an objective evaluates its parts."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from nlident._types import Floats
from nlident.errors import DataError
from nlident.evaluation.engine import Columns, Factor, NoiseModel
from nlident.evaluation.part import Tuned
from nlident.evaluation.setup import Point

_Derivative = TypeVar("_Derivative", tuple[float, Floats], tuple[float, Floats, Floats])


class Totals(NamedTuple):
    """For each output, over its measured values."""

    counts: Floats
    squares: Floats  # of the weighted values


def totals(on: Tuned, point: Point) -> Totals:
    setup, shown = on.setup, on.setup.outputs - on.setup.links
    for index, data in enumerate(setup.experiments, setup.origin.experiment):
        if data.y is None:
            several = len(setup.experiments) > 1 or setup.origin.is_among_several
            raise DataError(
                f"{f'experiment {index} has' if several else 'the data have'} no y to fit"
            )
    weights = setup.weights[:, :shown]
    weighted = weights * setup.measured[:, :shown]
    return Totals(
        1.0 * np.count_nonzero(weights, axis=0), np.einsum("ij,ij->j", weighted, weighted)
    )


def cost(on: Tuned, point: Point) -> float:
    return on.engine.cost(point)


def costs(on: Tuned, point: Point, others: Sequence[Point]) -> list[float]:
    return on.engine.costs([own_point(on, point, other) for other in others])


def outputs(on: Tuned, point: Point) -> Floats:
    return on.outputs(point)


def residuals(on: Tuned, point: Point) -> Floats:
    """Of the measured values."""
    total, values = on.engine.residuals(point)
    measured: Floats = values[on.setup.weights > 0]
    if not math.isfinite(total) and np.isfinite(measured).all():
        measured[:] = np.nan  # it failed where nothing was measured
    return measured


def gradient(on: Tuned, point: Point, seed: int | None) -> tuple[float, Floats]:
    """With a seed, random values of variance 1 take the residuals' place."""
    cotangent, setup = None, on.setup
    if seed is not None:  # each sample gets the same ones, however the data are divided
        stream = np.random.PCG64(seed).advance(setup.origin.row * setup.outputs)
        cotangent = np.random.Generator(stream).uniform(-(3**0.5), 3**0.5, setup.weights.shape)
    return finite_if_possible(on, lambda: on.engine.gradient(point, cotangent))


def jacobian(on: Tuned, point: Point, columns: Columns) -> tuple[float, Floats]:
    return finite_if_possible(on, lambda: on.engine.jacobian(point, columns))


def factor(on: Tuned, point: Point, columns: Columns, residuals_at: Point | None) -> Factor:
    other = (
        None if residuals_at is None else on.engine.residuals(own_point(on, point, residuals_at))[1]
    )
    return finite_if_possible(on, lambda: on.engine.factor(point, columns, other))


def coloured_factor(on: Tuned, point: Point, columns: Columns, noise: NoiseModel) -> Factor:
    return finite_if_possible(on, lambda: on.engine.coloured_factor(point, columns, noise))


def first_failure(on: Tuned, point: Point, measured_only: bool) -> str | None:
    """Says where a simulation first is not finite."""
    setup, (values, states) = on.setup, on.engine.simulate(point, states=True)
    failed_outputs = ~np.isfinite(values) & (setup.weights > 0 if measured_only else True)
    failed = np.hstack([~np.isfinite(states), failed_outputs])
    if not failed.any():
        return None
    row, column = divmod(int(np.argmax(failed)), failed.shape[1])
    size = states.shape[1]
    value = states[row, column] if column < size else values[row, column - size]
    name = f"state x[{column}]" if column < size else f"output {setup.output_name(column - size)}"
    return f"{name} is {'NaN' if math.isnan(value) else 'infinite'} at {setup.sample_name(row)}"


def finite_if_possible(on: Tuned, derivative: Callable[[], _Derivative]) -> _Derivative:
    """Of a function that returns a cost and then arrays. They are NaN if the cost is not finite."""
    total, *arrays = found = derivative()
    if not math.isfinite(total):
        return cast(_Derivative, (math.inf, *(np.full_like(array, np.nan) for array in arrays)))
    if all(np.isfinite(array).all() for array in arrays):
        return found
    return derivative() if on.engine.differentiate_carefully() else found


def own_point(on: Tuned, like: Point, other: Point) -> Point:
    """Another point of all the data, cut down to this part."""
    states = other.initial_states[on.setup.origin.experiment :][: len(like.initial_states)]
    return Point(other.parameters, states, like.substeps)
