"""A model on the experiments that one process holds.

Whatever reads the samples is a task: a function of a `Tuned` part, a point and other arguments,
whose results from several parts can be combined. So a fit is the same code wherever its data are.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.data import Data, columns, weights_of
from nlident.models.budget import Budget
from nlident.models.engine import Engine
from nlident.models.loss import Loss
from nlident.models.meshed import MeshedEngine
from nlident.models.model import Model
from nlident.models.setup import Origin, Point, Setup

Answer = TypeVar("Answer")


class Anchor(NamedTuple):
    """The point at which error control chose an ODE's steps, which are then held."""

    parameters: bytes
    initial_states: bytes
    tolerance: float


class Tuning(NamedTuple):
    """What defines the cost while an optimiser runs, and may be revised between its runs."""

    substeps: int = 1
    anchor: Anchor | None = None  # the Rosenbrock integrator, on the mesh chosen there
    weights: tuple[float, ...] = ()  # on each output, besides the data's own
    links: tuple[float, ...] = ()  # the weights of the gaps between shooting segments
    loss: Loss = Loss()
    prior_weight: float = 1.0


def own_engine(model: Model, setup: Setup, purpose: Purpose, threads: int) -> Engine:
    return model._engine(setup, purpose, threads)


class Backend(NamedTuple):
    purpose: Purpose
    threads: int
    engine: Callable[[Model, Setup, Purpose, int], Engine] = own_engine


class Tuned:
    """`steps` is the number of samples and mesh points; infinite if no mesh could be found."""

    def __init__(self, engine: Engine, steps: float) -> None:
        self.engine = engine
        self.setup = engine.setup
        self.steps = steps
        self._outputs: dict[tuple[bytes, bytes, int], Floats] = {}

    def outputs(self, point: Point) -> Floats:
        """Remembers the last two, which are those that an error check compared."""
        key = point.parameters.tobytes(), point.initial_states.tobytes(), point.substeps
        if (found := self._outputs.get(key)) is None:
            found = self.engine.simulate(point)[0]
            self._outputs = dict([*self._outputs.items(), (key, found)][-2:])
        return found


class Source(Protocol):
    """One part, or several on workers. Of the latter, `setup` has only each first sample."""

    @property
    def setup(self) -> Setup: ...
    @property
    def lengths(self) -> list[int]: ...
    def map(
        self, task: Callable[..., Answer], tuning: Tuning, point: Point, *arguments: Any
    ) -> list[Answer]: ...


class Part:
    def __init__(
        self,
        model: Model,
        data: Any,
        backend: Backend,
        budget: Budget | None = None,
        origin: Origin | None = None,
    ) -> None:
        self.model, self.data, self.backend = model, data, backend
        self._context: dict[str, Any] = {"budget": budget or Budget(), "origin": origin or Origin()}
        self._tuned: dict[Tuning, Tuned] = {}

    @cached_property
    def setup(self) -> Setup:
        return replace(self.model._setup(self.data), **self._context)

    @property
    def lengths(self) -> list[int]:
        return self.setup.lengths

    def map(
        self, task: Callable[..., Answer], tuning: Tuning, point: Point, *arguments: Any
    ) -> list[Answer]:
        own = Point(point.parameters, self._own(point.initial_states), tuning.substeps)
        return [task(self.tuned(tuning), own, *arguments)]

    def tuned(self, tuning: Tuning) -> Tuned:
        key = Tuning(1, *tuning[1:-1])
        if (found := self._tuned.get(key)) is None:
            found = self._prepared(tuning)
            self._tuned = dict([*self._tuned.items(), (key, found)][-2:])
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code and the kernels' copies of the data stay behind."""
        return Part, (self.model, self.data, self.backend, None, self._context["origin"])

    def __sizeof__(self) -> int:
        """Tells a scheduler that this is dear to move."""
        return sum(a.nbytes for data in self.setup.experiments for a, _ in data._signals())

    def _own(self, states: Floats) -> Floats:
        first = self.setup.origin.experiment
        return states[first : first + len(self.lengths)]

    def _prepared(self, tuning: Tuning) -> Tuned:
        model, setup, (purpose, threads, engine) = self.model, self.setup, self.backend
        if tuning.anchor:
            model = model._with(_stepping=model._stepping._replace(integrator="rosenbrock"))
            setup = replace(model._setup(self.data), **self._context)
        if tuning.weights or tuning.links:
            factors = (tuning.weights or (1.0,) * (setup.outputs - setup.links)) + (
                tuning.links or (1.0,) * setup.links
            )
            setup = replace(setup, experiments=[_weighted(d, factors) for d in setup.experiments])
        if tuning.loss.scales:
            scales = tuning.loss.scales + (np.inf,) * setup.links
            setup = replace(setup, loss=tuning.loss._replace(scales=scales))

        def engine_on(own: Setup) -> Engine:
            return engine(model, own, purpose, threads)

        if not tuning.anchor:
            return Tuned(engine_on(setup), setup.samples)
        parameters, states, tolerance = tuning.anchor
        rows = np.frombuffer(states).reshape(-1, setup.initial.size)
        meshes = engine_on(setup).mesh(Point(np.frombuffer(parameters), self._own(rows)), tolerance)
        if meshes is None:
            return Tuned(engine_on(setup), np.inf)
        meshed = MeshedEngine(setup, meshes, model._linear_inputs, engine_on)
        return Tuned(meshed, meshed.inner.setup.samples)


def _weighted(data: Data, factors: tuple[float, ...]) -> Data:
    weights = weights_of(data)
    if weights is None:
        return data
    return data._with(weights=(columns(weights) * factors).reshape(weights.shape))
