"""Checks the arguments of `fit` and `objective`, and hands them to the model's kind."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from nlident._checks import one_of, real_number, thread_count, whole_number
from nlident.analysis.uncertainty import NOISES
from nlident.data import Data, as_experiments, doubts_about
from nlident.errors import warn
from nlident.evaluation.part import Backend, EngineMaker, own_engine
from nlident.fitting.kinds import kind_of
from nlident.fitting.methods import METHODS
from nlident.fitting.monitor import Iteration
from nlident.fitting.options import CompensationSettings, SearchSettings, Settings
from nlident.objectives.criteria import CRITERIA
from nlident.objectives.criteria.least_squares import WEIGHTINGS
from nlident.objectives.face import Objective, objective_on
from nlident.result import Result

_Checked = TypeVar("_Checked")


def objective(model: Any, data: Data | Sequence[Data], *, threads: int | None = None) -> Objective:
    """The cost of a model on data, with its derivatives, for use with other optimisers.

    An ODE's error is controlled at every point, so its cost is smooth only to about `rtol`. For a
    fitted NARMAX model, it is the cost that `focus="simulation"` minimises.
    """
    backend = Backend("gradient", thread_count(threads))
    return objective_on(*kind_of(model).posed(model, as_experiments(data)), backend)


def fit(
    model: Any,
    data: Any,
    method: str = "auto",
    *,
    focus: str | None = None,
    validation: Data | Sequence[Data] | None = None,
    loss: str = "linear",
    loss_scale: Any = None,
    weighting: str = "relative",
    priors: Mapping[str, Any] | None = None,
    noise: str = "auto",
    shooting: bool | int = False,
    rescue: bool = True,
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
    """Estimate a model's free parameters and initial states.

    It minimises a sum of squares, or maximises the likelihood if the model has a `sigma`.

    Parameters
    ----------
    model : StaticModel, DiscreteModel, ODEModel, ExternalModel, NativeModel, Narmax or
        StateSpace
    data : Data, or a list of them
        With a Dask client as `executor`, each may be a future or a delayed loader.
    method : str
        "gauss-newton", "quasi-newton" or "compensation"; "auto" chooses by cost and form.
        "foraging" and "multistart" search between the bounds for the global optimum. "orthogonal"
        is a local search without derivatives. For a Narmax,
        "cgs" (which "auto" is), "mgscgs", "htcgs", "givcgs", "mblscgs" or "mbls".
    focus : {"prediction", "simulation"}, optional
        A Narmax is fitted to one-step errors. With "simulation" it is then refined on the errors
        of a free run, to which the options below apply. A StateSpace is fitted to the errors of a
        free run, or with "prediction" to the innovations of a Kalman predictor. An ODEModel or
        DiscreteModel is fitted with "prediction" by its Kalman filter's likelihood, with a level
        estimated for any noise that it does not declare. That is the default if it has
        `process_noise`.
    validation : Data, or a list of them, optional
        Held-out data, on which the report scores a free run. A descent goes back to where that
        error was least if it has clearly risen since, and a black box chooses its size by it.
    loss : {"linear", "huber", "soft_l1", "cauchy", "poisson"}
        "huber", "soft_l1" and "cauchy" give less say to outliers. "poisson" is maximum likelihood
        for counts.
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
    rescue : bool
        Whether a local fit that has plainly gone astray tries a limited number of other starts.
    max_iterations : int, optional
        By default 1,000 for Gauss-Newton, and else 5,000.
    tolerance : float
        The fit has converged when a full step could remove no more than this fraction of the
        residuals' norm.
    seed : int, NumPy generator or None
        For the searches, and the starts of a StateSpace's network.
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
    kind = kind_of(model)
    one_of(method, "method", kind.methods)
    given = {
        "starts": starts,
        "search": search,
        "blocks": blocks,
        "rule": rule,
        "shooting": shooting or None,
    }
    for option in (name for name, value in given.items() if value is not None):
        takers = tuple(name for name, each in METHODS.items() if option in each.takes)
        if method not in takers:
            raise ValueError(f"{option} is an option of the methods {takers}, not of {method!r}")
    if rescue not in (True, False):
        raise ValueError(f"rescue must be True or False, not {rescue!r}")
    if focus is not None:
        one_of(focus, "focus", kind.focuses)
    if shooting and executor is not None:
        raise ValueError("shooting runs on threads, and takes no executor")
    if relaxation is not None and rule is None:
        raise ValueError("relaxation is the step factor of a `rule`")
    if loss_scale is not None and loss in ("linear", "poisson"):
        raise ValueError("loss_scale needs a robust `loss`")
    threads = thread_count(1 if threads is None and executor is not None else threads)
    settings = Settings(
        _optional(whole_number, max_iterations, "max_iterations", 0),
        _optional(whole_number, max_evals, "max_evals", 1),
        real_number(tolerance, "tolerance", 0, 1),
        focus,
        callback,
        progress,
        Backend("value", threads, _engine(backend)),
        executor,
        CRITERIA[one_of(loss, "loss", CRITERIA)](
            loss,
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
        validation=None if validation is None else as_experiments(validation),
        rescue=bool(rescue),
    )
    result, warnings = kind.fit(model, data, method, settings)
    for warning in warnings:
        warn(warning)
    result.warnings.extend(doubts_about(data))
    return result


def _engine(backend: str) -> EngineMaker:
    if one_of(backend, "backend", ("compiled", "reference")) == "compiled":
        return own_engine
    from nlident.reference._engine import ReferenceEngine

    return ReferenceEngine


def _optional(check: Callable[..., _Checked], value: object, *rules: object) -> _Checked | None:
    return None if value is None else check(value, *rules)
