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
from nlident.locations import get_cmake_dir, get_include
from nlident.minimizing import foraging, minimize, orthogonal
from nlident.models.definitions import DiscreteModel, ODEModel, StaticModel
from nlident.models.external import ExternalModel
from nlident.models.native import NativeModel
from nlident.narmax.specification import Narmax
from nlident.parameters import Param
from nlident.result import Result
from nlident.solvers.linear import lstsq
from nlident.solvers.searches import (
    Foraging,
    OrthogonalSearch,
    orthogonal_gradient,
    orthogonal_table,
)
from nlident.storage.files import load, save
from nlident.validation import correlation_tests

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Data",
    "DataError",
    "DiscreteModel",
    "DivergenceWarning",
    "ExternalModel",
    "FitWarning",
    "Foraging",
    "IdentifiabilityWarning",
    "IntegrationWarning",
    "ModelError",
    "Narmax",
    "NativeModel",
    "ODEModel",
    "OrthogonalSearch",
    "Param",
    "Result",
    "StaticModel",
    "correlation_tests",
    "fit",
    "foraging",
    "get_cmake_dir",
    "get_include",
    "load",
    "lstsq",
    "minimize",
    "objective",
    "orthogonal",
    "orthogonal_gradient",
    "orthogonal_table",
    "reference",
    "save",
]
