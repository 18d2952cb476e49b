"""Each kernel in short, plain NumPy: an oracle for tests and a baseline for benchmarks.

Simulations call the model's own functions on numbers, so they share nothing with the compiler.
Derivatives take each step's Jacobian from the traced graph, evaluated by NumPy.
"""

from collections.abc import Sequence
from typing import Any

from nlident.data import Data
from nlident.models import step_control
from nlident.models.model import Model, checked_model
from nlident.models.objective import Objective
from nlident.models.setup import Point
from nlident.models.simulation import own_initial_states, shaped_as_measured
from nlident.reference._engine import ReferenceEngine

__all__ = ["objective", "simulate"]


def objective(model: Model, data: Data | Sequence[Data]) -> Objective:
    """As `nlident.objective`."""
    setup = checked_model(model)._setup(data)
    return Objective(setup, ReferenceEngine(model, setup))._with_accurate_steps()


def simulate(model: Model, data: Data | Sequence[Data]) -> Any:
    """As `model.simulate`, from the model's own initial state."""
    setup = checked_model(model)._setup(data)
    point = Point(setup.params._flat.values, own_initial_states(setup), setup.stepping.substeps)
    verdict = step_control.for_simulation(setup, ReferenceEngine(model, setup), point)
    outputs = shaped_as_measured(setup, verdict.outputs)
    return outputs[0] if isinstance(data, Data) else outputs
