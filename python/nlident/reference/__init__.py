"""Each kernel in short, plain NumPy: an oracle for tests and a baseline for benchmarks.

Simulations call the model's own functions on numbers, so they share nothing with the compiler.
Derivatives take each step's Jacobian from the traced graph, evaluated by NumPy.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlident._faces import inner_of
from nlident._types import Floats
from nlident.data import Data, as_experiments, one_or_each
from nlident.errors import DataError, ModelError
from nlident.evaluation.part import Backend
from nlident.experiments import Experiment, inputs_of
from nlident.models import simulation
from nlident.models.kalman.filters import checked_trace, disturbed
from nlident.models.kalman.levels import as_evaluated
from nlident.models.model import definition_of
from nlident.narmax.fitted import FittedNarmax
from nlident.objectives.face import Objective, objective_on
from nlident.reference import _kalman, _narmax
from nlident.reference._engine import ReferenceEngine
from nlident.reference._linear import forward_regression, mbls
from nlident.reference._searches import forage, table_descent, table_gradient

__all__ = [
    "forage",
    "forward_regression",
    "kalman_filter",
    "mbls",
    "objective",
    "predict",
    "simulate",
    "table_descent",
    "table_gradient",
]


_BACKEND = Backend("value", 1, ReferenceEngine)


def objective(model: Any, data: Data | Sequence[Data]) -> Objective:
    """As `nlident.objective`, for a model with given equations."""
    experiments = as_experiments(data)
    return objective_on(as_evaluated(definition_of(model), experiments), experiments, _BACKEND)


def kalman_filter(model: Any, data: Data | Sequence[Data]) -> Any:
    """For a model with process noise and no delays: its `log_likelihood`, its one-step
    `predictions`, and the filtered `x` and `covariance`."""
    definition = disturbed(definition_of(model))
    experiments = definition.setup(as_experiments(data)).experiments
    if any(each.y is None for each in experiments):
        raise DataError("the filter needs a measured y")
    if checked_trace(definition, inputs_of(experiments[0]).shape[1]).delays:
        raise ModelError("the reference filter takes no delays")
    starts = simulation.own_initial_states(definition, len(experiments))
    pairs = zip(experiments, starts, strict=True)
    return one_or_each(data, [_kalman.filtered(definition, *pair) for pair in pairs])


def simulate(model: Any, data: Data | Sequence[Data]) -> Any:
    """As `model.simulate`, without a warm-up."""
    experiments = as_experiments(data)
    if isinstance(model, FittedNarmax):
        equation = inner_of(model)
        runs = equation.each(experiments, lambda each: _narmax.run(equation, each, 0))
    else:
        runs = simulation.free_runs(definition_of(model), experiments, 0, _BACKEND)
    return one_or_each(data, runs)


def predict(model: FittedNarmax, data: Data | Sequence[Data], steps: int = 1) -> Any:
    """As `model.predict`. Beyond one step, its time grows with the square of the samples."""

    equation = inner_of(model)

    def ahead(each: Experiment) -> Floats:
        if steps == 1:
            return _narmax.run(equation, each, len(each))
        memory = equation.memory
        known = [min(max(t - steps + 1, memory), len(each)) for t in range(len(each))]
        return np.array([_narmax.run(equation, each, count)[t] for t, count in enumerate(known)])

    return one_or_each(data, equation.each(as_experiments(data), ahead))
