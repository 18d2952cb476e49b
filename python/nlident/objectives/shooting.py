"""Multiple shooting: each segment has a state of its own, and the gaps weigh ever more."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from nlident import _core
from nlident._types import Floats, Indices
from nlident.errors import ModelError
from nlident.evaluation import tasks
from nlident.evaluation.engine import Columns, Engine
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.part import Part, Tuned, Tuning
from nlident.evaluation.setup import Point, Setup
from nlident.objectives.objective import Objective
from nlident.objectives.priors import GivenPriors
from nlident.objectives.segments import segmented
from nlident.objectives.unknowns import Unknowns
from nlident.parameters import Param
from nlident.solvers.chain import LEAST_DAMPING, Chain
from nlident.solvers.problem import Outcome

# A gap's weight, in units of what a segment's own samples say about its state.
_TIGHTNESS = (0.3, 3.0, 30.0, 300.0, 1e4, 1e5, 1e6)
_RESUMED_FROM, _JOINED_FROM = 300.0, 1e4
_NEGLIGIBLE_GAPS = 1e-3  # their cost, in variances of the noise
_ROUGHLY = 1e-3, 100  # a tolerance and iterations

# Runs the trust region on an objective from a start, to a tolerance and for some iterations, or
# else as the user has set.
_Descend = Callable[..., Outcome]


class Shooting(Objective):
    """The unknowns are the parameters and each segment's first state."""

    def __init__(self, whole: Objective, length: int | None, priors: GivenPriors | None) -> None:
        setup, given, part = whole.setup, whole.unknowns.initial, whole.source
        assert isinstance(part, Part)
        if setup.system is None or not part.model.initial.size:
            raise ModelError("shooting needs an ODEModel or a DiscreteModel")
        self._whole, self._part, self._size = whole, part, setup.initial.size
        starts = part.model.first_states(setup.experiments, given.value)
        self._segments = segments = segmented(setup, setup.system, starts, length)
        linked = replace(
            part.model, links=self._size, initial=InitialState(Param(np.zeros((1, 2 * self._size))))
        )
        source = Part(linked, segments.data, part.backend, setup.budget)
        defaults = -np.inf, np.inf, False, False
        lower, upper, fixed, log = (np.full(segments.states.shape, a) for a in defaults)
        first = segments.is_first
        segments.states[first] = given.value
        lower[first], upper[first], fixed[first] = given.lower, given.upper, given.fixed
        log[first] = given.log
        self._columns = Columns(range(2 * self._size), whole.unknowns.columns.parameters)
        super().__init__(
            source,
            priors,
            Unknowns(setup.params, Param(segments.states, lower, upper, fixed, log=log)),
        )
        self.degrees = whole.degrees
        self.given_priors = priors
        self._gap_size = 0.0
        self._has_begun = False
        if self.priors and self.priors.chosen.max(initial=-1) >= len(self._columns.parameters):
            raise ModelError("with shooting, priors are for parameters, not initial states")

    def point(self, theta: Floats) -> Point:
        parameters, states, _ = super().point(theta)
        return Point(parameters, np.hstack([states, np.roll(states, -1, axis=0)]))

    def signal_norm(self, theta: Floats) -> float:
        return max(super().signal_norm(theta), self._gap_size)

    def without_derivative(self, theta: Floats) -> Indices:
        chain = self.chain(theta)
        return np.flatnonzero(~np.isfinite(chain.norms()[chain.places]))

    def chain(self, theta: Floats, residuals_at: Floats | None = None) -> Chain:
        chain = self.natural_chain(theta, theta if residuals_at is None else residuals_at)
        return chain.scaled(self.unknowns.slopes(theta)) if self.unknowns.has_logs else chain

    def natural_chain(self, theta: Floats, residuals_at: Floats) -> Chain:
        """By the unknowns in their own units."""
        other = None if residuals_at is theta else self.point(residuals_at)
        [(_, own, shared)] = self.map(tasks.factor, theta, self._columns, other)
        count, free = len(self._columns.parameters), self.unknowns.free
        if self.priors:
            rows = self.priors.rows(theta, residuals_at, self.tuning.prior_weight, count)
            rows[:, :-1] /= self.unknowns.slopes(theta)[:count]
            shared = np.vstack([shared, rows])
        places = np.append(np.arange(count), free[count:] - self.setup.params.size + count)
        return Chain(own.reshape(-1, 2 * self._size, own.shape[1]), shared, places)

    def descend(self, theta: Floats, descent: _Descend) -> Outcome:
        """Tightens the gaps step by step, until they are lost in the noise."""
        is_first, self._has_begun = not self._has_begun, True
        theta = self._in_domain(theta) if is_first else theta
        units = self._gap_units(theta)
        if is_first and not self._segments.is_measured.all():
            self._weigh_gaps(theta, _TIGHTNESS[0] * units)
            theta = descent(
                self.holding(slice(len(self._columns.parameters)), theta), theta, *_ROUGHLY
            ).theta
        for tightness in (each for each in _TIGHTNESS if is_first or each >= _RESUMED_FROM):
            self._weigh_gaps(theta, tightness * units)
            outcome = descent(self, theta, *(_ROUGHLY if tightness < _JOINED_FROM else ()))
            theta, [gaps] = outcome.theta, self.map(_gap_cost, outcome.theta)
            allowed = _NEGLIGIBLE_GAPS * self.squares(outcome.cost) / 2 / self.observations
            rounding = (1e-13 + self.precision) * self.signal_norm(theta)
            if tightness >= _JOINED_FROM and gaps <= allowed + rounding**2:
                return outcome
        message = "the segments do not join into one trajectory; try longer segments"
        cause = "" if outcome.success else f"{outcome.message}; "
        return outcome._replace(success=False, message=cause + message)

    def detached(self, local: Part) -> "Shooting":
        return super().detached(cast(Part, self.source))

    def as_given(self, theta: Floats) -> tuple[Objective, Floats]:
        parameters, states, _ = self.unknowns.point(theta)
        values = np.append(parameters, states[self._segments.is_first])
        return self._whole, self._whole.unknowns.theta_of(values[self._whole.unknowns.free])

    def uncut(self, theta: Floats) -> tuple[Objective, Floats]:
        """Linearised about the joined trajectory, which a simulation from its
        first state might not follow."""
        outputs, slopes = self._trajectory(theta)
        at, chosen = self._whole.point(self.as_given(theta)[1]), self._columns.parameters
        backend = self._part.backend._replace(
            engine=lambda _, setup, *__: _Linearised(setup, at, chosen, outputs, slopes)
        )
        source = Part(self._part.model, self._part.experiments, backend)
        return _Joined(source, self, theta), self.as_given(theta)[1]

    def _in_domain(self, theta: Floats) -> Floats:
        """A noisy guess may be outside the model's domain; such a segment starts as the first."""
        [outputs], point = self.map(tasks.outputs, theta), self.unknowns.point(theta)
        is_finite = np.array([np.isfinite(part[-1]).all() for part in self.setup.split(outputs)])
        first = np.flatnonzero(self._segments.is_first)[np.cumsum(self._segments.is_first) - 1]
        states = np.where(is_finite[:, None], point.initial_states, point.initial_states[first])
        return self.unknowns.theta_of(np.append(point.parameters, states)[self.unknowns.free])

    def _gap_units(self, theta: Floats) -> Floats:
        size = self._size
        own = self.retuned(links=(0.0,) * size).natural_chain(theta, theta).own
        units = np.sqrt(np.mean(np.sum(own[:, :, :size] ** 2, axis=1), axis=0))
        # A state that no segment shows by itself is weighed by its size.
        sizes = abs(self.unknowns.point(theta).initial_states).max(axis=0)
        unseen = super().signal_norm(theta) / math.sqrt(len(own)) / np.where(sizes, sizes, 1.0)
        return np.where((units > 0) & (units < np.inf), units, np.where(unseen, unseen, 1.0))

    def _weigh_gaps(self, theta: Floats, weights: Floats) -> None:
        self.tuning = self.tuning._replace(links=tuple(weights.tolist()))
        self._gap_size = float(np.linalg.norm(weights * self.unknowns.point(theta).initial_states))

    def _trajectory(self, theta: Floats) -> tuple[Floats, Floats]:
        """The outputs, and their derivatives by the experiment's first state and the parameters."""
        size, count = self._size, len(self._columns.parameters)
        chain = self.natural_chain(theta, theta)
        norms = chain.norms()
        transitions = _core.solve_chain(*chain[:2], LEAST_DAMPING * np.where(norms, norms, 1.0))[2]
        [outputs] = self.map(tasks.outputs, theta)
        plain = self.retuned(weights=(), links=(), loss=Tuning().loss)
        [(_, rows)] = plain.map(tasks.jacobian, theta, self._columns)
        weights = self.setup.slopes(outputs)
        rows = rows.reshape(*weights.shape, -1) / np.where(weights, weights, np.inf)[:, :, None]
        is_first, edges = self._segments.is_first, np.cumsum(self.setup.lengths)
        slopes = np.concatenate([rows[:, :-size, :size], rows[:, :-size, 2 * size : -1]], axis=2)
        carried = np.eye(size + count)
        for first, transition, own in zip(
            is_first, transitions, self.setup.split(slopes), strict=True
        ):
            carried[:size] = np.eye(size, size + count) if first else transition @ carried
            own[:] = own @ carried
        shared = edges[:-1][~is_first[1:]] - 1
        return np.delete(outputs[:, :-size], shared, axis=0), np.delete(slopes, shared, axis=0)


def _gap_cost(on: Tuned, point: Point) -> float:
    return float(np.sum(on.setup.errors(on.outputs(point))[:, -on.setup.links :] ** 2)) / 2


class _Joined(Objective):
    def __init__(self, source: Part, shooting: Shooting, solution: Floats) -> None:
        super().__init__(source, shooting.given_priors)
        self.tuning = shooting.tuning._replace(links=())
        self._shooting, self._solution = shooting, solution

    def change(self, theta: Floats, other: Floats) -> float:
        shooting, solution = self._shooting, self._solution
        count = len(self.unknowns.columns.parameters)
        if np.any(theta[count:] != other[count:]):
            return math.nan  # every segment's state would have to follow
        return shooting.change(solution, np.append(other[:count], solution[count:]))


class _Linearised(Engine):
    def __init__(
        self, setup: Setup, at: Point, chosen: Sequence[int], outputs: Floats, slopes: Floats
    ) -> None:
        super().__init__(setup)
        self._at, self._chosen, self._outputs, self._slopes = at, chosen, outputs, slopes

    def simulate(self, point: Point, states: bool = False) -> tuple[Floats, Floats]:
        moved = np.repeat(
            point.initial_states - self._at.initial_states, self.setup.lengths, axis=0
        )
        changed = (point.parameters - self._at.parameters)[self._chosen]
        change = np.hstack([moved, np.tile(changed, (len(moved), 1))])
        return self._outputs + np.einsum("kij,kj->ki", self._slopes, change), moved[:, :0]

    def jacobian(self, point: Point, columns: Columns) -> tuple[float, Floats]:
        cost, residuals = self.residuals(point)
        places = self.setup.initial.size + np.searchsorted(self._chosen, columns.parameters)
        slopes = self._slopes[:, :, [*columns.states, *places]]
        weighted = slopes * self.setup.slopes(self.simulate(point)[0])[:, :, None]
        return cost, np.column_stack([weighted.reshape(residuals.size, -1), residuals.ravel()])
