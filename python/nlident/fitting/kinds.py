"""How each kind of thing that `fit` takes as a model is fitted."""

import importlib
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

from nlident._faces import inner_of
from nlident.cluster.split import experiments_or_remote
from nlident.evaluation.definition import Definition
from nlident.experiments import Experiment
from nlident.fitting.early_stopping import validation_for, with_validation_score
from nlident.fitting.methods import METHODS
from nlident.fitting.options import Settings
from nlident.fitting.parametric import fit_parameters
from nlident.fitting.prediction import with_noise_for
from nlident.models.circumstances import without_overridden
from nlident.models.kalman.levels import as_evaluated
from nlident.models.model import Model, definition_of
from nlident.result.result import Concluded

# By the package that a black box's classes are in. Each is loaded when it is first needed.
_BLACK_BOXES = {
    "nlident.narmax": "nlident.fitting.narmax",
    "nlident.statespace": "nlident.fitting.statespace",
}


class Kind(NamedTuple):
    methods: Collection[str]
    focuses: Collection[str]
    fit: Callable[[Any, object, str, Settings], Concluded]  # of a model, data and a method
    # The equations and data whose cost `objective` gives.
    posed: Callable[[Any, list[Experiment]], tuple[Definition, list[Experiment]]]


def kind_of(model: object) -> Kind:
    for base in type(model).__mro__:
        if module := _BLACK_BOXES.get(base.__module__.rpartition(".")[0]):
            return importlib.import_module(module).KIND
    return _EQUATIONS


def _fit(model: Model[Definition], data: object, method: str, settings: Settings) -> Concluded:
    definition = definition_of(model)
    experiments = experiments_or_remote(data, definition)
    model = with_noise_for(settings, model, experiments)
    if settings.validation is None:
        return fit_parameters(model, experiments, method, settings, is_users=True)
    validation = validation_for(inner_of(model), experiments, settings.validation)
    concluded = fit_parameters(model, experiments, method, settings, validation, is_users=True)
    return with_validation_score(concluded, validation.runs)


def _posed(model: object, data: list[Experiment]) -> tuple[Definition, list[Experiment]]:
    definition = as_evaluated(definition_of(model), data)
    return replace(definition, params=without_overridden(definition.params, data)), data


_EQUATIONS = Kind(METHODS, ("simulation", "prediction"), _fit, _posed)
