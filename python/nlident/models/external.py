"""A model that is any Python callable, differentiated numerically."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from nlident import _core
from nlident._checks import as_floats, real_number, whole_number
from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.data import Data, as_experiments, columns, shaped_like
from nlident.errors import DataError, DivergenceWarning, ModelError, counted, warn
from nlident.models.definitions import checked_function
from nlident.models.engine import Engine
from nlident.models.initial_state import InitialState
from nlident.models.model import Model
from nlident.models.setup import Point, Setup
from nlident.parameters import Namespace
from nlident.solvers.linear import DIRECT_METHODS

_REMEMBERED_RUNS = 4
_MOST_BEND = 0.01


class ExternalModel(Model):
    """A simulator that cannot be traced.

    Parameters
    ----------
    simulate : function
        `simulate(p, data)` returns the outputs for one experiment, in the shape of `data.y`, with
        NaN if it fails. Parameters are read as `p.name` or `p["name"]`; `vars(p)` is a dict.
    params : dict
        A start for each parameter: a number, an array or a `Param`.
    step : float
        The relative step of central differences. Use about the cube root of the simulator's own
        relative error.

    Examples
    --------
    >>> line = ExternalModel(lambda p, data: p.slope * data.t, {"slope": 2.0})
    >>> line.simulate(Data(t=[0, 1, 2]))
    array([0., 2., 4.])
    """

    _simulate: Callable[[Any, Data], Any]
    _step: float

    def __init__(
        self, simulate: Callable[[Any, Data], Any], params: Mapping[str, Any], *, step: float = 1e-5
    ) -> None:
        super().__init__(params, InitialState.empty())
        self._set(
            _simulate=checked_function(simulate, "simulate", "p", "data"),
            _step=real_number(step, "step", 1e-12, 0.25),
        )

    def simulate(self, data: Any, warmup: int = 0, *, threads: int | None = None) -> Any:
        """The simulator's outputs. With `warmup`, it is shown no measurement after that many."""
        results = []
        for each in as_experiments(data):
            if whole_number(warmup, "warmup", 0) and each.y is not None:
                hidden = each.y.copy()
                hidden[warmup:] = np.nan
                each = each._with_y(hidden)
            y = self._run(self.params._flat.values, each)
            if (failed := ~np.isfinite(y).all(axis=1)).any():
                warn(DivergenceWarning(f"the output is not finite at sample {np.argmax(failed)}"))
            results.append(shaped_like(each, y))
        return results[0] if isinstance(data, Data) else results

    def _run(self, parameters: Floats, data: Data) -> Floats:
        returned = self._simulate(Namespace(self.params._by_name(parameters.copy())), data)
        if returned is None:
            raise ModelError("simulate returned nothing; is a `return` missing?")
        y = as_floats(returned, "what simulate returned", ModelError)
        wanted = (
            (len(data), y.shape[-1] if y.ndim == 2 else 1)
            if data.y is None
            else columns(data.y).shape
        )
        if y.ndim == 0 and not np.isfinite(y):
            return np.full(wanted, np.nan)
        if y.ndim not in (1, 2) or columns(y).shape != wanted:
            raise ModelError(
                f"simulate returned the shape {y.shape}, but {counted(wanted[0], 'sample')} of "
                f"{counted(wanted[1], 'output')} are needed, with time along axis 0"
            )
        return columns(y)

    def _setup(self, data: Any) -> Setup:
        experiments = as_experiments(data)
        counts = {columns(each.y).shape[1] for each in experiments if each.y is not None}
        if len(counts) > 1:
            raise DataError(f"the experiments have different numbers of outputs: {sorted(counts)}")
        return Setup(
            None, experiments, max(counts, default=1), self.params, self._initial, self._stepping
        )

    def _engine(self, setup: Setup, purpose: Purpose, threads: int | None) -> Engine:
        return ExternalEngine(self, setup)


class ExternalEngine:
    """Calls the simulator as seldom as it can, and never outside the bounds."""

    def __init__(self, model: ExternalModel, setup: Setup) -> None:
        self._model = model
        self._setup = setup
        self._longest: dict[int, float] = {}  # steps, by parameter
        self._runs: dict[bytes, Floats] = {}
        self._linearised: tuple[bytes, Floats] | None = None

    def differentiate_carefully(self) -> bool:
        return False

    def cost(self, point: Point) -> float:
        return self.residuals(point)[0]

    def residuals(self, point: Point) -> tuple[float, Floats]:
        residuals = self._setup.residuals(self.simulate(point)[0])
        return float(np.einsum("ij,ij", residuals, residuals)) / 2, residuals

    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]:
        key = point.parameters.tobytes()
        outputs = self._runs.pop(key, None)
        self._runs[key] = outputs = self._outputs(point.parameters) if outputs is None else outputs
        if len(self._runs) > _REMEMBERED_RUNS:
            del self._runs[next(iter(self._runs))]
        return outputs, np.empty((len(outputs), 0))

    def gradient(self, point: Point, cotangent: Floats | None) -> tuple[float, Floats]:
        free = np.flatnonzero(self._setup.params._flat.free).tolist()
        cost, rows = self.jacobian(point, [], free)
        gradient = np.zeros(len(point.parameters))
        gradient[free] = (rows[:, -1] if cotangent is None else cotangent.ravel()) @ rows[:, :-1]
        return cost, gradient

    def jacobian(
        self, point: Point, states: Sequence[int], parameters: Sequence[int]
    ) -> tuple[float, Floats]:
        cost, residuals = self.residuals(point)
        if not math.isfinite(cost):
            return cost, np.zeros((residuals.size, len(parameters) + 1))
        if self._linearised is None or self._linearised[0] != point.parameters.tobytes():
            slopes = [self._slope(point.parameters, index, residuals) for index in parameters]
            self._linearised = (
                point.parameters.tobytes(),
                np.column_stack([*slopes, residuals.ravel()]),
            )
        return cost, self._linearised[1].copy()

    def factor(
        self,
        point: Point,
        states: Sequence[int],
        parameters: Sequence[int],
        cotangent: Floats | None,
    ) -> tuple[float, Floats, Floats]:
        cost, rows = self.jacobian(point, states, parameters)
        last = rows[:, -1] if cotangent is None else cotangent.ravel()
        return (
            cost,
            np.empty((0, rows.shape[1])),
            _core.triangular_factor(rows[:, :-1], last, DIRECT_METHODS.index("householder"), 1),
        )

    def _outputs(self, parameters: Floats) -> Floats:
        self._setup.budget.spend()
        return np.vstack([self._model._run(parameters, data) for data in self._setup.experiments])

    def _slope(self, parameters: Floats, index: int, here: Floats) -> Floats:
        """Shortens the step while that makes the model clearly straighter over it, as it does for
        a parameter with a large offset."""
        start, lower, upper = (each[index] for each in self._setup.params._flat[:3])
        size = max(abs(parameters[index]), 1e-2 * abs(start) or 1e-2 * min(upper - lower, 1.0))
        step = min(
            self._model._step * size, (upper - lower) / 4, self._longest.get(index, math.inf)
        )
        slope, bend = self._difference(parameters, index, here, step)
        while bend > _MOST_BEND and step > 1e-10 * size:
            shorter, less = self._difference(parameters, index, here, step / 100)
            if not (shorter.any() and (less < bend / 10 or bend > 1)):
                break
            slope, bend, step = shorter, less, step / 100
            if bend <= _MOST_BEND:
                self._longest[index] = step
        return slope

    def _difference(
        self, parameters: Floats, index: int, here: Floats, step: float
    ) -> tuple[Floats, float]:
        """A second-order slope, one-sided at a bound or beside a failure, and how much it changes
        over the step, relatively."""
        flat = self._setup.params._flat

        @functools.cache
        def slope_to(steps: int) -> Floats:
            moved = parameters.copy()
            moved[index] += steps * step
            if not flat.lower[index] <= moved[index] <= flat.upper[index]:
                return np.full(here.size, np.nan)
            change = self._setup.residuals(self._outputs(moved)) - here
            return change.ravel() / (moved[index] - parameters[index])

        for near, far in ((1, -1), (1, 2), (-1, -2)):
            if np.isfinite(a := slope_to(near)).all() and np.isfinite(b := slope_to(far)).all():
                slope = (a + b) / 2 if far == -near else 2 * a - b
                return slope, float(np.linalg.norm(a - b)) / (float(np.linalg.norm(slope)) + 1e-300)
        return np.full(here.size, np.nan), 0.0
