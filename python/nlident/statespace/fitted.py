"""The public face of a state-space model with its matrices."""

from collections.abc import Sequence
from typing import Any

from nlident._checks import whole_number
from nlident._types import Floats
from nlident.data import Data, as_experiments, one_or_each
from nlident.models.definitions import DiscreteModel
from nlident.statespace.equations import Equations
from nlident.statespace.matrices import poles


class FittedStateSpace(DiscreteModel):
    """The `model` of a `StateSpace` fit: a `DiscreteModel` whose parameters are the matrices.

    Its warm-up keeps to states like those of the training data.

    Attributes
    ----------
    poles : complex array
        Slowest first. With a network, they are those at the mean state and input.
    """

    _inner: Equations

    @property
    def poles(self) -> Any:
        return poles(self._inner.matrices)

    def predict(
        self, data: Data | Sequence[Data], steps: int = 1, *, threads: int | None = None
    ) -> Floats | list[Floats]:
        """Each output as predicted from the measurements up to `steps` samples before it.

        It begins at the mean state. Only a fit with `focus="prediction"` gives the gain K by which
        measurements correct the state; without it, this is a free run.
        """
        if self._inner.is_disturbed:  # it was fitted again, as any other model can be
            return super().predict(data, steps, threads=threads)
        steps = whole_number(steps, "steps", 1)
        return one_or_each(
            data, self._inner.predict(as_experiments(data, self._inner.matched), steps)
        )
