"""The methods of a model that rest on its Kalman filter."""

from collections.abc import Mapping, Sequence
from typing import Any

from nlident._checks import whole_number
from nlident._types import Floats
from nlident.data import Data, as_experiments, one_or_each
from nlident.models.kalman.filters import disturbed
from nlident.models.kalman.forecasts import predictions
from nlident.models.kalman.observer import Observer
from nlident.models.kalman.states import States, states_of
from nlident.models.traced import TracedModel


class Filterable(TracedModel):
    """These need `process_noise` and `sigma`, which a model from `focus="prediction"` has."""

    def predict(
        self, data: Data | Sequence[Data], steps: int = 1, *, threads: int | None = None
    ) -> Floats | list[Floats]:
        """Each output as predicted from the measurements up to `steps` samples before it.

        To forecast past the end of a record, append samples whose y is NaN.
        """
        model, steps = disturbed(self._inner), whole_number(steps, "steps", 1)
        return one_or_each(data, predictions(model, as_experiments(data), steps, threads))

    def states(
        self, data: Data | Sequence[Data], smooth: bool = False, *, threads: int | None = None
    ) -> States | list[States]:
        """The state at each sample, as `x` and `std`, from the measurements up to that sample.

        With `smooth`, from all of them.
        """
        model = disturbed(self._inner)
        return one_or_each(data, states_of(model, as_experiments(data), bool(smooth), threads))

    def observer(self, track: Mapping[str, Any] | None = None, dt: Any = None) -> Observer:
        """The filter a sample at a time, with `update(y, u)`, `x`, `std`, `params` and `to_c`.

        Parameters
        ----------
        track : dict, optional
            Parameters to estimate as they drift, each with the standard deviation of its random
            walk: for one step, or for an ODE per square root of time.
        dt : number or timedelta, optional
            The sample interval, by default that of the fit.

        Examples
        --------
        >>> import nlident as nl
        >>> level = nl.DiscreteModel(
        ...     lambda x, u, p, t: x, {}, [0], sigma=lambda y, p: 1, process_noise=lambda p: 1
        ... ).observer()
        >>> [float(level.update(y)[0]) for y in (4.0, 4.0)]
        [0.0, 2.0]
        """
        return Observer(disturbed(self._inner), track, dt)
