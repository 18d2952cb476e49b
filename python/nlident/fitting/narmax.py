"""A whole NARMAX fit."""

import functools
from dataclasses import replace
from typing import Any

from nlident._faces import face_on, inner_of
from nlident.analysis.free_runs import FreeRuns, usual_warmup, validation_runs
from nlident.data import as_experiments
from nlident.errors import FitWarning
from nlident.evaluation.definition import Definition
from nlident.experiments import Experiment, dropped_as_missing
from nlident.fitting.early_stopping import Validation, matched_validation
from nlident.fitting.kinds import Kind
from nlident.fitting.options import Settings
from nlident.fitting.parametric import fit_parameters
from nlident.models.definitions import DiscreteModel
from nlident.models.equations import Discrete
from nlident.models.model import definition_of
from nlident.narmax.conclusion import conclude
from nlident.narmax.draft import Draft
from nlident.narmax.equation import Equation
from nlident.narmax.fitted import FittedNarmax
from nlident.narmax.identification import identify
from nlident.narmax.refinement import refine, simulation_problem
from nlident.narmax.regressor import ROUTES, Options
from nlident.narmax.specification import Narmax, Specification
from nlident.result.result import Concluded


def _fit(model: Narmax | FittedNarmax, data: object, method: str, settings: Settings) -> Concluded:
    """A model that is fitted already keeps its terms and offsets."""
    offsets, experiments = None, list(map(dropped_as_missing, as_experiments(data)))
    _check_options(settings)
    if isinstance(model, FittedNarmax):
        experiments = inner_of(model).checked(experiments)
        structure = inner_of(model).structure
        offsets = structure.offsets
        model = Narmax(terms=model.terms, functions=structure.vocabulary.functions)
    route = "cgs" if method == "auto" else method
    runs = _validation_runs(inner_of(model), experiments, settings.validation)
    must_run = settings.focus == "simulation"
    options = Options(inner_of(model), route, settings.backend.threads, must_run, runs)
    found, refined = identify(options, experiments, offsets), None
    if must_run:
        model_with = functools.partial(_with_process, found.draft)
        validation = Validation(runs, model_with) if runs else None
        refined = refine(found.draft, functools.partial(_fit_balanced, settings, validation))
        if refined is None:
            undone = "the refinement on free-run errors made a real free run worse, and was undone"
            found.warnings.append(FitWarning(undone))
    return conclude(found, refined, options, experiments)


def _validation_runs(
    specification: Specification, training: list[Experiment], held_out: list[Experiment] | None
) -> FreeRuns | None:
    if held_out is None:
        return None
    warmup = max(usual_warmup(held_out), specification.longest_lag)
    return validation_runs(matched_validation(training, held_out), warmup, training)


def _with_process(draft: Draft, params: dict[str, Any]) -> Equation:
    coefficients = draft.coefficients.copy()
    coefficients[draft.structure.is_process] = params["c"]
    return draft.model(coefficients)


def _fit_balanced(
    settings: Settings,
    validation: Validation | None,
    model: Discrete,
    pieces: list[Experiment],
    is_watched: bool,
) -> Concluded:
    """Several outputs are weighted by the size of their errors, so that units do not matter."""
    if model.setup(pieces).outputs > 1:
        settings = settings._replace(criterion=replace(settings.criterion, weighting="auto"))
    if not is_watched:
        settings, validation = settings._replace(callback=None), None
    return fit_parameters(
        face_on(DiscreteModel, model), pieces, "gauss-newton", settings, validation
    )


def _posed(model: object, experiments: list[Experiment]) -> tuple[Definition, list[Experiment]]:
    if not isinstance(model, FittedNarmax):
        return definition_of(model), experiments
    return simulation_problem(inner_of(model), inner_of(model).checked(experiments))


def _check_options(settings: Settings) -> None:
    criterion = settings.criterion
    if (
        criterion.priors
        or criterion.weighting != "relative"
        or settings.shooting
        or settings.executor
    ):
        raise ValueError("a Narmax takes no priors, weighting, shooting or executor")
    if criterion.loss == "poisson":
        raise ValueError('a Narmax takes no loss="poisson"')
    if settings.focus != "simulation" and (
        criterion.loss != "linear" or criterion.noise == "correlated"
    ):
        raise ValueError('for a Narmax, loss and noise are options of focus="simulation"')


KIND = Kind(("auto", *ROUTES), ("prediction", "simulation"), _fit, _posed)
