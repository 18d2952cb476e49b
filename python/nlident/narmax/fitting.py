"""A whole NARMAX fit."""

from typing import Any

from nlident.data import Data, dropped_as_missing
from nlident.errors import FitWarning
from nlident.narmax.conclusion import conclude
from nlident.narmax.fitted import FittedNarmax
from nlident.narmax.identification import identify
from nlident.narmax.refinement import refine
from nlident.narmax.regressor import Options
from nlident.narmax.specification import Narmax
from nlident.result import Result
from nlident.settings import Settings


def fit_narmax(
    model: Any, experiments: list[Data], method: str, focus: str | None, settings: Settings
) -> tuple[Result, list[FitWarning]]:
    """A model that is fitted already keeps its terms and offsets."""
    _check_options(focus, settings)
    offsets, experiments = None, list(map(dropped_as_missing, experiments))
    if isinstance(model, FittedNarmax):
        model._checked(experiments)
        offsets = model._structure.offsets
        model = Narmax(terms=model.terms, functions=model._structure.vocabulary.functions)
    route = "cgs" if method == "auto" else method
    found = identify(Options(model, route, settings.backend.threads), experiments, offsets)
    refined = refine(found.draft, settings) if focus == "simulation" else None
    return conclude(found, refined, route, experiments)


def _check_options(focus: str | None, settings: Settings) -> None:
    criterion = settings.criterion
    if (
        criterion.priors
        or criterion.weighting != "relative"
        or settings.shooting
        or settings.executor
    ):
        raise ValueError("a Narmax takes no priors, weighting, shooting or executor")
    if focus != "simulation" and (criterion.loss != "linear" or criterion.noise == "correlated"):
        raise ValueError('for a Narmax, loss and noise are options of focus="simulation"')
