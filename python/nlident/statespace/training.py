"""Refines a model along a path of ever weaker ridge penalties, and keeps its best held-out point.

The penalty pulls toward the start, in proportion to the errors that are left. The point that is
kept comes with its penalty, so the same fit can be repeated on more data with nothing held out.
"""

import math
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.analysis.free_runs import FreeRuns, measured, merit
from nlident.evaluation import tasks
from nlident.evaluation.part import Part
from nlident.objectives.objective import Objective
from nlident.solvers.gauss_newton import MOST_FACTORED
from nlident.solvers.work import Sizes
from nlident.statespace.equations import with_measurements
from nlident.statespace.linear import spectral_radius, stabilised
from nlident.statespace.matrices import Matrices, flat, independent_unknowns, poles, units_of
from nlident.statespace.problem import Judge, Problem
from nlident.statespace.ridge import GRADIENT_STEPS, Ridge, Stride

_FIRST_PENALTY = 1.0  # for each measurement
_LEAST_PENALTY = 0.03  # below which a linear model has none
_EASING = 3.0
_SLOW = 0.01  # a relative fall of the cost, below which the penalty is eased
_SETTLED = 1e-3  # a fall of the cost, in the noise's variances
_PATIENCE_IF_WORSE, _PATIENCE = 12, 40  # steps
_PRICE_OF_SLOWNESS = 1.2  # a factor on the error
_MUCH_MORE = 1.5
_OVERHEAD = 4e-3  # of a step with its held-out warm-up, in the units of `Sizes`

CONVERGED, OVERFITS = "converged", "stopped early, as the held-out error fell no further"
INTERRUPTED, EXHAUSTED = "stopped by the callback", "reached the iteration limit"


class Stage(NamedTuple):
    matrices: Matrices
    penalty: float
    damping: float
    error: float  # on the held-out data
    training_error: float
    step: int = 0

    @property
    def merit(self) -> float:
        return merit(self.error, self.training_error)


class Training(NamedTuple):
    centre: Matrices
    latest: Stage
    best: Stage
    history: tuple[float, ...] = ()  # the cost after each step
    ending: str = ""  # unless it can go on
    samples: int = 0  # that it was last trained on

    @property
    def order(self) -> int:
        return len(self.centre["A"])

    @property
    def hidden(self) -> int:
        return len(self.centre.get("bias", ()))

    @property
    def merit(self) -> float:
        """A mode that is about as slow as the record is long has often only followed a drift."""
        slowest = min(abs(poles(self.best.matrices)[0]), 1)
        is_too_slow = "K" not in self.centre and slowest ** (self.samples / 4) > 1 / math.e
        return self.best.merit * (_PRICE_OF_SLOWNESS if is_too_slow else 1)

    @property
    def unknowns(self) -> int:
        return independent_unknowns(self.centre)


class Trainer:
    """One model on the problem's training data."""

    def __init__(self, problem: Problem, centre: Matrices, start: Matrices) -> None:
        self._problem, options, scales = problem, problem.options, problem.scales
        model = problem.model(start).starting_from(problem.first_states(start))
        self.sizes = sizes_of(problem, start)
        self.uses_gradients = uses_gradients(problem, self.sizes)
        data = problem.training
        self._runs = FreeRuns(data, 0, scales.y)
        weights = measured(data)[1]
        typical = np.sqrt(np.sum(weights**2, axis=0) / np.maximum(self._runs.counts, 1))
        self._standardising = 1 / (scales.y * np.where(typical > 0, typical, 1.0))
        backend = options.backend
        backend = backend._replace(purpose="gradient" if self.uses_gradients else "sensitivity")
        if options.predicts:
            part = Part(model.predictor, list(map(with_measurements, data)), backend)
        else:
            part = Part(model, data, backend)
        self._objective = Objective(part)
        self.theta = self._objective.start
        params, states = model.params, model.initial.param.value.size
        self._units = np.append(flat(units_of(centre, scales))[params.flat.free], np.ones(states))
        self._centre = np.append(flat(centre)[params.flat.free], self.theta[-states:])
        self._is_weight = np.arange(len(self.theta)) < len(self.theta) - states
        self._order, self._balance = model.initial.size, np.zeros(len(scales.y))
        is_linear_run = "bias" not in start and not options.predicts
        self._stays_stable = is_linear_run and spectral_radius(start["A"]) <= 1
        self._measure()

    @property
    def matrices(self) -> Matrices:
        return self._objective.params_at(self.theta) | {"noise": self._noise}

    @property
    def first_states(self) -> Floats:
        return self.theta[~self._is_weight].reshape(-1, self._order)

    @property
    def observations(self) -> int:
        return self._objective.observations

    def step(self, penalty: float, damping: float) -> Stride:
        objective = self._objective
        if not math.isfinite(self.error):
            return Stride(self.theta, 0.0, damping)
        self._balance_outputs()
        level = math.sqrt(2 * objective.value(self.theta) / objective.observations)
        # Initial states are held no more tightly than their own spread says.
        weights = level * np.sqrt(np.where(self._is_weight, penalty, min(penalty, 1.0)))
        ridge = Ridge(objective, self._centre, self._units, weights)
        if self.uses_gradients:
            stride = ridge.quasi_newton_steps(self.theta, self._allowed)
        else:
            stride = ridge.damped_step(self.theta, damping, self._allowed)
        self.theta = stride.theta
        self._measure()
        return stride

    def _measure(self) -> None:
        outputs = self._objective.map(tasks.outputs, self.theta)
        errors, spread = self._runs.rmse(outputs), self._problem.scales.y
        self._noise = np.minimum(errors, spread)
        self.error, self.cost = self._runs.error(outputs), self._runs.cost(outputs)

    def _balance_outputs(self) -> None:
        """With these weights, the cost falls as the mean of the outputs' relative errors does."""
        objective, criterion = self._objective, self._problem.options.criterion
        errors = self._noise / self._problem.scales.y + 1e-300
        balance = np.sqrt(errors.mean() / np.maximum(errors, 1e-3 * errors.max()))
        if not np.allclose(self._balance, balance, rtol=0.1, atol=0):
            self._balance, weights = balance, balance * self._standardising
            objective.tuning = objective.tuning._replace(weights=tuple(weights.tolist()))
        if criterion.loss != "linear":
            objective.tuning = criterion.first_tuning(objective, self.theta)

    def _allowed(self, theta: Floats) -> Floats:
        if not (self._stays_stable and np.isfinite(theta).all()):
            return theta
        a, rest = np.split(theta, [self._order**2])
        return np.append(stabilised(a.reshape(self._order, -1), reflect=False), rest)


def sizes_of(problem: Problem, matrices: Matrices) -> Sizes:
    order, count = len(matrices["A"]), sum(each.size for each in matrices.values())
    operations = 2 * count + 50 * len(matrices.get("bias", ()))
    unknowns = count + order * len(problem.training)
    return Sizes(problem.samples, len(matrices["C"]), order, count + order, unknowns, operations)


def uses_gradients(problem: Problem, sizes: Sizes) -> bool:
    if problem.options.method == "auto":
        return sizes.unknowns > MOST_FACTORED
    return problem.options.method == "quasi-newton"


def work_of_step(problem: Problem, matrices: Matrices) -> float:
    sizes = sizes_of(problem, matrices)
    held_out = sizes._replace(samples=sum(map(len, problem.held_out.experiments))).simulation
    overhead = held_out + _OVERHEAD * (1 + len(problem.held_out.experiments) / 20)
    if uses_gradients(problem, sizes):
        return overhead + GRADIENT_STEPS * sizes.quasi_newton_step
    return overhead + sizes.factor + 5 * sizes.simulation + 1e-10 * sizes.unknowns**3


def begun(problem: Problem, start: Matrices) -> Training:
    penalty = _FIRST_PENALTY * problem.samples * len(problem.scales.y)
    stage = Stage(start, penalty, 0.0, math.inf, math.inf)
    return Training(start, stage, stage)


def trained(problem: Problem, training: Training, steps: int) -> Training:
    """Goes on for at most so many steps. One that has ended starts anew on much more data."""
    centre, latest, best, history, *_ = training
    if training.ending in (CONVERGED, OVERFITS) and problem.samples > _MUCH_MORE * training.samples:
        latest = best = best._replace(step=latest.step)
    elif training.ending:
        return training
    trainer, options = Trainer(problem, centre, latest.matrices), problem.options
    judge = Judge(problem, latest.matrices)

    def reached(penalty: float, damping: float, step: int) -> Stage:
        matrices = trainer.matrices
        return Stage(matrices, penalty, damping, judge.error(matrices), trainer.error, step)

    if not history:
        latest = best = reached(latest.penalty, latest.damping, 0)
    penalty, ending = latest.penalty, ""
    least = _LEAST_PENALTY if training.hidden else 0.0
    settled = max(_SETTLED / trainer.observations, options.tolerance**2)
    for _ in range(steps):
        if options.most_steps is not None and latest.step >= options.most_steps:
            break
        stride = trainer.step(penalty, latest.damping)
        latest, history = (
            reached(penalty, stride.damping, latest.step + 1),
            (*history, trainer.cost),
        )
        best = latest if latest.error < best.error else best
        is_worse = latest.error > best.error * problem.held_out.margin
        if problem.observer and problem.observer(latest.matrices, trainer.cost, latest.error):
            ending = INTERRUPTED
        elif penalty == least and stride.fall < settled:
            best, ending = (best, OVERFITS) if is_worse else (latest, CONVERGED)
        elif latest.step - best.step >= _patience(best, is_worse and not training.hidden):
            ending = OVERFITS
        if ending:
            break
        if stride.fall < _SLOW:
            penalty = penalty / _EASING if penalty > _EASING * _LEAST_PENALTY else least
    if not ending and options.most_steps is not None and latest.step >= options.most_steps:
        ending = EXHAUSTED
    best = best._replace(error=problem.error(best.matrices))  # as `simulate` has it
    return Training(
        centre, latest._replace(penalty=penalty), best, history, ending, problem.samples
    )


def _patience(best: Stage, is_lost: bool) -> int:
    """A network often gets worse on the way to much better; a linear model does not."""
    return max(_PATIENCE_IF_WORSE if is_lost else _PATIENCE, best.step // 2)


def refitted(problem: Problem, training: Training, steps: int) -> tuple[Matrices, Floats, int]:
    """The best stage, moved toward its penalty's optimum on this problem's training data.

    Returns the model in white states, its first ones, and the steps taken.
    """
    stage, taken = training.best, 0
    trainer, damping = Trainer(problem, training.centre, stage.matrices), stage.damping
    while taken < steps:
        _, fall, damping = trainer.step(stage.penalty, damping)
        taken += 1
        stops = problem.observer and problem.observer(trainer.matrices, trainer.cost, math.inf)
        if stops or fall < _SETTLED / trainer.observations:
            break
    return (*problem.whitened(trainer.matrices, trainer.first_states), taken)
