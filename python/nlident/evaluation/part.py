"""A model on the experiments that one process holds.

Whatever reads the samples is a task: a function of a `Tuned` part, a point and other arguments,
whose results from several parts can be combined. So a fit is the same code wherever its data are.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.evaluation.budget import Budget
from nlident.evaluation.definition import Definition
from nlident.evaluation.engine import Engine
from nlident.evaluation.loss import Loss
from nlident.evaluation.setup import Control, Origin, Point, Setup, Stepping
from nlident.experiments import Experiment, columns, weights_of

Answer = TypeVar("Answer")
EngineMaker = Callable[[Definition, Setup, Purpose, int], Engine]


class Tuning(NamedTuple):
    """What defines the cost while an optimiser runs, and may be revised between its runs."""

    substeps: int = 1  # as in a Point
    control: Control = Control()
    weights: tuple[float, ...] = ()  # on each output, besides the data's own
    links: tuple[float, ...] = ()  # the weights of the gaps between shooting segments
    loss: Loss = Loss()
    prior_weight: float = 1.0

    @staticmethod
    def first(stepping: Stepping) -> "Tuning":
        substeps = 0 if stepping.automatic else stepping.substeps
        return Tuning(substeps, Control(stepping.first_rtol))

    def with_steps_of(self, other: "Tuning") -> "Tuning":
        return self._replace(substeps=other.substeps, control=other.control)


def own_engine(model: Definition, setup: Setup, purpose: Purpose, threads: int) -> Engine:
    return model.engine(setup, purpose, threads)


class Backend(NamedTuple):
    purpose: Purpose
    threads: int
    engine: EngineMaker = own_engine


class Tuned:
    def __init__(self, setup: Setup, engine_on: Callable[[Setup], Engine]) -> None:
        self.setup, self.engine = setup, engine_on(setup)
        self._engine_on = engine_on
        self._outputs: dict[tuple[bytes, bytes, int], Floats] = {}

    def outputs(self, point: Point) -> Floats:
        if (found := self._outputs.get(point.key)) is None:
            found = self.engine.simulate(point)[0]
            self.remember(point, found)
        return found

    def remember(self, point: Point, outputs: Floats) -> None:
        """Keeps the last two, which are those that an error check compared."""
        self._outputs = dict([*self._outputs.items(), (point.key, outputs)][-2:])

    def with_control(self, control: Control) -> "Tuned":
        return Tuned(replace(self.setup, control=control), self._engine_on)


class Source(Protocol):
    """One part, or several on workers. Of the latter, `setup` has only each first sample."""

    @property
    def setup(self) -> Setup: ...
    @property
    def lengths(self) -> list[int]: ...
    def map(
        self, task: Callable[..., Answer], tuning: Tuning, point: Point, *arguments: object
    ) -> list[Answer]: ...


class Part:
    def __init__(
        self,
        model: Definition,
        experiments: list[Experiment],
        backend: Backend,
        budget: Budget | None = None,
        origin: Origin | None = None,
    ) -> None:
        self.model, self.experiments, self.backend = model, experiments, backend
        self._budget, self._origin = budget or Budget(), origin or Origin()
        self._tuned: dict[Tuning, Tuned] = {}
        self._last: tuple[Tuning, Tuned] | None = None

    @cached_property
    def setup(self) -> Setup:
        return replace(self.model.setup(self.experiments), budget=self._budget, origin=self._origin)

    @property
    def lengths(self) -> list[int]:
        return self.setup.lengths

    def map(
        self, task: Callable[..., Answer], tuning: Tuning, point: Point, *arguments: object
    ) -> list[Answer]:
        own = Point(point.parameters, self._own(point.initial_states), tuning.substeps)
        return [task(self.tuned(tuning), own, *arguments)]

    def tuned(self, tuning: Tuning) -> Tuned:
        if (last := self._last) and last[0] is tuning:
            return last[1]
        key = tuning._replace(substeps=1, prior_weight=1.0)  # these need no other engine
        if (found := self._tuned.get(key)) is None:
            found = self._prepared(tuning)
            self._tuned = dict([*self._tuned.items(), (key, found)][-2:])
        self._last = tuning, found
        return found

    def detached(self) -> "Part":
        """Without the kernels' copies of the data, or what is left of a budget."""
        return Part(self.model, self.experiments, self.backend, None, self._origin)

    def __reduce__(self) -> tuple[object, ...]:
        """Machine code and the kernels' copies of the data stay behind."""
        return Part, (self.model, self.experiments, self.backend, None, self._origin)

    def __sizeof__(self) -> int:
        """Tells a scheduler that this is dear to move."""
        return sum(a.nbytes for each in self.experiments for a in (each.y, each.u) if a is not None)

    def _own(self, states: Floats) -> Floats:
        first = self.setup.origin.experiment
        return states[first : first + len(self.lengths)]

    def _prepared(self, tuning: Tuning) -> Tuned:
        model, setup, (purpose, threads, engine) = self.model, self.setup, self.backend
        if tuning.control != setup.control:
            setup = replace(setup, control=tuning.control)
        if tuning.weights or tuning.links:
            factors = (tuning.weights or (1.0,) * (setup.outputs - setup.links)) + (
                tuning.links or (1.0,) * setup.links
            )
            setup = replace(setup, experiments=[_weighted(d, factors) for d in setup.experiments])
        if tuning.loss.scales:
            scales = tuning.loss.scales + (np.inf,) * setup.links
            setup = replace(setup, loss=tuning.loss._replace(scales=scales))
        return Tuned(setup, lambda own: engine(model, own, purpose, threads))


def _weighted(data: Experiment, factors: tuple[float, ...]) -> Experiment:
    weights = weights_of(data)
    if weights is None:
        return data
    return data.changed(weights=(columns(weights) * factors).reshape(weights.shape))
