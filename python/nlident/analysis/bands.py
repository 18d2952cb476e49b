"""Bands around a simulation, from the estimates' covariance carried through the model's slopes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlident._checks import thread_count
from nlident._types import Floats
from nlident.analysis.uncertainty import Spread
from nlident.data import Data, as_experiments, columns, shaped_like
from nlident.models.model import Model
from nlident.models.objective import Objective
from nlident.models.part import Backend, Part


@dataclass(frozen=True, eq=False, kw_only=True)
class Band:
    """A simulation `y` and its limits, each in the shape of the measurements."""

    y: Floats
    lower: Floats
    upper: Floats


def bands(model: Model, spread: Spread, data: Any, quantile: float, with_noise: bool) -> Any:
    experiments = as_experiments(data)
    simulated = [columns(y) for y in model.simulate(experiments)]
    blank = [each._with_y(np.zeros_like(y)) for each, y in zip(experiments, simulated, strict=True)]
    objective = Objective(
        Part(model, blank, Backend("sensitivity", thread_count(None)))
    )._with_accurate_steps()
    slopes = objective.jacobian(objective.start)
    if len(experiments) != len(model._initial.param.value):  # each starts as the first one did
        count, own = (
            len(objective._unknowns.columns.parameters),
            int(objective._unknowns.wanted[0].sum()),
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
    by_experiment = objective._setup.split(variances.reshape(-1, simulated[0].shape[1]))
    found = []
    for each, y, variance in zip(experiments, simulated, by_experiment, strict=True):
        half = quantile * np.sqrt(variance + (_noise(spread, each) ** 2 if with_noise else 0))
        y, lower, upper = (shaped_like(each, values) for values in (y, y - half, y + half))
        found.append(Band(y=y, lower=lower, upper=upper))
    return found[0] if isinstance(data, Data) else found


def _noise(spread: Spread, data: Data) -> Floats:
    if data.weights is None:
        return spread.plain_noise
    weights = columns(data.weights)
    return np.where(
        weights > 0, spread.noise / np.where(weights > 0, weights, 1), spread.plain_noise
    )
