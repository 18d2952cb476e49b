"""The outcome of a fit."""

from dataclasses import dataclass, field
from typing import Any

from nlident._types import Floats
from nlident.report import Summary, render


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    cost: float
    params: dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What `fit` found. Print it for a report.

    Attributes
    ----------
    params, stderr : dict
        Estimates and standard errors by name, in each parameter's shape. The error is 0 for a
        fixed parameter and infinite for one that the data do not determine.
    names : list of str
        The unknowns: the free parameters' elements, then the free initial states.
    covariance : (unknowns, unknowns) or None
        In the order of `names`. None, with NaN in `stderr`, if it was not computed.
    cost : float
        Half the sum of squared weighted residuals.
    success : bool
        Whether a local optimum was reached. `message` says how, or why not.
    iterations : int
        Trial steps, rejected ones included.
    warnings : list of str
        The text of each warning that the fit issued.
    model
        The model with the estimates as its parameters and initial states.
    method : str
    optima : list
        The distinct optima that a global fit found, best first, each with `cost` and `params`.
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    names: list[str]
    covariance: Floats | None
    cost: float
    success: bool
    message: str
    iterations: int
    warnings: list[str]
    model: Any
    method: str
    optima: list[Optimum] = field(default_factory=list)
    _summary: Summary = field(repr=False)

    def __repr__(self) -> str:
        status = f"{'Fit' if self.success else 'NOT CONVERGED'} by {self.method}"
        return render(
            self._summary, status, self.message, self.iterations, self.cost, self.warnings
        )
