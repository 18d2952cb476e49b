"""Each kernel in short, plain NumPy: an oracle for tests and a baseline for benchmarks.

Simulations call the model's own functions on numbers, so they share nothing with the compiler.
Derivatives take each step's Jacobian from the traced graph, evaluated by NumPy.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlident._types import Floats
from nlident.data import Data
from nlident.models import simulation
from nlident.models.model import checked_model
from nlident.models.objective import Objective
from nlident.models.part import Backend, Part
from nlident.narmax.fitted import FittedNarmax
from nlident.reference import _narmax
from nlident.reference._engine import ReferenceEngine
from nlident.reference._linear import forward_regression, mbls
from nlident.reference._searches import forage, table_descent, table_gradient

__all__ = [
    "forage",
    "forward_regression",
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
    return Objective(Part(checked_model(model), data, _BACKEND))._with_accurate_steps()


def simulate(model: Any, data: Data | Sequence[Data]) -> Any:
    """As `model.simulate`, without a warm-up."""
    if isinstance(model, FittedNarmax):
        return model._each(data, lambda each: _narmax.run(model, each, 0))
    return simulation.simulate(checked_model(model), data, 0, _BACKEND)


def predict(model: FittedNarmax, data: Data | Sequence[Data], steps: int = 1) -> Any:
    """As `model.predict`. Beyond one step, its time grows with the square of the samples."""

    def ahead(each: Data) -> Floats:
        if steps == 1:
            return _narmax.run(model, each, len(each))
        memory = model._structure.memory
        known = [min(max(t - steps + 1, memory), len(each)) for t in range(len(each))]
        return np.array([_narmax.run(model, each, count)[t] for t, count in enumerate(known)])

    return model._each(data, ahead)
