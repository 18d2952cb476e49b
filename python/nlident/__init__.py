"""Fast nonlinear system identification from plain NumPy models.

The names in `__all__` and in `nlident.reference.__all__` are public. Every other module is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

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
from nlident.minimizing import foraging, minimize, orthogonal
from nlident.models.definitions import DiscreteModel, ODEModel, StaticModel
from nlident.models.events import Event
from nlident.models.external import ExternalModel
from nlident.models.native import NativeModel
from nlident.models.starts import SteadyState
from nlident.parameters import Param
from nlident.result import Result
from nlident.solvers.linear import lstsq
from nlident.solvers.searches import (
    Foraging,
    OrthogonalSearch,
    orthogonal_gradient,
    orthogonal_table,
)

if TYPE_CHECKING:
    from nlident import reference
    from nlident.formats.fmu_model import FMUModel
    from nlident.formats.petab.entry import from_petab
    from nlident.identifying import identify
    from nlident.locations import get_cmake_dir, get_include
    from nlident.narmax.specification import Narmax
    from nlident.statespace.specification import StateSpace
    from nlident.storage.files import load, save
    from nlident.validation import correlation_tests

# What a fit of given equations does not need is loaded when it is first used.
_DEFERRED = {
    "FMUModel": "formats.fmu_model",
    "Narmax": "narmax.specification",
    "StateSpace": "statespace.specification",
    "correlation_tests": "validation",
    "from_petab": "formats.petab.entry",
    "get_cmake_dir": "locations",
    "get_include": "locations",
    "identify": "identifying",
    "load": "storage.files",
    "save": "storage.files",
}

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Data",
    "DataError",
    "DiscreteModel",
    "DivergenceWarning",
    "Event",
    "ExternalModel",
    "FMUModel",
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
    "StateSpace",
    "StaticModel",
    "SteadyState",
    "correlation_tests",
    "fit",
    "foraging",
    "from_petab",
    "get_cmake_dir",
    "get_include",
    "identify",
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


if not TYPE_CHECKING:  # which would take any misspelt name for one of these

    def __getattr__(name: str) -> Any:
        if name == "reference":
            return importlib.import_module("nlident.reference")
        if name not in _DEFERRED:
            raise AttributeError(f"module 'nlident' has no attribute {name!r}")
        return getattr(importlib.import_module(f"nlident.{_DEFERRED[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
