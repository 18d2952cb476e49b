"""Refines a model's coefficients as those of any other dynamic model, through the same driver."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlident._faces import inner_of
from nlident._types import Flags, Floats
from nlident.errors import DataError, FitWarning, ModelError
from nlident.experiments import Experiment, columns, inputs_of
from nlident.models.equations import Discrete
from nlident.models.model import with_values
from nlident.narmax.draft import Draft
from nlident.narmax.equation import Equation, filled
from nlident.narmax.free_running import own_runs, stays_bounded
from nlident.narmax.structure import Structure, predictor_inputs
from nlident.narmax.terms import OUTPUT
from nlident.parameters import Param
from nlident.result import Result
from nlident.result.result import Concluded

_MOST_FREE_STATES = 1_500
_NO_WORSE, _BORNE_OUT = 1.02, 1.25  # factors on an error
_ROUNDING = 1e-9

# Fits a model to experiments, and is told whether the user's callback and validation apply.
Fitter = Callable[[Discrete, list[Experiment], bool], Concluded]


class Refined(NamedTuple):
    coefficients: Floats
    covariance: Floats
    simulation: Result
    iterations: int
    warnings: list[FitWarning]


def simulation_problem(
    model: Equation, experiments: list[Experiment], frees_starts: bool = True
) -> tuple[Discrete, list[Experiment]]:
    """The free run of the process terms.

    The outputs that start it are measured with noise like any other, and holding them would bias
    the coefficients. So they are estimated, and compared with their measurements.
    """
    structure = model.structure.process
    pieces, starts = _pieces(structure, experiments, _delayed_piece)
    is_output = np.array([kind == OUTPUT for kind, _, _ in structure.states])
    is_free = is_output & (frees_starts and is_output.sum() * len(pieces) <= _MOST_FREE_STATES)
    c = model.coefficients[model.structure.is_process]
    return with_values(structure.delayed_run, {"c": c}, Param(starts, fixed=~is_free)), pieces


def refine(draft: Draft, fit: Fitter) -> Refined | None:
    """On the free run's error. Noise terms are then fitted again, to one-step errors.

    None if the model would then run worse than the draft.
    """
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

    attempt = _sound_attempt(draft, fit)
    if attempt is None:
        return None
    simulation, warnings, frees_starts = attempt.result, attempt.warnings, attempt.frees_starts
    take(simulation, is_process, simulation.params["c"])
    iterations = simulation.iterations
    if frees_starts and any(structure.process.delays) and len(simulation.names) == is_process.sum():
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


class _Attempt(NamedTuple):
    result: Result
    warnings: list[FitWarning]
    frees_starts: bool
    error: float  # of a real free run


def _sound_attempt(draft: Draft, fit: Fitter) -> _Attempt | None:
    """Estimated first outputs can cancel an unstable mode, which measured ones then set off. So if
    a real run does not bear the fit out, it is tried with the measured ones."""
    runs = own_runs(draft)

    def error_of(coefficients: Floats) -> float:
        return _typical(runs.rmse(runs.run(draft.model(coefficients), draft.threads)), runs.units)

    def attempt(frees_starts: bool) -> _Attempt:
        problem = simulation_problem(draft.model(), draft.record.experiments, frees_starts)
        result, warnings = fit(*problem, frees_starts)
        coefficients = draft.coefficients.copy()
        coefficients[draft.structure.is_process] = result.params["c"]
        return _Attempt(result, warnings, frees_starts, error_of(coefficients))

    allowed, free = _NO_WORSE * error_of(draft.coefficients), attempt(True)
    claimed = np.array([each.rmse for each in inner_of(free.result).summary.outputs])
    if len(claimed) != len(runs.units):  # it was cut short
        return free if free.error <= allowed else None
    if free.error <= min(allowed, _BORNE_OUT * _typical(claimed, runs.units)):
        return free
    held = attempt(False)
    if free.error <= min(allowed, _BORNE_OUT * held.error):
        return free
    return held if held.error <= allowed else None


def _typical(errors: Floats, units: Floats) -> float:
    """The geometric mean, which is what a fit with estimated weights minimises."""
    return float(np.exp(np.log(errors / units + _ROUNDING).mean()))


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
