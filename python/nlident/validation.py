"""The entry point `correlation_tests`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlident._checks import whole_number
from nlident.analysis.correlation import CorrelationTests, correlate
from nlident.data import Data, as_experiments, columns, inputs_of
from nlident.errors import DataError, ModelError
from nlident.models.model import checked_model
from nlident.narmax.fitted import FittedNarmax

MAX_LAGS = 10_000


def correlation_tests(
    model: Any, data: Data | Sequence[Data], lags: int = 20, warmup: int = 0
) -> CorrelationTests:
    """Billings' five tests of whether a fitted model's residuals e are only noise.

    They correlate e with its own past, and u, e*u and u^2 with e, and u^2 with e^2, for each output
    and input. A test "a, b" has b later than a at a positive lag. The residuals are one step ahead
    for a NARMAX model, and otherwise those of `model.simulate(data, warmup)`. The first `warmup`
    are left out.
    """
    lags, warmup = whole_number(lags, "lags", 1, MAX_LAGS), whole_number(warmup, "warmup", 0)
    experiments = as_experiments(data)
    if isinstance(model, FittedNarmax):
        outputs, warmup = model.predict(experiments), max(warmup, model._structure.memory)
    else:
        outputs = checked_model(model).simulate(experiments, warmup)
    residuals = []
    for each, output in zip(experiments, outputs, strict=True):
        if each.y is None:
            raise DataError("the tests need a measured y")
        if not np.isfinite(output).all():
            raise ModelError("the model's output is not finite on these data")
        weights = 1.0 if each.weights is None else np.where(each.weights > 0, each.weights, np.nan)
        errors = each.y - output
        errors[abs(errors) <= 1e-11 * abs(output).max(axis=0)] = 0  # rounding has patterns too
        residuals.append(columns(weights * errors)[warmup:])
    return correlate(residuals, [inputs_of(each)[warmup:] for each in experiments], lags)
