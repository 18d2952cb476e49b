"""Bands around a simulation, from the estimates' covariance carried through the model's slopes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nlident._checks import thread_count
from nlident._types import Floats
from nlident.analysis.uncertainty import Spread
from nlident.evaluation import tasks
from nlident.evaluation.definition import Definition
from nlident.evaluation.part import Backend, Part
from nlident.experiments import Experiment, columns, shaped_like
from nlident.objectives.objective import Objective


@dataclass(frozen=True, eq=False, kw_only=True)
class Band:
    """A simulation `y` and its limits, each in the shape of the measurements."""

    y: Floats
    lower: Floats
    upper: Floats


class Scatter(NamedTuple):
    """What a band for new measurements needs to know besides the spread."""

    likelihood: str
    level: float


def bands(
    model: Definition,
    spread: Spread,
    experiments: list[Experiment],
    quantile: float,
    noise: Scatter | None,
) -> list[Band]:
    given, experiments = experiments, list(map(model.matched, experiments))
    simulated = [columns(y) for y in model.simulate(experiments)]
    # An output that is not finite, as the logarithm of a concentration at first, has no band.
    blank = [
        each.with_y(np.where(np.isfinite(y), 0.0, np.nan))
        for each, y in zip(experiments, simulated, strict=True)
    ]
    backend = Backend("sensitivity", thread_count(None))
    objective = Objective(Part(model, blank, backend)).with_accurate_steps()
    is_finite = objective.setup.has_residual.ravel()
    slopes = np.full((len(is_finite), len(objective.start)), np.nan)
    slopes[is_finite] = objective.jacobian(objective.start)
    if len(experiments) != len(model.all_states.param.value):  # each starts as the first one did
        count, own = (
            len(objective.unknowns.columns.parameters),
            int(objective.unknowns.wanted[0].sum()),
        )
        states = slopes[:, count:].reshape(len(slopes), len(experiments), own).sum(axis=1)
        slopes = np.hstack(
            [slopes[:, :count], states, np.zeros((len(slopes), len(spread.finite) - count - own))]
        )
    with np.errstate(invalid="ignore"):
        variances = np.maximum(np.einsum("ij,ij->i", slopes @ spread.finite, slopes), 0)
        variances[
            np.any(
                abs(slopes @ spread.blind.T) > 1e-4 * (abs(slopes) @ abs(spread.blind.T)), axis=1
            )
        ] = np.inf
    by_experiment = objective.setup.split(variances.reshape(-1, simulated[0].shape[1]))
    sigmas: Sequence[Floats | None] = [None] * len(experiments)
    if noise and noise.likelihood == "normal":
        whole = Objective(Part(replace(model, likelihood="normal"), blank, backend))
        [outputs] = whole.with_accurate_steps().map(tasks.outputs, whole.start)
        sigmas = whole.setup.split(outputs[:, whole.setup.means :])
    found = []
    for data, each, y, variance, sigma in zip(
        given, experiments, simulated, by_experiment, sigmas, strict=True
    ):
        if noise is None:
            reach = np.zeros((2, *y.shape))
        elif noise.likelihood == "poisson":
            reach = abs(_count_limits(y, noise.level) - y)
        else:
            reach = np.array([quantile * _deviation(spread, each, y, sigma)] * 2)
        below, above = np.sqrt(quantile**2 * variance + reach**2)
        lower = np.maximum(y - below, 0) if noise and noise.likelihood == "poisson" else y - below
        limits = model.labels.as_given(data, np.array([y, lower, y + above]))
        y, lower, upper = (shaped_like(each, values) for values in limits)
        found.append(Band(y=y, lower=lower, upper=upper))
    return found


def _count_limits(means: Floats, level: float) -> Floats:
    from scipy.stats import poisson  # slow to import

    return np.array(poisson.interval(level, np.maximum(means, 1e-300)))


def _deviation(spread: Spread, data: Experiment, y: Floats, sigma: Floats | None) -> Floats:
    """Of a new measurement, with the data's own weights where they have any."""
    weights = np.zeros_like(y) if data.weights is None else columns(data.weights)
    divisors = np.where(weights > 0, weights, 1.0)
    if sigma is not None:
        return spread.noise * sigma / divisors
    constant = np.where(weights > 0, spread.noise / divisors, spread.plain_noise)
    return constant * spread.growth.levels(y) if spread.growth else constant
