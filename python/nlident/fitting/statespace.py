"""A whole state-space fit."""

import math

import numpy as np

from nlident._faces import inner_of
from nlident.analysis.causes import has_feedback
from nlident.cluster.jobs import jobs_on
from nlident.data import as_experiments
from nlident.errors import ModelError
from nlident.fitting.black_boxes import Watch, problem_of, usable
from nlident.fitting.kinds import Kind
from nlident.fitting.options import Settings
from nlident.models.model import definition_of
from nlident.parameters import Parameters
from nlident.result.result import Concluded
from nlident.solvers.gauss_newton import MOST_FACTORED
from nlident.statespace.conclusion import conclude, finalised
from nlident.statespace.fitted import FittedStateSpace
from nlident.statespace.matrices import Matrices
from nlident.statespace.problem import Options, Problem
from nlident.statespace.search import Search, continued
from nlident.statespace.specification import Specification, StateSpace
from nlident.statespace.training import INTERRUPTED

_MOST_WEIGHTS = 10_000


def _fit(
    model: StateSpace | FittedStateSpace, data: object, method: str, settings: Settings
) -> Concluded:
    """A model that is fitted already keeps its sizes, and is the start."""
    _check_options(settings)
    start = None
    if isinstance(model, FittedStateSpace):
        equations = inner_of(model)
        experiments = usable(equations.setup(as_experiments(data, equations.matched)).experiments)
        start = _start_from(equations.params, settings.focus)
        wanted = Specification(feedthrough=not model.params["D"].fixed.any())
        predicts = "K" in start
    else:
        experiments = usable(as_experiments(data))
        wanted, predicts = inner_of(model), settings.focus == "prediction"
    feedthrough = wanted.feedthrough
    if feedthrough is None:
        feedthrough = not (predicts and has_feedback(experiments))
    options = Options(
        predicts,
        feedthrough,
        method,
        settings.criterion,
        settings.backend._replace(threads=1),
        settings.tolerance,
        settings.max_iterations,
    )
    notes = []
    watch = Watch(settings.callback, settings.progress)
    problem = problem_of(experiments, settings.validation, options, watch)
    _check_size(wanted, problem)
    # A callback is called in the user's own thread, and in the same order every time.
    threads, executor = settings.backend.threads, settings.executor
    if settings.callback:
        threads, executor = 1, None
    with watch.over(problem, experiments), jobs_on(problem, threads, executor) as jobs:
        if start is not None:
            training = continued(problem, start)
        else:
            search = Search(jobs, wanted.order, settings.search.seed)
            training = search.best_linear(is_final=not wanted.hidden)
            if wanted.hidden:
                training = search.best_network(training.order, wanted.hidden)
            notes = [] if wanted.order else [_orders_tried(search, wanted.hidden)]
        if watch.has_stopped:
            training = training._replace(ending=INTERRUPTED)
        final = finalised(problem, training, experiments)
    return conclude(problem, training, final, experiments, notes)


def _start_from(params: Parameters, focus: str | None) -> Matrices:
    matrices = {name: param.value for name, param in params.items()}
    for name, param in params.items():
        is_held = param.fixed.any() and name not in ("u_offset", "noise", "D", "Vy")
        if is_held or np.isfinite([param.lower, param.upper]).any():
            raise ModelError(
                f"a black box takes no fixed entries or bounds, but {name} has some; write the "
                "model as a DiscreteModel"
            )
    if focus == "simulation":
        matrices.pop("K", None)
    elif focus == "prediction":
        matrices.setdefault("K", np.zeros(matrices["C"].shape[::-1]))
    return matrices


def _orders_tried(search: Search, hidden: int) -> str:
    errors: dict[int, float] = {}
    for each in search.networks if hidden else search.linear.values():
        errors[each.order] = min(each.best.error, errors.get(each.order, math.inf))
    listed = ", ".join(f"{errors[order]:.3g} at order {order}" for order in sorted(errors))
    return f"The held-out RMSE, as a share of the outputs' spread, was {listed}."


def _check_size(wanted: Specification, problem: Problem) -> None:
    order, channels = wanted.order or 1, len(problem.scales.u) + len(problem.scales.y)
    unknowns = (order + channels) * (order + 2 * wanted.hidden) + order * len(problem.training)
    if (weights := unknowns - order * len(problem.training)) > _MOST_WEIGHTS:
        raise ModelError(
            f"a state-space model may have {_MOST_WEIGHTS:,} weights, and this one would have "
            f"about {weights:,}; lower the order or the number of hidden units"
        )
    if problem.options.method == "gauss-newton" and unknowns > MOST_FACTORED:
        raise ModelError(
            f"Gauss-Newton takes up to {MOST_FACTORED:,} unknowns, and this model would have "
            f'about {unknowns:,}; use method="quasi-newton"'
        )


def _check_options(settings: Settings) -> None:
    criterion = settings.criterion
    refused = {
        "priors": criterion.priors is not None,
        "weighting": criterion.weighting == "absolute",
        "noise": criterion.noise != "auto",
        "loss_scale": criterion.loss_scale is not None,
        f"loss={criterion.loss!r}": criterion.loss not in ("linear", "huber", "soft_l1", "cauchy"),
        "shooting": bool(settings.shooting),
        "max_evals": settings.max_evals is not None,
    }
    if given := [name for name, is_given in refused.items() if is_given]:
        raise ValueError(f"a StateSpace takes no {' or '.join(given)}")


KIND = Kind(
    ("auto", "gauss-newton", "quasi-newton"),
    ("simulation", "prediction"),
    _fit,
    lambda model, data: (definition_of(model), data),
)
