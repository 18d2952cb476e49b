"""A dynamic model's state at the first sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlident._types import Floats
from nlident.errors import ModelError, counted
from nlident.parameters import (
    Param,
    Parameters,
    as_param,
    is_param,
    rearranged,
    side_by_side,
    stack,
)


@dataclass(frozen=True)
class InitialState:
    """`param` has one row for all experiments, or a row for each."""

    param: Param

    @staticmethod
    def empty() -> "InitialState":
        return InitialState(Param(np.empty((1, 0))))

    @staticmethod
    def given(x0: Any) -> "InitialState":
        if callable(x0):
            raise ModelError("x0 must hold numbers and Params here, not a function")
        try:
            param = _nested(x0)
        except ModelError as error:
            raise ModelError(f"x0: {error}") from None
        shape = np.shape(param.value)
        if len(shape) > 2 or 0 in shape:
            raise ModelError(f"x0 must list at least one state, but its shape is {shape}")
        return InitialState(rearranged(param, np.atleast_2d))

    def with_own(self, params: Parameters) -> "InitialState":
        """Followed by the parameters with `each`, which the kernels take for states."""
        if not params.own:
            return self
        parts = [self.param, *params.own_rows]
        counts = sorted({len(part.value) for part in parts} - {1})
        if len(counts) > 1:
            raise ModelError(
                f"x0 and the parameters with each have values for {counts[0]} and for {counts[1]} "
                "experiments"
            )
        return InitialState(side_by_side(parts, max(counts, default=1)))

    @property
    def size(self) -> int:
        return int(self.param.value.shape[1])

    @property
    def shown(self) -> Floats:
        values: Floats = self.param.value
        return values[0] if len(values) == 1 else values

    def is_for(self, experiments: int) -> bool:
        values = self.param.value
        return len(values) == experiments or bool((values == values[0]).all())

    def rows(self, experiments: int) -> Param:
        """A row for each experiment. For another number of them, all start as the first did."""
        param = self.param
        if len(param.value) == experiments:
            return param
        if (param.value != param.value[0])[param.fixed].any():
            raise ModelError(
                f"x0 has known states for "
                f"{counted(len(param.value), 'experiment')}, but the data have {experiments}; "
                "choose them with model.replace(x0=...) or replace(params=...)"
            )
        return rearranged(param, lambda rows: np.tile(rows[0], (experiments, 1)))


def _nested(x0: Any) -> Param:
    if is_param(x0):
        return as_param(x0)
    if isinstance(x0, list) and set(map(type, x0)) <= {int, float}:
        return Param(x0, fixed=True)
    if isinstance(x0, list | tuple) or (isinstance(x0, np.ndarray) and x0.dtype == object):
        return stack([_nested(item) for item in x0])
    return Param(x0, fixed=True)
