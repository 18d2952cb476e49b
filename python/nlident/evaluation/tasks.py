"""The tasks by which an objective evaluates its parts."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from nlident._types import Flags, Floats
from nlident.errors import DataError
from nlident.evaluation.engine import Columns, Factor, NoiseModel
from nlident.evaluation.failures import why_it_stopped
from nlident.evaluation.part import Tuned
from nlident.evaluation.setup import Point, Setup

_Derivative = TypeVar("_Derivative", tuple[float, Floats], tuple[float, Floats, Floats])

Levels = Callable[[Floats], Floats]  # the relative size of the noise, from the outputs

# The integrator takes far longer for a Jacobian of this size than NumPy does to reduce it.
_MANY_COLUMNS, _MOST_KEPT = 12, 5_000_000


class Totals(NamedTuple):
    """For each output, over its measured values."""

    counts: Floats
    squares: Floats  # of the weighted values
    sums: Floats  # of the values, each times its weight's square
    weights: Floats  # squares
    constants: Floats  # as in Setup


def totals(on: Tuned, point: Point) -> Totals:
    setup, shown = on.setup, on.setup.outputs - on.setup.links
    for index, data in enumerate(setup.experiments, setup.origin.experiment):
        if data.y is None:
            several = len(setup.experiments) > 1 or setup.origin.is_among_several
            raise DataError(
                f"{f'experiment {index} has' if several else 'the data have'} no y to fit"
            )
    weights = setup.weights[:, :shown]
    if setup.likelihood == "poisson" and not setup.links:
        _require_counts(setup)
    weighted = weights * setup.measured[:, :shown]
    return Totals(
        1.0 * np.count_nonzero(weights, axis=0),
        np.einsum("ij,ij->j", weighted, weighted),
        np.einsum("ij,ij->j", weighted, weights),
        np.einsum("ij,ij->j", weights, weights),
        setup.constants[:shown],
    )


def _require_counts(setup: Setup) -> None:
    for bad, fault in (
        (setup.measured < 0, "needs counts, but {} is negative at {}"),
        ((setup.weights != 0) & (setup.weights != 1), "takes weights of 0 and 1, unlike {} at {}"),
    ):
        if bad.any():
            row, column = np.argwhere(bad)[0].tolist()
            where = setup.output_name(column), setup.sample_name(row)
            raise DataError(f'loss="poisson" {fault.format(*where)}')


def signal_squares(on: Tuned, point: Point) -> float:
    """Of the measurements, with the weights that they have at this point."""
    return float(np.sum((on.setup.weights_at(on.outputs(point)) * on.setup.measured) ** 2))


def cost(on: Tuned, point: Point) -> float:
    return on.engine.cost(point)


def costs(on: Tuned, point: Point, others: Sequence[Point]) -> list[float]:
    return on.engine.costs([own_point(on, point, other) for other in others])


def outputs(on: Tuned, point: Point) -> Floats:
    return on.outputs(point)


def residuals(on: Tuned, point: Point) -> Floats:
    """Of the measured values."""
    total, values = on.engine.residuals(point)
    measured: Floats = values[on.setup.has_residual]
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


def coloured_factor(
    on: Tuned, point: Point, columns: Columns, noise: NoiseModel, levels: Levels | None
) -> Factor:
    noise = noise._replace(levels=levels(on.outputs(point))) if levels else noise
    width, engine = len(columns.states) + len(columns.parameters), on.engine
    is_dear = on.setup.stepping.order and not point.substeps and width >= _MANY_COLUMNS
    is_kept = is_dear and on.setup.measured.size * width <= _MOST_KEPT
    method = engine.coloured_from_rows if is_kept else engine.coloured_factor
    return finite_if_possible(on, lambda: method(point, columns, noise))


def first_failure(on: Tuned, point: Point, needed: Flags | None) -> str | None:
    """Says where a state first is not finite, or an output that is needed or else measured."""
    setup, (values, states) = on.setup, on.engine.simulate(point, states=True)
    failed_outputs = ~np.isfinite(values) & (setup.has_residual if needed is None else needed)
    failed = np.hstack([~np.isfinite(states), failed_outputs])
    if not failed.any():
        return None
    row, column = divmod(int(np.argmax(failed)), failed.shape[1])
    size = states.shape[1]
    value = states[row, column] if column < size else values[row, column - size]
    name = f"state x[{column}]" if column < size else f"output {setup.output_name(column - size)}"
    found = f"{name} is {'NaN' if math.isnan(value) else 'infinite'} at {setup.sample_name(row)}"
    experiment = int(np.searchsorted(np.cumsum(setup.lengths), row, "right"))
    return found + why_it_stopped(setup, on.engine.integration(), experiment)


def first_impossible(on: Tuned, point: Point) -> str | None:
    """Says where a likelihood first rules out a measurement, although the outputs are finite."""
    setup, values = on.setup, on.outputs(point)
    if not setup.likelihood or not (bad := ~np.isfinite(setup.weights_at(values))).any():
        return None
    row, column = np.argwhere(bad)[0].tolist()
    name, where = setup.output_name(column), setup.sample_name(row)
    if setup.likelihood == "poisson":
        return (
            f"the mean of {name} is {values[row, column]:g} at {where}, where "
            f"{setup.measured[row, column]:g} were counted. It must be positive; change the "
            "starts, or add a background"
        )
    return (
        f"sigma of {name} is {values[row, setup.means + column]:g} at {where}. It must be positive "
        "wherever y is measured, as np.hypot(p.floor, p.cv * y) is"
    )


def finite_if_possible(on: Tuned, derivative: Callable[[], _Derivative]) -> _Derivative:
    """Of a function that returns a cost and then arrays. They are NaN if the cost is not finite."""
    total, *arrays = found = derivative()
    if not math.isfinite(total):
        return cast(_Derivative, (math.inf, *(np.full_like(array, np.nan) for array in arrays)))
    if all(np.count_nonzero(np.isfinite(array)) == array.size for array in arrays):
        return found
    return derivative() if on.engine.differentiate_carefully() else found


def own_point(on: Tuned, like: Point, other: Point) -> Point:
    """Another point of all the data, cut down to this part."""
    states = other.initial_states[on.setup.origin.experiment :][: len(like.initial_states)]
    return Point(other.parameters, states, like.substeps)
