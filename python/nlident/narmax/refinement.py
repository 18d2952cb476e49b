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
from nlident.narmax.terms import OUTPUT
from nlident.parameters import Param
from nlident.parametric import fit_parameters
from nlident.result import Result
from nlident.settings import Settings

_MOST_FREE_STATES = 1_500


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
    """The free run of the process terms.

    The outputs that start it are measured with noise like any other, and holding them would bias
    the coefficients. So they are estimated, and compared with their measurements.
    """
    structure = model._structure.process
    pieces, starts = _pieces(structure, experiments, _delayed_piece)
    is_output = np.array([kind == OUTPUT for kind, _, _ in structure.states])
    is_free = is_output & (is_output.sum() * len(pieces) <= _MOST_FREE_STATES)
    c = model._coefficients[model._structure.is_process]
    return structure.delayed_run.replace({"c": c}, Param(starts, fixed=~is_free)), pieces


def _fit_balanced(
    model: DiscreteModel, pieces: list[Data], settings: Settings
) -> tuple[Result, list[FitWarning]]:
    """Several outputs are weighted by the size of their errors, so that units do not matter."""
    if model._setup(pieces).outputs > 1:
        settings = settings._replace(criterion=settings.criterion._replace(weighting="auto"))
    return fit_parameters(model, pieces, "gauss-newton", settings)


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
        block = (
            np.nan if result.covariance is None else result.covariance[: len(values), : len(values)]
        )
        covariance[np.ix_(chosen, chosen)] = block

    problem = simulation_problem(draft.model(), draft.record.experiments)
    simulation, warnings = _fit_balanced(*problem, settings)
    take(simulation, is_process, simulation.params["c"])
    iterations = simulation.iterations
    if any(structure.process.delays) and len(simulation.names) == is_process.sum():
        message = "with so many experiments their first outputs are held, which may bias the fit"
        warnings.append(FitWarning(message))
    if not is_process.all():
        pieces, starts = _pieces(structure, draft.record.experiments, _measured_piece)
        held = Param(np.where(is_process, coefficients, 0.0), fixed=is_process)
        predictor = structure.predictor.replace({"c": held}, starts)
        noise, more = _fit_balanced(predictor, pieces, settings._replace(callback=None))
        warnings += more
        take(noise, ~is_process, noise.params["c"][~is_process])
        iterations += noise.iterations
    return Refined(coefficients, covariance, simulation, iterations, warnings)


def _piece(source: Data, y: Any, u: Any, weights: Any) -> Data:
    piece = Data(y, u, weights=weights)
    piece._set(_output_names=source._output_names)
    return piece


def _delayed_piece(structure: Structure, data: Data, first: int) -> Data:
    longest = max(structure.delays)

    def delayed(signal: Any, fill: float) -> Floats:
        padded = np.pad(columns(signal), ((0, longest), (0, 0)), constant_values=fill)
        rows = len(data) - first + longest
        return np.column_stack(
            [padded[first - d :, i][:rows] for i, d in enumerate(structure.delays)]
        )

    u = inputs_of(data)[np.minimum(np.arange(first, len(data) + longest), len(data) - 1)]
    return _piece(
        data, delayed(data.y, np.nan), u, None if data.weights is None else delayed(data.weights, 0)
    )


def _measured_piece(structure: Structure, data: Data, first: int) -> Data:
    rest = data[first:]
    return _piece(
        data, rest.y, predictor_inputs(inputs_of(rest), columns(np.asarray(rest.y))), rest.weights
    )


def _pieces(
    structure: Structure, experiments: list[Data], cut: Callable[[Structure, Data, int], Data]
) -> tuple[list[Data], Floats]:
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
