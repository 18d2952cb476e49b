"""The data of a black-box fit, and how models are trained and judged on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.analysis.free_runs import FreeRuns, measured, spreads, usual_warmup
from nlident.evaluation.compiled import CompiledEngine
from nlident.evaluation.part import Backend
from nlident.evaluation.setup import Point
from nlident.experiments import Experiment, inputs_of
from nlident.objectives.criteria.least_squares import Criterion
from nlident.statespace.equations import Equations, equations_of, with_measurements
from nlident.statespace.matrices import Matrices, Scales, flat, whitened
from nlident.statespace.warm_up import WarmUp

# Is told of each step: the model, its cost and its held-out error. Returns True to stop.
Observer = Callable[[Matrices, float, float], bool]


class Options(NamedTuple):
    predicts: bool = False
    feedthrough: bool = True
    method: str = "auto"
    criterion: Criterion = Criterion()
    backend: Backend = Backend("sensitivity", 1)
    tolerance: float = 1e-8
    most_steps: int | None = None  # of each model, in place of a limit on the work


@dataclass(frozen=True)
class Problem:
    training: list[Experiment]
    held_out: FreeRuns
    options: Options
    observer: Observer | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "observer": None}

    @cached_property
    def scales(self) -> Scales:
        y, weights = measured(self.training)
        u = np.vstack([inputs_of(each) for each in self.training])
        means = y.sum(axis=0) / np.maximum(np.count_nonzero(weights, axis=0), 1)
        size = abs(u).max(axis=0)
        # A constant input is compared with its own size, so that its rounding errors stay small.
        deviations = np.where(u.std(axis=0) > 1e-12 * size, u.std(axis=0), np.where(size, size, 1))
        return Scales(u.mean(axis=0), deviations, means, spreads(self.training))

    @property
    def samples(self) -> int:
        return sum(map(len, self.training))

    def model(self, matrices: Matrices) -> Equations:
        return equations_of(matrices, () if self.options.feedthrough else ("D", "Vy"))

    def on(self, experiments: list[Experiment]) -> "Problem":
        """Other training data, in the same units."""
        other = replace(self, training=experiments)
        vars(other)["scales"] = self.scales
        return other

    def error(self, matrices: Matrices, runs: FreeRuns | None = None) -> float:
        """Of what the fit is for: free runs or predictions, by default on the held-out data."""
        model, runs = self.model(matrices), runs or self.held_out
        if not self.options.predicts:
            return runs.error(runs.run(model))
        first = np.zeros(model.initial.size)
        return runs.error([model.run(each, first, True)[0] for each in runs.experiments])

    def first_states(self, matrices: Matrices) -> Floats:
        """Where training begins. A predictor soon finds the state by itself."""
        if self.options.predicts:
            return np.zeros((len(self.training), len(matrices["A"])))
        return self.warmed_states(matrices)

    def warmed_states(self, matrices: Matrices) -> Floats:
        heads = []
        for each in self.training:
            first = int(np.argmax(measured([each])[1].any(axis=1)))
            heads.append(each[: first + usual_warmup([each])])
        return self.model(matrices).fitted_states(heads)

    def whitened(self, matrices: Matrices, first_states: Floats) -> tuple[Matrices, Floats]:
        model, pairs = self.model(matrices), zip(self.training, first_states, strict=True)
        runs = [model.run(each, state, self.options.predicts)[1] for each, state in pairs]
        return whitened(matrices, np.vstack(runs), first_states)


class Judge:
    """The held-out error along one training, quickly: each warm-up goes on from the one before."""

    def __init__(self, problem: Problem, matrices: Matrices) -> None:
        model, self._runs = problem.model(matrices), problem.held_out
        data, self._warm_up = self._runs.experiments, None
        self._states = np.zeros((len(data), model.initial.size))
        if problem.options.predicts:
            setup = model.predictor.setup(list(map(with_measurements, data)))
        else:
            setup = model.setup(data)
            self._warm_up = WarmUp(model.setup([each[: self._runs.warmup] for each in data]))
            self._states = self._warm_up.states(matrices)
        self._engine = CompiledEngine(setup, "sensitivity", 1)

    def error(self, matrices: Matrices) -> float:
        if self._warm_up:
            self._states = self._warm_up.states(matrices, self._states, steps=2)
        return self._runs.error([self._engine.simulate(Point(flat(matrices), self._states))[0]])
