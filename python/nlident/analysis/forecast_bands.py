"""Bands for a model with process noise, which widen with the time since a measurement."""

from dataclasses import replace

import numpy as np

from nlident._types import Floats
from nlident.analysis.bands import Band
from nlident.analysis.uncertainty import Spread
from nlident.evaluation.initial_state import InitialState
from nlident.experiments import Experiment, columns, shaped_like
from nlident.models.equations import Dynamic
from nlident.models.kalman.forecasts import forecasts
from nlident.objectives.unknowns import Unknowns
from nlident.parameters import moved

_NUDGE = 1e-3  # of a standard error


def forecast_bands(
    model: Dynamic,
    spread: Spread,
    experiments: list[Experiment],
    quantile: float,
    with_noise: bool,
    steps: int | None,
) -> list[Band]:
    beliefs = forecasts(model, experiments, steps, None)
    variances = [each.output_variances for each in beliefs]
    for other, size in _nearby(model, spread.finite):
        others = forecasts(other, experiments, steps, None)
        for variance, there, here in zip(variances, others, beliefs, strict=True):
            variance += ((there.outputs - here.outputs) / size) ** 2
    found = []
    for data, belief, variance in zip(experiments, beliefs, variances, strict=True):
        given = model.matched(data).weights
        weights = 1.0 if given is None else np.where(columns(given) > 0, columns(given), 1.0)
        half = quantile * np.sqrt(variance + with_noise * (belief.sigma / weights) ** 2)
        limits = belief.outputs + np.array([0 * half, -half, half])
        y, lower, upper = (shaped_like(data, a) for a in model.labels.as_given(data, limits))
        found.append(Band(y=y, lower=lower, upper=upper))
    return found


def _nearby(model: Dynamic, covariance: Floats) -> list[tuple[Dynamic, float]]:
    """Moved by some standard errors along each of the estimates' independent directions."""
    unknowns = Unknowns(model.params, model.all_states.param)
    theta, errors = (
        unknowns.theta_of(unknowns.values[unknowns.free]),
        np.sqrt(covariance.diagonal()),
    )
    units = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    found = []
    for way in (vectors * np.sqrt(np.maximum(values, 0))).T * units:
        # A level that has faded away has a huge error in its logarithm, and no effect.
        size = _NUDGE / max(1.0, abs(way[unknowns.logarithmic]).max(initial=0))
        sides = [np.clip(theta + side * size * way, *unknowns.bounds) for side in (1, -1)]
        there = max(sides, key=lambda at: float(np.sum(abs(at - theta) / units)))
        rows = unknowns.point(there).initial_states[: len(model.initial.param.value)]
        initial = InitialState(moved(model.initial.param, rows[:, : model.initial.size]))
        found.append((replace(model, params=unknowns.params_at(there), initial=initial), size))
    return found
