"""Decides whether a fit is by a Kalman filter's likelihood, and makes the model ready for it."""

from nlident._faces import face_like, inner_of
from nlident.cluster.split import Remote
from nlident.errors import DataError, ModelError
from nlident.evaluation.definition import Definition
from nlident.experiments import Experiment
from nlident.fitting.options import Settings
from nlident.models.equations import Dynamic
from nlident.models.kalman.levels import with_noise_levels
from nlident.models.model import Model


def with_noise_for(
    settings: Settings, model: Model[Definition], data: list[Experiment] | Remote
) -> Model[Definition]:
    """With process noise and sigma, if the fit is to be by the filter."""
    definition = inner_of(model)
    if not (settings.focus == "prediction" or is_filtered(definition, settings)):
        return model
    if not isinstance(definition, Dynamic):
        kind = type(model).__name__
        raise ModelError(f'focus="prediction" needs an ODEModel or a DiscreteModel, not a {kind}')
    if settings.shooting:
        raise ValueError("a Kalman filter follows unstable plants by itself, and takes no shooting")
    if (criterion := settings.criterion).loss != "linear":
        raise ValueError(
            f'a Kalman filter is for normal noise, and takes no loss="{criterion.loss}"'
        )
    if not isinstance(data, Remote):
        return face_like(model, with_noise_levels(definition, data))
    if definition.is_disturbed and definition.has_sigma:
        return model
    raise DataError("with futures or delayed data, the model must declare process_noise and sigma")


def is_filtered(model: Definition, settings: Settings) -> bool:
    return model.is_disturbed and settings.focus != "simulation"
