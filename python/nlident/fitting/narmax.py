"""A whole NARMAX fit."""

import functools
from dataclasses import replace

from nlident._faces import face_on, inner_of
from nlident.data import as_experiments
from nlident.evaluation.definition import Definition
from nlident.experiments import Experiment, dropped_as_missing
from nlident.fitting.kinds import Kind
from nlident.fitting.options import Settings
from nlident.fitting.parametric import fit_parameters
from nlident.models.definitions import DiscreteModel
from nlident.models.equations import Discrete
from nlident.models.model import definition_of
from nlident.narmax.conclusion import conclude
from nlident.narmax.fitted import FittedNarmax
from nlident.narmax.identification import identify
from nlident.narmax.refinement import refine, simulation_problem
from nlident.narmax.regressor import ROUTES, Options
from nlident.narmax.specification import Narmax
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
    options = Options(inner_of(model), route, settings.backend.threads)
    found, refined = identify(options, experiments, offsets), None
    if settings.focus == "simulation":
        refined = refine(found.draft, functools.partial(_fit_balanced, settings))
    return conclude(found, refined, route, experiments)


def _fit_balanced(
    settings: Settings, model: Discrete, pieces: list[Experiment], is_watched: bool
) -> Concluded:
    """Several outputs are weighted by the size of their errors, so that units do not matter."""
    if model.setup(pieces).outputs > 1:
        settings = settings._replace(criterion=replace(settings.criterion, weighting="auto"))
    settings = settings if is_watched else settings._replace(callback=None)
    return fit_parameters(face_on(DiscreteModel, model), pieces, "gauss-newton", settings)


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
    if settings.focus != "simulation" and (
        criterion.loss != "linear" or criterion.noise == "correlated"
    ):
        raise ValueError('for a Narmax, loss and noise are options of focus="simulation"')


KIND = Kind(("auto", *ROUTES), ("prediction", "simulation"), _fit, _posed)
