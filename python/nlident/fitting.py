"""The entry points `fit` and `objective`."""

from collections.abc import Callable, Sequence
from typing import Any

from nlident._checks import one_of, real_number, thread_count, whole_number
from nlident.data import Data, as_experiments
from nlident.errors import warn
from nlident.global_search import SEARCHES, SearchSettings
from nlident.models.model import checked_model
from nlident.models.objective import Objective
from nlident.monitor import Iteration
from nlident.narmax.fitted import FittedNarmax
from nlident.narmax.fitting import fit_narmax
from nlident.narmax.refinement import as_parametric
from nlident.narmax.regressor import ROUTES
from nlident.narmax.specification import Narmax
from nlident.parametric import CURVATURES, Settings, fit_parameters
from nlident.reference._engine import ReferenceEngine
from nlident.result import Result

_BACKENDS: dict[str, Any] = {
    "compiled": lambda model, setup, purpose, threads: model._engine(setup, purpose, threads),
    "reference": lambda model, setup, *_: ReferenceEngine(model, setup),
}


def objective(model: Any, data: Data | Sequence[Data], *, threads: int | None = None) -> Objective:
    """The cost of a model on data, with its derivatives, for use with other optimisers.

    An ODE's substeps are chosen at the start and then held, so that the cost is smooth. For a
    fitted NARMAX model, it is the cost that `focus="simulation"` minimises.
    """
    model, data = as_parametric(model, data)
    setup = model._setup(data)
    return Objective(setup, model._engine(setup, "gradient", threads))._with_accurate_steps()


def fit(
    model: Any,
    data: Data | Sequence[Data],
    method: str = "auto",
    *,
    focus: str | None = None,
    max_iterations: int | None = None,
    tolerance: float = 1e-8,
    seed: Any = 0,
    max_evals: int | None = None,
    starts: int | None = None,
    search: dict[str, Any] | None = None,
    threads: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    backend: str = "compiled",
) -> Result:
    """Estimate a model's free parameters and initial states by least squares.

    Parameters
    ----------
    model : StaticModel, DiscreteModel, ODEModel, ExternalModel or Narmax
    data : Data, or a list of them
    method : str
        "gauss-newton" or "quasi-newton"; "auto" is the former for up to 200 unknowns.
        "foraging" and "multistart" search between the bounds for the global optimum. "orthogonal"
        is a local search without derivatives. For a Narmax,
        "cgs" (which "auto" is), "mgscgs", "htcgs", "givcgs", "mblscgs" or "mbls".
    focus : {"prediction", "simulation"}, optional
        A Narmax is fitted to one-step errors. With "simulation" it is then refined on the errors
        of a free run, to which the options below apply.
    max_iterations : int, optional
        By default 1,000 for Gauss-Newton and 5,000 for quasi-Newton.
    tolerance : float
        The fit has converged when a full step could remove no more than this fraction of the
        residuals' norm.
    seed : int, NumPy generator or None
        For the searches.
    max_evals : int, optional
        The most simulations of all the data, counting a pass for exact derivatives as one.
    starts : int, optional
        The starts of "multistart", by default 30, or the swarms of "foraging", by default 16.
    search : dict, optional
        Options of `Foraging` or `OrthogonalSearch`.
    threads : int, optional
        By default, all that the process may use. It does not change the result.
    callback : function, optional
        Called after each trial step with an object that has `iteration`, `cost` and `params`.
        If it returns True, the fit stops.
    progress : bool, optional
        By default, a fit shows its progress after two seconds, in a terminal or notebook.
    backend : {"compiled", "reference"}
        "reference" runs the same driver on `nlident.reference`, slowly, as a check.

    Notes
    -----
    An exception that stops a fit after its first step, such as KeyboardInterrupt, carries the
    best point so far: a `Result` in its attribute `partial_result`.

    Examples
    --------
    >>> import numpy as np, nlident as nl
    >>> decay = nl.ODEModel(lambda x, u, p, t: -p.k * x, {"k": 1.0}, x0=[nl.Param(1.0)])
    >>> result = nl.fit(decay, nl.Data(y=3 * np.exp(-0.25 * np.arange(20)), dt=1))
    >>> round(result.params["k"], 6), result.model.x0.round(6)
    (0.25, array([3.]))
    """
    is_narmax = isinstance(model, Narmax | FittedNarmax)
    one_of(method, "method", ("auto", *(ROUTES if is_narmax else (*CURVATURES, *SEARCHES))))
    takers = {
        "starts": ("foraging", "multistart"),
        "search": SEARCHES,
    }
    for (name, methods), value in zip(takers.items(), (starts, search), strict=True):
        if value is not None and method not in methods:
            raise ValueError(f"{name} is an option of the methods {methods}, not of {method!r}")
    if focus is not None:
        one_of(focus, "focus", ("prediction", "simulation") if is_narmax else ("simulation",))
    settings = Settings(
        None if max_iterations is None else whole_number(max_iterations, "max_iterations", 0),
        None if max_evals is None else whole_number(max_evals, "max_evals", 1),
        real_number(tolerance, "tolerance", 0, 1),
        thread_count(threads),
        callback,
        progress,
        _BACKENDS[one_of(backend, "backend", _BACKENDS)],
        SearchSettings(
            seed,
            None if starts is None else whole_number(starts, "starts", 1, 100_000),
            search,
        ),
    )
    if is_narmax:
        result, warnings = fit_narmax(model, as_experiments(data), method, focus, settings)
    else:
        result, warnings = fit_parameters(checked_model(model), data, method, settings)
    for warning in warnings:
        warn(warning)
    return result
