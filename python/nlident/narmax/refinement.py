"""Refines a model's coefficients as those of any other dynamic model, through the same driver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlident._types import Flags, Floats
from nlident.errors import DataError, FitWarning, ModelError
from nlident.experiments import Experiment, columns, inputs_of
from nlident.models.equations import Discrete
from nlident.models.model import with_values
from nlident.narmax.draft import Draft
from nlident.narmax.equation import Equation, filled
from nlident.narmax.free_running import stays_bounded
from nlident.narmax.structure import Structure, predictor_inputs
from nlident.narmax.terms import OUTPUT
from nlident.parameters import Param
from nlident.result import Result
from nlident.result.result import Concluded

_MOST_FREE_STATES = 1_500

# Fits a model to experiments, and is told whether the user's callback should see that.
Fitter = Callable[[Discrete, list[Experiment], bool], Concluded]


class Refined(NamedTuple):
    coefficients: Floats
    covariance: Floats
    simulation: Result
    iterations: int
    warnings: list[FitWarning]


def simulation_problem(
    model: Equation, experiments: list[Experiment]
) -> tuple[Discrete, list[Experiment]]:
    """The free run of the process terms.

    The outputs that start it are measured with noise like any other, and holding them would bias
    the coefficients. So they are estimated, and compared with their measurements.
    """
    structure = model.structure.process
    pieces, starts = _pieces(structure, experiments, _delayed_piece)
    is_output = np.array([kind == OUTPUT for kind, _, _ in structure.states])
    is_free = is_output & (is_output.sum() * len(pieces) <= _MOST_FREE_STATES)
    c = model.coefficients[model.structure.is_process]
    return with_values(structure.delayed_run, {"c": c}, Param(starts, fixed=~is_free)), pieces


def refine(draft: Draft, fit: Fitter) -> Refined:
    """On the free run's error. Noise terms are then fitted again, to one-step errors."""
    structure, is_process = draft.structure, draft.structure.is_process
    if not is_process.any():
        raise ModelError('focus="simulation" has nothing to refine, as no process term was chosen')
    if not stays_bounded(draft):
        raise ModelError(
            'focus="simulation" needs a model that is stable on its training input, and this one '
            "diverges; leave out n_terms, so that a stable size is chosen"
        )
    coefficients = draft.coefficients.copy()
    covariance = np.zeros((len(coefficients), len(coefficients)))

    def take(result: Result, chosen: Flags, values: Floats) -> None:
        coefficients[chosen] = values
        block = (
            np.nan if result.covariance is None else result.covariance[: len(values), : len(values)]
        )
        covariance[np.ix_(chosen, chosen)] = block

    problem = simulation_problem(draft.model(), draft.record.experiments)
    simulation, warnings = fit(*problem, True)
    take(simulation, is_process, simulation.params["c"])
    iterations = simulation.iterations
    if any(structure.process.delays) and len(simulation.names) == is_process.sum():
        message = "with so many experiments their first outputs are held, which may bias the fit"
        warnings.append(FitWarning(message))
    if not is_process.all():
        pieces, starts = _pieces(structure, draft.record.experiments, _measured_piece)
        held = Param(np.where(is_process, coefficients, 0.0), fixed=is_process)
        predictor = with_values(structure.predictor, {"c": held}, starts)
        noise, more = fit(predictor, pieces, False)
        warnings += more
        take(noise, ~is_process, noise.params["c"][~is_process])
        iterations += noise.iterations
    return Refined(coefficients, covariance, simulation, iterations, warnings)


def _piece(source: Experiment, y: Floats | None, u: Floats, weights: Floats | None) -> Experiment:
    return Experiment(samples=len(u), y=y, u=u, weights=weights, output_names=source.output_names)


def _delayed_piece(structure: Structure, data: Experiment, first: int) -> Experiment:
    longest = max(structure.delays)

    def delayed(signal: Floats | None, fill: float) -> Floats:
        padded = np.pad(columns(np.asarray(signal)), ((0, longest), (0, 0)), constant_values=fill)
        rows = len(data) - first + longest
        return np.column_stack(
            [padded[first - d :, i][:rows] for i, d in enumerate(structure.delays)]
        )

    u = inputs_of(data)[np.minimum(np.arange(first, len(data) + longest), len(data) - 1)]
    return _piece(
        data, delayed(data.y, np.nan), u, None if data.weights is None else delayed(data.weights, 0)
    )


def _measured_piece(structure: Structure, data: Experiment, first: int) -> Experiment:
    rest = data[first:]
    return _piece(
        data, rest.y, predictor_inputs(inputs_of(rest), columns(np.asarray(rest.y))), rest.weights
    )


def _pieces(
    structure: Structure,
    experiments: list[Experiment],
    cut: Callable[[Structure, Experiment, int], Experiment],
) -> tuple[list[Experiment], Floats]:
    """Each experiment from where its lags are first measured, and the state there."""
    pieces, starts = [], []
    for data in experiments:
        if data.y is None:
            raise DataError("the data have no y to fit")
        y = columns(data.y)
        first = int(np.argmax(~np.isnan(y).all(axis=1))) + structure.memory
        if first < len(data) and not np.isnan(y[first:]).all():
            pieces.append(cut(structure, data, first))
            starts.append(
                structure.state_at(filled(y, structure.offsets[0][None]), inputs_of(data), first)
            )
    if not pieces:
        raise DataError(f"no experiment is longer than the model's {structure.memory} lags")
    return pieces, np.array(starts)
