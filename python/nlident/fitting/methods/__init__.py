"""The ways of fitting given equations, by the name that `fit` takes as `method`."""

from nlident.fitting.methods.automatic import Automatic
from nlident.fitting.methods.compensation import CompensationMethod
from nlident.fitting.methods.local import GaussNewtonMethod, QuasiNewtonMethod
from nlident.fitting.methods.method import Method
from nlident.fitting.methods.searches import ForagingMethod, Multistart, OrthogonalMethod

METHODS: dict[str, type[Method]] = {
    "auto": Automatic,
    "gauss-newton": GaussNewtonMethod,
    "quasi-newton": QuasiNewtonMethod,
    "compensation": CompensationMethod,
    "orthogonal": OrthogonalMethod,
    "foraging": ForagingMethod,
    "multistart": Multistart,
}
