"""The entry point `correlation_tests`."""

from collections.abc import Sequence
from typing import Any

from nlident._checks import whole_number
from nlident._faces import inner_of
from nlident.analysis.correlation import CorrelationTests, correlate, noise_and_inputs
from nlident.data import Data, as_experiments
from nlident.models.model import definition_of
from nlident.narmax.fitted import FittedNarmax

MAX_LAGS = 10_000


def correlation_tests(
    model: Any, data: Data | Sequence[Data], lags: int = 20, warmup: int = 0
) -> CorrelationTests:
    """Billings' five tests of whether a fitted model's residuals e are only noise.

    They correlate e with its own past, and u, e*u and u^2 with e, and u^2 with e^2, for each output
    and input. A test "a, b" has b later than a at a positive lag. The residuals are one step ahead
    for a NARMAX model or one with process noise, and otherwise those of
    `model.simulate(data, warmup)`. The first `warmup` are left out.
    """
    lags, warmup = whole_number(lags, "lags", 1, MAX_LAGS), whole_number(warmup, "warmup", 0)
    experiments = as_experiments(data)
    inner = inner_of(model) if isinstance(model, FittedNarmax) else definition_of(model)
    outputs, skipped = inner.for_validation(experiments, warmup)
    return correlate(*noise_and_inputs(experiments, outputs, skipped), lags)
