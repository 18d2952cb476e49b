"""The matrices as a discrete model, with a warm-up and a predictor of its own."""

import functools
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from nlident._types import Floats
from nlident.analysis.free_runs import measured
from nlident.errors import DataError, DivergenceWarning, ModelError, counted, warn
from nlident.evaluation.compiled import CompiledEngine
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.setup import Point
from nlident.experiments import Experiment, inputs_of, regular_interval, shaped_like
from nlident.models.equations import Discrete, dynamic
from nlident.models.simulation import first_samples
from nlident.parameters import Namespace, Param, Parameters
from nlident.statespace import matrices as form
from nlident.statespace.matrices import AXES, NETWORK, Matrices
from nlident.statespace.warm_up import WarmUp


class Equations(Discrete):
    @property
    def matrices(self) -> Matrices:
        return {name: param.value for name, param in self.params.items()}

    def simulate(
        self, experiments: list[Experiment], warmup: int = 0, threads: int | None = None
    ) -> list[Floats]:
        if not warmup:
            return super().simulate(experiments, 0, threads)
        self.setup(experiments)
        states = self.fitted_states([first_samples(each, warmup) for each in experiments])
        return self.starting_from(states).simulate(experiments, 0, threads)

    def starting_from(self, states: Floats) -> "Equations":
        return replace(self, initial=InitialState(Param(states)))

    def fitted_states(self, experiments: list[Experiment], start: Floats | None = None) -> Floats:
        return WarmUp(self.setup(experiments)).states(self.matrices, start)

    @property
    def predictor(self) -> Discrete:
        """Its inputs are those of `with_measurements`."""
        traced = _traced(_shapes(self.matrices), predicts=True)
        return replace(traced, params=self.params, initial=self.initial)

    def run(self, data: Experiment, state: Floats, predicts: bool) -> tuple[Floats, Floats]:
        """The outputs and states from this first one, with or without the measurements' help."""
        model, data = (self.predictor, with_measurements(data)) if predicts else (self, data)
        engine = CompiledEngine(model.setup([data.with_y(None)]), "value", 1)
        return engine.simulate(Point(self.params.flat.values, state[None]), states=True)

    def predict(self, experiments: list[Experiment], steps: int = 1) -> list[Floats]:
        found, p = [], Namespace(self.matrices)
        for given, data in zip(experiments, self.setup(experiments).experiments, strict=True):
            u, first = inputs_of(data), np.zeros(self.initial.size)
            ahead = min(steps, len(data)) - 1
            outputs, x = self.run(data, first, predicts="K" in p)
            if ahead:
                x = x[:-ahead]
                with np.errstate(all="ignore"):
                    for step in range(ahead):
                        x = form.next_state(x, u[step : step + len(x)], p, None)
                    outputs[ahead:] = form.output(x, u[ahead:], p, None)
                outputs[:ahead] = self.run(data[:ahead], first, predicts=False)[0]
            if not (is_finite := np.isfinite(outputs).all(axis=1)).all():
                sample = int(np.argmin(is_finite))
                warn(DivergenceWarning(f"the prediction is not finite at sample {sample}"))
            found.append(shaped_like(data, self.labels.as_given(given, outputs)))
        return found

    def for_validation(
        self, experiments: list[Experiment], warmup: int
    ) -> tuple[list[Floats], int]:
        if "K" not in self.params:
            return super().for_validation(experiments, warmup)
        return self.predict(experiments), max(warmup, 2 * self.initial.size)

    def _check(self, data: Experiment) -> None:
        super()._check(data)
        if self.dt and (dt := regular_interval(data)) and abs(dt / self.dt - 1) > 0.01:
            raise DataError(f"the model is for dt={self.dt:g}, but the data have dt={dt:g}")

    def matched(self, data: Experiment) -> Experiment:
        data = self.labels.matched(data)
        if (given := inputs_of(data).shape[1]) != self.inputs:
            raise DataError(f"u has {counted(given, 'column')}, but the model takes {self.inputs}")
        return data


def equations_of(matrices: Matrices, held: Collection[str] = ()) -> Equations:
    """From the mean state. Models of the same shapes share their trace and machine code."""
    is_held = {*held, "u_offset", "noise"}
    params = {n: Param(matrices[n], fixed=n in is_held) for n in AXES if n in matrices}
    traced = _traced(_shapes(matrices), predicts=False)
    assert isinstance(traced, Equations)
    return replace(traced, params=Parameters(params), inputs=len(matrices["u_offset"]))


def with_measurements(data: Experiment) -> Experiment:
    y, weights = measured([data])
    return data.changed(u=np.hstack([inputs_of(data), y, weights > 0]), input_names=None)


def check_shapes(model: Equations) -> None:
    """For a model from a file."""
    shapes, sizes = model.params.shapes, {"x": model.initial.size, "u": model.inputs}
    has_network = any(name in shapes for name in NETWORK)
    wanted = [n for n in AXES if (n in shapes if n == "K" else has_network or n not in NETWORK)]
    if list(shapes) != wanted:
        raise ModelError(f"a state-space model has the parameters {', '.join(wanted)}")
    for name, shape in shapes.items():
        pairs = zip(AXES[name], shape, strict=False)
        if len(shape) != len(AXES[name]) or any(sizes.setdefault(a, n) != n for a, n in pairs):
            raise ModelError(f"the shape of {name} does not suit the other matrices")


def _shapes(matrices: Matrices) -> tuple[tuple[str, tuple[int, ...]], ...]:
    return tuple((name, matrices[name].shape) for name in AXES if name in matrices)


@functools.lru_cache(maxsize=32)
def _traced(shapes: tuple[tuple[str, tuple[int, ...]], ...], predicts: bool) -> Discrete:
    params = {name: np.zeros(shape) for name, shape in shapes}
    x0 = Param(np.zeros(len(params["A"])))
    if predicts:
        return dynamic(Discrete, form.next_filtered_state, params, x0, form.predicted_output)
    return dynamic(Equations, form.next_state, params, x0, form.output)


forget_traces = _traced.cache_clear
