"""Refines a model's coefficients as those of any other dynamic model, through the same driver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.data import Data, columns, inputs_of
from nlident.errors import DataError, FitWarning, ModelError
from nlident.models.definitions import DiscreteModel
from nlident.models.model import Model, checked_model
from nlident.narmax.draft import Draft
from nlident.narmax.fitted import FittedNarmax, filled
from nlident.narmax.free_running import stays_bounded
from nlident.narmax.structure import Structure, predictor_inputs
from nlident.parameters import Param
from nlident.parametric import Settings, fit_parameters
from nlident.result import Result


class Refined(NamedTuple):
    coefficients: Floats
    covariance: Floats
    simulation: Result
    iterations: int
    warnings: list[FitWarning]


def as_parametric(model: Any, data: Any) -> tuple[Model, Any]:
    if isinstance(model, FittedNarmax):
        return simulation_problem(model, model._checked(data))
    return checked_model(model), data


def simulation_problem(
    model: FittedNarmax, experiments: list[Data]
) -> tuple[DiscreteModel, list[Data]]:
    """The free run of the process terms, and the experiments after the samples that start it."""
    structure = model._structure.process
    pieces, starts = _pieces(structure, experiments, lambda data, first: inputs_of(data)[first:])
    c = model._coefficients[model._structure.is_process]
    return structure.free_run.replace({"c": c}, starts), pieces


def refine(draft: Draft, settings: Settings) -> Refined:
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

    def take(result: Result, chosen: Any, values: Floats) -> None:
        coefficients[chosen] = values
        block = np.nan if result.covariance is None else result.covariance
        covariance[np.ix_(chosen, chosen)] = block

    problem = simulation_problem(draft.model(), draft.record.experiments)
    simulation, warnings = fit_parameters(*problem, "gauss-newton", settings)
    take(simulation, is_process, simulation.params["c"])
    iterations = simulation.iterations
    if not is_process.all():
        pieces, starts = _pieces(structure, draft.record.experiments, _measured_inputs)
        held = Param(np.where(is_process, coefficients, 0.0), fixed=is_process)
        predictor = structure.predictor.replace({"c": held}, starts)
        noise, more = fit_parameters(
            predictor, pieces, "gauss-newton", settings._replace(callback=None)
        )
        warnings += more
        take(noise, ~is_process, noise.params["c"][~is_process])
        iterations += noise.iterations
    return Refined(coefficients, covariance, simulation, iterations, warnings)


def _measured_inputs(data: Data, first: int) -> Floats:
    return predictor_inputs(inputs_of(data)[first:], columns(np.asarray(data.y))[first:])


def _pieces(
    structure: Structure, experiments: list[Data], inputs: Callable[[Data, int], Floats]
) -> tuple[list[Data], Floats]:
    """Each experiment from where its lags are first measured, and the state there."""
    pieces, starts = [], []
    for data in experiments:
        if data.y is None:
            raise DataError("the data have no y to fit")
        y = columns(data.y)
        first = int(np.argmax(~np.isnan(y).all(axis=1))) + structure.memory
        if first < len(data) and not np.isnan(y[first:]).all():
            rest = data[first:]
            piece = Data(rest.y, inputs(data, first), weights=rest.weights)
            piece._set(_output_names=data._output_names)
            pieces.append(piece)
            starts.append(
                structure.state_at(filled(y, structure.offsets[0][None]), inputs_of(data), first)
            )
    if not pieces:
        raise DataError(f"no experiment is longer than the model's {structure.memory} lags")
    return pieces, np.array(starts)
