"""Fits given equations: puts together the data's source, an objective and a method."""

import contextlib
import functools
from dataclasses import replace

from nlident._faces import inner_of
from nlident.analysis.profile import Refit
from nlident.cluster.split import Remote
from nlident.errors import DataError, ModelError, attach_result
from nlident.evaluation import tasks
from nlident.evaluation.definition import Definition
from nlident.evaluation.part import Part
from nlident.evaluation.step_control import Verdict
from nlident.experiments import Experiment, shaped_like
from nlident.fitting.conclusion import Account, Kept, conclude
from nlident.fitting.early_stopping import EarlyStopping, Validation
from nlident.fitting.methods import METHODS
from nlident.fitting.methods.method import Method
from nlident.fitting.options import Settings
from nlident.fitting.prediction import is_filtered
from nlident.fitting.rescue.restarts import Rescue
from nlident.fitting.run import Request, Run
from nlident.fitting.sources import sources_for
from nlident.models.circumstances import without_overridden
from nlident.models.equations import Dynamic
from nlident.models.kalman.filters import Filter, disturbed, filter_of
from nlident.models.model import Model
from nlident.objectives.criteria.likelihood import posed
from nlident.objectives.estimation import estimate
from nlident.objectives.objective import Objective
from nlident.result.result import Concluded
from nlident.solvers.problem import Outcome, OutOfEvaluationsError


def fit_parameters(
    model: Model[Definition],
    data: list[Experiment] | Remote,
    name: str,
    settings: Settings,
    validation: Validation | None = None,
    is_users: bool = False,
) -> Concluded:
    """`is_users`: whether the starts are the user's, and not those that a black box has found."""
    own = inner_of(model)
    own = filter_of(disturbed(own)) if is_filtered(own, settings) else own
    definition, criterion = posed(own, settings.criterion)
    settings = settings._replace(criterion=criterion)
    if not isinstance(data, Remote):
        definition = replace(definition, params=without_overridden(definition.params, data))
    request = Request(definition, data, settings)
    if not request.unknowns:
        raise ModelError("there is nothing to estimate: every parameter and initial state is fixed")
    method = METHODS[name].chosen_for(request)
    sources = sources_for(request, method)
    whole = Objective(sources.main, settings.criterion.priors)
    if not whole.observations:
        raise DataError("there is nothing to fit to: every value of y is missing or has weight 0")
    run = Run(method.problem(whole), settings, sources.replicas, method.has_many_starts)
    stopping = None
    if validation and not (method.has_many_starts or settings.shooting):
        stopping = run.monitor.stops_early = EarlyStopping(run.problem, validation)
    run.could_filter = is_users and isinstance(own, Dynamic) and not isinstance(own, Filter)
    rescue = Rescue(method, run)
    try:
        with contextlib.closing(run.monitor):
            solve = rescue.solve if is_users else functools.partial(method.solve, run)
            outcome, verdict = estimate(run.problem, solve, settings.criterion)
        if run.monitor.stopped and not (stopping and stopping.has_stopped):
            outcome = outcome._replace(success=False, message="stopped by the callback")
        elif stopping:
            optimum, outcome = outcome, stopping.revised(outcome)
            run.could_filter &= outcome is optimum  # elsewhere, residuals have a pattern anyway
        return _finished(model, method, run, sources.local, outcome, verdict)
    except OutOfEvaluationsError:
        if run.monitor.best is None:
            raise ValueError(f"max_evals={settings.max_evals} is too few to begin with") from None
        return _cut_short(model, method, run, f"reached max_evals={settings.max_evals:,}")
    except BaseException as error:
        if run.monitor.best is not None:
            reason = f"stopped by {type(error).__name__}"
            attach_result(error, _cut_short(model, method, run, reason)[0])
        raise


def _finished(
    model: Model[Definition],
    method: Method,
    run: Run,
    local: Part | None,
    outcome: Outcome,
    verdict: Verdict,
) -> Concluded:
    whole, theta = run.problem.uncut(outcome.theta)
    kept = Kept()
    if local:
        refit = Refit(run.problem.detached(local), method.descent.curvature, outcome.theta)
        kept = Kept(
            [each.without_further_inputs() for each in local.setup.experiments], None, refit
        )
    if whole is not run.problem:
        outcome = outcome._replace(theta=theta, cost=whole.value(theta))
        outputs = whole.setup.split(whole.map(tasks.outputs, theta)[0][:, : whole.setup.means])
        kept = kept._replace(outputs=list(map(shaped_like, whole.setup.experiments, outputs)))
    account = _account(method, run, outcome, verdict)._replace(optima=method.optima)
    return conclude(model, whole, account, kept)


def _cut_short(model: Model[Definition], method: Method, run: Run, reason: str) -> Concluded:
    assert run.monitor.best is not None
    best, cost = run.monitor.best
    whole, theta = run.problem.as_given(best)
    account = _account(method, run, Outcome(theta, cost, False, reason, 0, 0), None)
    return conclude(model, whole, account, Kept())


def _account(method: Method, run: Run, outcome: Outcome, verdict: Verdict | None) -> Account:
    return Account(
        method.name,
        run.settings.criterion,
        outcome._replace(iterations=run.monitor.iterations, diverged=run.diverged),
        verdict,
        run.monitor.history,
        method.facts,
        notes=run.notes,
        bad_start=run.bad_start,
        could_filter=run.could_filter,
    )
