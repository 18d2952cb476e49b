"""The Kalman filter a sample at a time, in Python or as C."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nlident._checks import as_floats
from nlident._types import Floats
from nlident.compiler import kalman
from nlident.compiler.interpreter import evaluate
from nlident.embedding.c_source import c_source
from nlident.errors import ModelError
from nlident.evaluation.initial_state import InitialState
from nlident.models.equations import Dynamic
from nlident.models.kalman.filters import (
    MAX_STATES,
    as_filter,
    checked_trace,
    estimated_states,
    upper_triangle,
)
from nlident.models.runnable import Runnable
from nlident.parameters import Param, unknown_name

_C_UPDATE = """
/* The model above is a Kalman filter. Begin with `state` at @_initial_state, and call this at each
 * sample. A NaN in y is a missing measurement.{linear} `estimate` gets the {states} states,
 * with any tracked parameters last, and then their variances. */
void @_update(double *state, const double *y, const double *u, const double *p, double t, double dt,
    double *estimate) {{
  double all[@_INPUTS] = {{0}};
  for (int k = 0; k < {sets}; ++k) {{
    for (int i = 0; i < {inputs}; ++i) all[k * {width} + i] = u[k * {inputs} + i];
  }}
  for (int i = 0; i < {outputs}; ++i) {{
    all[{inputs} + i] = isnan(y[i]) ? 0 : y[i];
    all[{inputs} + {outputs} + i] = isnan(y[i]) ? 0 : 1;
  }}
  @_output(state, all, p, t, dt, estimate);
  @_step(state, all, p, t, dt, state);
}}
"""


class Observer:
    """Follows a plant's state as its measurements arrive. Use it on one thread."""

    def __init__(self, model: Dynamic, track: Mapping[str, Any] | None, dt: Any) -> None:
        self._params, self._states = model.params, model.initial.size
        self._tracked = _drifts(model, {} if track is None else track)
        self._inputs, size = model.input_count(), self._states + len(self._tracked)
        if size > MAX_STATES:
            raise ModelError(f"an observer takes up to {MAX_STATES} states and tracked parameters")
        plain, is_continuous = checked_trace(model, self._inputs), bool(model.stepping.order)
        self._outputs, form = len(plain.output[1]), kalman.Form(is_continuous, shows_states=True)
        trace = kalman.filtered(
            kalman.tracking(plain, self._tracked, is_continuous), self._inputs, form
        )
        width = self._inputs + 2 * self._outputs
        blank = InitialState(Param(np.zeros((1, size + len(kalman.triangle(size)))), fixed=True))
        whole = as_filter(model, form, blank, traces={width: trace}, inputs=width)
        plant = Runnable.plant(whole, None)._replace(x0=model.initial.param.value[0])
        plant = plant._replace(**model.as_in(None))
        interval = plant.sample_interval(dt)
        self._x0 = np.append(plant.x0, plant.parameters[list(self._tracked)])
        self._std0 = np.append(_first_deviations(model, interval), np.zeros(len(self._tracked)))
        self._plant = plant._replace(x0=_packed(self._x0, self._std0), dt=interval)
        self._stepper, self._is_linear = self._plant.stepper(interval), model.linear_inputs
        self._signals, self._estimate = np.zeros(width), np.empty(2 * size)
        self._u, self._y, self._weights = np.split(
            self._signals, [self._inputs, width - self._outputs]
        )
        self._weights[:] = 1
        self._memory: Any = self._signals.data  # takes a single number faster than an array does
        self._x = self._estimate[: self._states]
        self.reset()

    def reset(self, x: Any = None, std: Any = None) -> None:
        """Goes back to the model's initial state and its uncertainty, or to those given."""
        mean, deviations = self._x0.copy(), self._std0.copy()
        for name, given, whole in (("x", x, mean), ("std", std, deviations)):
            if given is not None:
                whole[: self._states] = _vector(given, self._states, name)
        self._stepper.reset(_packed(mean, deviations))
        self._estimate[:] = np.append(mean, deviations**2)
        self._last: Floats | None = None  # the signals, if the step from them awaits the next input

    def update(self, y: Any, u: Any = None) -> Floats:
        """Takes one sample's measurements and inputs, and returns the estimate of the state.

        A NaN in y is a missing measurement, and None is a sample without any.
        """
        if isinstance(y, float) and self._outputs == 1:
            self._memory[self._inputs] = y
        else:
            self._y[:] = np.nan if y is None else _vector(y, self._outputs, "y")
        if isinstance(u, float) and self._inputs == 1:
            self._memory[0] = u
        elif self._inputs or u is not None:
            self._u[:] = _vector(u, self._inputs, "u")
        try:
            self._advance()
        except ValueError:  # the stepper has found something that is not finite
            self._advance_past_gaps()
        return self._x.copy()

    def _advance_past_gaps(self) -> None:
        if not np.isfinite(self._u).all() or np.isinf(self._y).any():
            raise ValueError("u must be finite, and y finite or NaN") from None
        is_missing = np.isnan(self._y)
        self._y[is_missing] = self._weights[is_missing] = 0
        try:
            self._advance()
        finally:
            self._weights[:] = 1

    def _advance(self) -> None:
        if not self._is_linear:
            self._stepper.step(self._signals, None, self._estimate)
            return
        if self._last is not None:
            self._stepper.step(self._last, self._signals)
        self._estimate[:] = self._stepper.output(self._signals)
        self._last = self._signals.copy()

    @property
    def x(self) -> Floats:
        """The state at the last sample, given the measurements up to it."""
        return self._x.copy()

    @property
    def std(self) -> Floats:
        """The standard deviations of `x`."""
        return np.sqrt(np.maximum(self._estimate[len(self._x0) :][: self._states], 0))

    @property
    def params(self) -> dict[str, Any]:
        """All the model's parameters, with the present estimates of those that are tracked."""
        values = self._params.flat.values.copy()
        values[list(self._tracked)] = self._estimate[self._states : len(self._x0)]
        return {n: v if v.ndim else float(v) for n, v in self._params.by_name(values).items()}

    def to_c(self, name: str = "observer") -> str:
        """The text of a C99 file, whose function `name`_update does what `update` does."""
        update = _C_UPDATE.format(
            linear=" u has the inputs at this sample and then the next." * self._is_linear,
            states=len(self._x0),
            sets=1 + self._is_linear,
            inputs=self._inputs,
            outputs=self._outputs,
            width=len(self._signals),
        )
        return c_source(self._plant, name) + update.replace("@", name)


def _vector(given: Any, size: int, name: str) -> Floats:
    is_ready = type(given) is np.ndarray and given.dtype == np.float64
    values = given if is_ready else as_floats(given, name, ValueError)
    if values.size != size or given is None:
        raise ValueError(f"{name} must have {size} real values, but it is {given!r:.80}")
    return values if values.ndim == 1 else values.reshape(size)


def _packed(x: Floats, deviations: Floats) -> Floats:
    return np.append(x, upper_triangle(np.diag(deviations**2)))


def _first_deviations(model: Dynamic, interval: float) -> Floats:
    process_noise = model.trace(model.input_count()).process_noise
    assert process_noise
    disturbances = np.abs(evaluate(*process_noise, {"p": model.params.flat.values}))
    deviations, own = np.zeros(model.initial.size) + (model.x0_sigma or 0), estimated_states(model)
    deviations[own] = disturbances[own] * (interval**0.5 if model.stepping.order else 1)
    return deviations


def _drifts(model: Dynamic, track: Mapping[str, Any]) -> dict[int, float]:
    """By the place of a parameter's element."""
    if not isinstance(track, Mapping):
        raise TypeError("track must be a dict of parameters' names and the sizes of their drifts")
    places = {label: np.array(place) for place, label in enumerate(model.params.labels())}
    places |= model.params.by_name(np.arange(model.params.size))
    found: dict[int, float] = {}
    for name, given in track.items():
        if name not in places:
            raise ModelError(f"track: {unknown_name(name, model.params)}")
        drift, own = (
            as_floats(given, f"the drift of {name!r}", ValueError),
            np.asarray(places[name]),
        )
        if drift.shape not in ((), own.shape) or not np.all((drift > 0) & (drift < np.inf)):
            raise ValueError(
                f"the drift of {name!r} must be a positive number, or one for each element"
            )
        found |= zip(
            own.ravel().tolist(), np.broadcast_to(drift, own.shape).ravel().tolist(), strict=True
        )
    return found
