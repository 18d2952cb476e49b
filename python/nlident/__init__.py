"""Fast nonlinear system identification from plain NumPy models.

The names in `__all__` and in `nlident.reference.__all__` are public. Every other module is private.
"""

from nlident import reference
from nlident.data import Data
from nlident.errors import (
    ConvergenceWarning,
    DataError,
    DivergenceWarning,
    FitWarning,
    IdentifiabilityWarning,
    IntegrationWarning,
    ModelError,
)
from nlident.fitting import fit, objective
from nlident.models.definitions import DiscreteModel, ODEModel, StaticModel
from nlident.parameters import Param
from nlident.result import Result

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Data",
    "DataError",
    "DiscreteModel",
    "DivergenceWarning",
    "FitWarning",
    "IdentifiabilityWarning",
    "IntegrationWarning",
    "ModelError",
    "ODEModel",
    "Param",
    "Result",
    "StaticModel",
    "fit",
    "objective",
    "reference",
]
