"""A model that is any Python callable, differentiated numerically."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlident._checks import as_floats, real_number
from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.data import Data, data_of
from nlident.errors import DataError, DivergenceWarning, ModelError, counted, warn
from nlident.evaluation.definition import Definition
from nlident.evaluation.engine import Columns, Engine
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.setup import Point, Setup
from nlident.experiments import Experiment, columns, shaped_like
from nlident.models.circumstances import Slots
from nlident.models.model import Model
from nlident.models.signatures import checked_function
from nlident.parameters import Namespace, Parameters

_REMEMBERED_RUNS = 4
_MOST_BEND = 0.01
_LOST_IN_ROUNDING = 1e-12  # a change of the outputs, relatively


@dataclass(frozen=True, eq=False, kw_only=True)
class External(Definition):
    simulator: Callable[[Namespace, Data], Any]
    step: float
    # Runs several sets of parameters on a fit's data, side by side.
    elsewhere: Callable[[list[Floats]], list[Floats]] | None = None

    def simulate(
        self, experiments: list[Experiment], warmup: int = 0, threads: int | None = None
    ) -> list[Floats]:
        results = []
        for given in experiments:
            each = self.matched(given)
            if warmup and each.y is not None:
                hidden = each.y.copy()
                hidden[warmup:] = np.nan
                each = each.with_y(hidden)
            y = self._run(self.params.flat.values, each)
            if (failed := ~np.isfinite(y).all(axis=1)).any():
                message = f"the output is not finite at sample {np.argmax(failed)}"
                reason = self.why_it_fails(self.params.flat.values, each)
                warn(DivergenceWarning(f"{message}: {reason}" if reason else message))
            results.append(shaped_like(each, self.labels.as_given(given, y)))
        return results

    def why_it_fails(self, parameters: Floats, data: Experiment) -> str | None:
        """What the simulator has to say about a run that is not finite."""
        return None

    def _namespace(self, parameters: Floats, data: Experiment) -> Namespace:
        values = self.params.by_name(parameters.copy())
        known = {n: values[v] if isinstance(v, str) else v[()] for n, v in data.constants.items()}
        return Namespace(values | known)

    def _run(self, parameters: Floats, data: Experiment) -> Floats:
        returned = self.simulator(self._namespace(parameters, data), data_of(data))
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

    def run_all(self, parameters: Floats, experiments: list[Experiment]) -> Floats:
        return np.vstack([self._run(parameters, data) for data in experiments])

    def setup(self, experiments: list[Experiment]) -> Setup:
        if self.params.own:
            raise ModelError(
                "an ExternalModel takes no each. Give it a parameter for each experiment, and name "
                "that in Data(constants=...)"
            )
        for data in experiments:
            for name, value in data.constants.items():
                Slots(self.params, {}).shape_of(name, value)
        experiments = list(map(self.matched, experiments))
        counts = {columns(each.y).shape[1] for each in experiments if each.y is not None}
        if len(counts) > 1:
            raise DataError(f"the experiments have different numbers of outputs: {sorted(counts)}")
        return Setup(
            None,
            experiments,
            max(counts, default=1),
            self.params,
            self.initial,
            self.stepping,
            likelihood=self.likelihood,
        )

    def engine(self, setup: Setup, purpose: Purpose, threads: int) -> Engine:
        return ExternalEngine(self, setup)


class ExternalModel(Model[External]):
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

    def __init__(
        self,
        simulate: Callable[[Namespace, Data], Any],
        params: Mapping[str, Any],
        *,
        step: float = 1e-5,
    ) -> None:
        self._stand_for(
            External(
                params=Parameters(params),
                initial=InitialState.empty(),
                simulator=checked_function(simulate, "simulate", "p", "data"),
                step=real_number(step, "step", 1e-12, 0.25),
            )
        )


class _Here(NamedTuple):
    outputs: Floats
    slopes: Floats  # of the residuals by those


class ExternalEngine(Engine):
    """Calls the simulator as seldom as it can, and never outside the bounds."""

    def __init__(self, model: External, setup: Setup) -> None:
        super().__init__(setup)
        self._model = model
        self._longest: dict[int, float] = {}  # steps, by parameter
        self._runs: dict[bytes, Floats] = {}
        self._ahead: dict[bytes, Floats] = {}  # run side by side, and not asked for yet
        self._slopes: tuple[bytes, dict[int, Floats]] = b"", {}

    def costs(self, points: Sequence[Point]) -> list[float]:
        self._run_ahead([point.parameters for point in points])
        return super().costs(points)

    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]:
        key = point.parameters.tobytes()
        outputs = self._runs.pop(key, None)
        self._runs[key] = outputs = self._outputs(point.parameters) if outputs is None else outputs
        if len(self._runs) > _REMEMBERED_RUNS:
            del self._runs[next(iter(self._runs))]
        return outputs, np.empty((len(outputs), 0))

    def jacobian(self, point: Point, columns: Columns) -> tuple[float, Floats]:
        (cost, residuals), values = self.residuals(point), point.parameters
        if not math.isfinite(cost):
            return cost, np.zeros((residuals.size, len(columns.parameters) + 1))
        if self._slopes[0] != values.tobytes():
            self._slopes = values.tobytes(), {}
        slopes = self._slopes[1]
        missing = [index for index in columns.parameters if index not in slopes]
        if self._model.elsewhere:
            moved = (
                self._moved(values, i, side * self._first_step(values, i)[0])
                for i in missing
                for side in (1, -1)
            )
            self._run_ahead([each for each in moved if each is not None])
        outputs = self.simulate(point)[0]
        here = _Here(outputs, self.setup.slopes(outputs))
        slopes |= {index: self._slope(values, index, here) for index in missing}
        return cost, np.column_stack([*(slopes[i] for i in columns.parameters), residuals.ravel()])

    def _run_ahead(self, sets: list[Floats]) -> None:
        wanted = {each.tobytes(): each for each in sets if each.tobytes() not in self._runs}
        if self._model.elsewhere and wanted:
            self.setup.budget.spend(len(wanted))
            self._ahead = dict(zip(wanted, self._model.elsewhere([*wanted.values()]), strict=True))

    def _outputs(self, parameters: Floats) -> Floats:
        if (outputs := self._ahead.pop(parameters.tobytes(), None)) is not None:
            return outputs
        self.setup.budget.spend()
        if self._model.elsewhere:
            return self._model.elsewhere([parameters])[0]
        return self._model.run_all(parameters, self.setup.experiments)

    def _first_step(self, parameters: Floats, index: int) -> tuple[float, float]:
        """The first to try, and the parameter's size."""
        start, lower, upper = (each[index] for each in self.setup.params.flat[:3])
        size = max(abs(parameters[index]), 1e-2 * abs(start) or 1e-2 * min(upper - lower, 1.0))
        longest = min((upper - lower) / 4, self._longest.get(index, math.inf))
        return min(self._model.step * size, longest), size

    def _moved(self, parameters: Floats, index: int, step: float) -> Floats | None:
        flat, moved = self.setup.params.flat, parameters.copy()
        moved[index] += step
        return moved if flat.lower[index] <= moved[index] <= flat.upper[index] else None

    def _slope(self, parameters: Floats, index: int, here: _Here) -> Floats:
        """Suits the step to the parameter's effect: shorter while that makes the model clearly
        straighter over it, as with a large offset, and longer if the effect is lost in rounding."""
        step, size = self._first_step(parameters, index)
        slope, bend = self._difference(parameters, index, here, step)
        lower, upper = (each[index] for each in self.setup.params.flat[1:3])
        usual = self._model.step * min(1.0, (upper - lower) / 4)
        signal = np.linalg.norm(here.slopes[here.slopes != 0] * here.outputs[here.slopes != 0])
        is_lost = np.linalg.norm(slope) * step * max(bend, 1) < _LOST_IN_ROUNDING * signal
        if is_lost and usual > 100 * step:
            longer, its_bend = self._difference(parameters, index, here, usual)
            if longer.any() and its_bend <= _MOST_BEND:
                return longer
        while bend > _MOST_BEND and step > 1e-10 * size:
            shorter, less = self._difference(parameters, index, here, step / 100)
            # A step that leaps over a whole peak finds no slope, but a great bend.
            if not ((shorter.any() or less > 1) and (less < bend / 10 or bend > 1)):
                break
            slope, bend, step = shorter, less, step / 100
            if bend <= _MOST_BEND:
                self._longest[index] = step
        return slope

    def _difference(
        self, parameters: Floats, index: int, here: _Here, step: float
    ) -> tuple[Floats, float]:
        """A second-order slope, one-sided at a bound or beside a failure, and how much it changes
        over the step, relatively."""

        @functools.cache
        def slope_to(steps: int) -> Floats:
            if (moved := self._moved(parameters, index, steps * step)) is None:
                return np.full(here.outputs.size, np.nan)
            with np.errstate(all="ignore"):
                change = here.slopes * (self._outputs(moved) - here.outputs)
            change[here.slopes == 0] = 0
            return change.ravel() / (moved[index] - parameters[index])

        for near, far in ((1, -1), (1, 2), (-1, -2)):
            if np.isfinite(a := slope_to(near)).all() and np.isfinite(b := slope_to(far)).all():
                slope = (a + b) / 2 if far == -near else 2 * a - b
                return slope, float(np.linalg.norm(a - b)) / (float(np.linalg.norm(slope)) + 1e-300)
        return np.full(here.outputs.size, np.nan), 0.0
