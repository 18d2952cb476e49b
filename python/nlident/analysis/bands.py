"""Bands around a simulation, from the estimates' covariance carried through the model's slopes."""

from dataclasses import dataclass

import numpy as np

from nlident._checks import thread_count
from nlident._types import Floats
from nlident.analysis.uncertainty import Spread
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


def bands(
    model: Definition,
    spread: Spread,
    experiments: list[Experiment],
    quantile: float,
    with_noise: bool,
) -> list[Band]:
    given, experiments = experiments, list(map(model.matched, experiments))
    simulated = [columns(y) for y in model.simulate(experiments)]
    blank = [each.with_y(np.zeros_like(y)) for each, y in zip(experiments, simulated, strict=True)]
    objective = Objective(
        Part(model, blank, Backend("sensitivity", thread_count(None)))
    ).with_accurate_steps()
    slopes = objective.jacobian(objective.start)
    if len(experiments) != len(model.initial.param.value):  # each starts as the first one did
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
    found = []
    for data, each, y, variance in zip(given, experiments, simulated, by_experiment, strict=True):
        half = quantile * np.sqrt(variance + (_noise(spread, each) ** 2 if with_noise else 0))
        limits = model.labels.as_given(data, np.array([y, y - half, y + half]))
        y, lower, upper = (shaped_like(each, values) for values in limits)
        found.append(Band(y=y, lower=lower, upper=upper))
    return found


def _noise(spread: Spread, data: Experiment) -> Floats:
    if data.weights is None:
        return spread.plain_noise
    weights = columns(data.weights)
    return np.where(
        weights > 0, spread.noise / np.where(weights > 0, weights, 1), spread.plain_noise
    )
