"""The entry points `fit` and `objective`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from nlident._checks import one_of, real_number, thread_count, whole_number
from nlident.analysis.uncertainty import NOISES
from nlident.data import Data, as_experiments
from nlident.errors import warn
from nlident.global_search import SEARCHES
from nlident.models.loss import LOSSES
from nlident.models.model import Model, checked_model
from nlident.models.objective import Objective
from nlident.models.part import Backend, Part, own_engine
from nlident.models.weighting import WEIGHTINGS, Criterion
from nlident.monitor import Iteration
from nlident.parametric import LOCAL_METHODS, fit_parameters
from nlident.result import Result
from nlident.settings import CompensationSettings, SearchSettings, Settings

_PARAMETRIC = ("auto", *LOCAL_METHODS, *SEARCHES)

# The methods that take each option that not all do.
_TAKERS = {
    "starts": ("foraging", "multistart"),
    "search": SEARCHES,
    "blocks": ("compensation",),
    "rule": ("compensation",),
    "shooting": ("auto", "gauss-newton"),
}


def objective(model: Any, data: Data | Sequence[Data], *, threads: int | None = None) -> Objective:
    """The cost of a model on data, with its derivatives, for use with other optimisers.

    An ODE's substeps are chosen at the start and then held, so that the cost is smooth. For a
    fitted NARMAX model, it is the cost that `focus="simulation"` minimises.
    """
    if _is_narmax(model):
        from nlident.narmax.refinement import as_parametric

        model, data = as_parametric(model, data)
    backend = Backend("gradient", thread_count(threads))
    return Objective(Part(checked_model(model), data, backend))._with_accurate_steps()


def fit(
    model: Any,
    data: Any,
    method: str = "auto",
    *,
    focus: str | None = None,
    loss: str = "linear",
    loss_scale: Any = None,
    weighting: str = "relative",
    priors: Mapping[str, Any] | None = None,
    noise: str = "auto",
    shooting: bool | int = False,
    max_iterations: int | None = None,
    tolerance: float = 1e-8,
    seed: Any = 0,
    max_evals: int | None = None,
    starts: int | None = None,
    search: dict[str, Any] | None = None,
    blocks: Sequence[Sequence[str]] | None = None,
    rule: int | None = None,
    relaxation: float | None = None,
    threads: int | None = None,
    executor: Any = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool | None = None,
    backend: str = "compiled",
) -> Result:
    """Estimate a model's free parameters and initial states by least squares.

    Parameters
    ----------
    model : StaticModel, DiscreteModel, ODEModel, ExternalModel, NativeModel or Narmax
    data : Data, or a list of them
        With a Dask client as `executor`, each may be a future or a delayed loader.
    method : str
        "gauss-newton", "quasi-newton" or "compensation"; "auto" chooses by size and form.
        "foraging" and "multistart" search between the bounds for the global optimum. "orthogonal"
        is a local search without derivatives. For a Narmax,
        "cgs" (which "auto" is), "mgscgs", "htcgs", "givcgs", "mblscgs" or "mbls".
    focus : {"prediction", "simulation"}, optional
        A Narmax is fitted to one-step errors. With "simulation" it is then refined on the errors
        of a free run, to which the options below apply.
    loss : {"linear", "huber", "soft_l1", "cauchy"}
        All but the first give less say to outliers.
    loss_scale : number, or one for each output, optional
        The weighted residual at which the loss bends. By default it follows the noise.
    weighting : {"relative", "absolute", "auto"}
        Whether the data's weights are 1 / standard deviation but for one factor, exactly, or but
        for a factor on each output, which is then estimated.
    priors : dict, optional
        A pair (mean, standard deviation) by the name of a parameter, or of one element.
    noise : {"auto", "white", "correlated"}
        Whether standard errors allow for autocorrelated residuals. "auto" does, except for a static
        model on data without times.
    shooting : bool or int
        Multiple shooting, for an unstable, chaotic or oscillating system. A number is the sample
        intervals in a segment.
    max_iterations : int, optional
        By default 1,000 for Gauss-Newton, and else 5,000.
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
    blocks : list of lists of names, optional
        For "compensation". By default they come from the model's equations.
    rule : {1, 2, 3}, optional
        One of the published coordination rules, in place of the safeguarded default.
    relaxation : float, optional
        That rule's step factor.
    threads : int, optional
        By default, all that the process may use, or with an executor 1. It changes no result.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Shares out the data, the starts of a global fit, or the runs of an ExternalModel.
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
    if is_narmax := _is_narmax(model):
        from nlident.narmax.fitting import fit_narmax
        from nlident.narmax.regressor import ROUTES
    one_of(method, "method", ("auto", *ROUTES) if is_narmax else _PARAMETRIC)
    given = {
        "starts": starts,
        "search": search,
        "blocks": blocks,
        "rule": rule,
        "shooting": shooting or None,
    }
    for name, methods in _TAKERS.items():
        if given[name] is not None and method not in methods:
            raise ValueError(f"{name} is an option of the methods {methods}, not of {method!r}")
    if focus is not None:
        one_of(focus, "focus", ("prediction", "simulation") if is_narmax else ("simulation",))
    if shooting and executor is not None:
        raise ValueError("shooting runs on threads, and takes no executor")
    if relaxation is not None and rule is None:
        raise ValueError("relaxation is the step factor of a `rule`")
    if loss_scale is not None and loss == "linear":
        raise ValueError("loss_scale needs a robust `loss`")
    threads = thread_count(1 if threads is None and executor is not None else threads)
    settings = Settings(
        _optional(whole_number, max_iterations, "max_iterations", 0),
        _optional(whole_number, max_evals, "max_evals", 1),
        real_number(tolerance, "tolerance", 0, 1),
        callback,
        progress,
        Backend("value", threads, _engine(backend)),
        executor,
        Criterion(
            one_of(loss, "loss", LOSSES),
            loss_scale,
            one_of(weighting, "weighting", WEIGHTINGS),
            None if isinstance(priors, Mapping) and not priors else priors,
            one_of(noise, "noise", NOISES),
        ),
        shooting if isinstance(shooting, bool) else whole_number(shooting, "shooting", 1),
        SearchSettings(seed, _optional(whole_number, starts, "starts", 1, 100_000), search),
        CompensationSettings(
            blocks,
            _optional(whole_number, rule, "rule", 1, 3),
            _optional(real_number, relaxation, "relaxation", 1e-300),
        ),
    )
    if is_narmax:
        result, warnings = fit_narmax(model, as_experiments(data), method, focus, settings)
    else:
        result, warnings = fit_parameters(checked_model(model), data, method, settings)
    for warning in warnings:
        warn(warning)
    return result


def _is_narmax(model: Any) -> bool:
    """Loads no NARMAX code for a model with given equations."""
    if isinstance(model, Model):
        return False
    from nlident.narmax.fitted import FittedNarmax
    from nlident.narmax.specification import Narmax

    return isinstance(model, Narmax | FittedNarmax)


def _engine(backend: str) -> Any:
    if one_of(backend, "backend", ("compiled", "reference")) == "compiled":
        return own_engine
    from nlident.reference import _BACKEND

    return _BACKEND.engine


def _optional(check: Callable[..., Any], value: Any, *rules: Any) -> Any:
    return None if value is None else check(value, *rules)
