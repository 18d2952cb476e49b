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
from nlident.parametric import Settings
from nlident.result import Result


def fit_narmax(
    model: Any, experiments: list[Data], method: str, focus: str | None, settings: Settings
) -> tuple[Result, list[FitWarning]]:
    """A model that is fitted already keeps its terms and offsets."""
    offsets, experiments = None, list(map(dropped_as_missing, experiments))
    if isinstance(model, FittedNarmax):
        model._checked(experiments)
        offsets = model._structure.offsets
        model = Narmax(terms=model.terms, functions=model._structure.vocabulary.functions)
    route = "cgs" if method == "auto" else method
    found = identify(Options(model, route, settings.threads), experiments, offsets)
    refined = refine(found.draft, settings) if focus == "simulation" else None
    return conclude(found, refined, route)
