"""Chooses an ODE's steps by comparing a simulation with one that takes twice as many."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.errors import IntegrationWarning, ModelError
from nlident.evaluation import tasks
from nlident.evaluation.engine import Columns
from nlident.evaluation.moments import Moments, moments, pooled
from nlident.evaluation.part import Anchor, Source, Tuned, Tuning
from nlident.evaluation.setup import Point

MAX_SUBSTEPS = 4096
_MOST_STEPS = 30_000_000  # in one simulation, unless that allows fewer than 16 substeps
_MOST_BEFORE_STIFF = 64  # substeps of RK4, past which the Rosenbrock integrator is tried
_MOST_ON_MESH = 64
_ROSENBROCK_PRICE = 4  # of a step, in those of RK4

# Two coarse grids can agree because both miss a pulse that the function makes from t.
_FEWEST_TIMED_STEPS = 1024

# Relative to the variation of the outputs. Euler's method could not afford more.
ACCURACY = {1: 1e-4, 4: 1e-7}
_ROUGH_ACCURACY = 1e-3
_FITTING_MESH, _SIMULATION_MESH = 1e-5, 1e-8  # the error of one step, relative to each state

# An error whose norm is this many residual standard deviations can move no estimate by more than
# as many standard errors.
_HARMLESS_BIAS = 0.25
_TOLERABLE_BIAS = 1.0


class Verdict(NamedTuple):
    tuning: Tuning
    error: float = 0.0  # relative, in the worst output; infinite if the simulation fails
    warning: IntegrationWarning | None = None
    steps: float = 0.0  # in one simulation

    @property
    def passed(self) -> bool:
        return self.warning is None and math.isfinite(self.error)


class _Difference(NamedTuple):
    """Of one part's outputs from those with twice the substeps."""

    outputs: Moments
    squares: Floats  # for each output
    weighted_squares: float
    has_failed: bool
    is_finite: bool
    steps: float


def _difference(on: Tuned, point: Point) -> _Difference:
    shown = on.setup.outputs - on.setup.links
    outputs = on.outputs(point)[:, :shown]
    with np.errstate(all="ignore"):
        finer = on.outputs(point._replace(substeps=2 * point.substeps))[:, :shown]
        errors, has_failed = outputs - finer, False
        if not np.isfinite(errors).all():
            # An output may be undefined at some samples, such as log(x) where x starts at 0.
            undefined = ~np.isfinite(outputs) & ~np.isfinite(finer)
            has_failed = bool(undefined.any()) and not math.isfinite(on.engine.cost(point))
            outputs, errors = np.where(undefined, 0.0, outputs), np.where(undefined, 0.0, errors)
        weighted = on.setup.weights[:, :shown] * errors
        return _Difference(
            moments(outputs),
            np.einsum("ij,ij->j", errors, errors),
            float(np.einsum("ij,ij", weighted, weighted)),
            has_failed,
            bool(np.isfinite(outputs).all()) and not has_failed,
            on.steps * point.substeps,
        )


class _Refinement(NamedTuple):
    """`judge` takes the relative and the weighted error, and returns 1 at the limit."""

    source: Source
    point: Point
    judge: Callable[[float, float], float]
    is_fitting: bool

    def best(self, tuning: Tuning) -> Verdict:
        integrator = self.source.setup.stepping.integrator
        if not self.source.setup.stepping.automatic:
            return self.doubled(tuning, 0)
        if tuning.anchor and (held := self.doubled(tuning, 0)).passed:
            return held
        if tuning.anchor or integrator == "rosenbrock":
            return self._meshed(tuning)
        explicit = self.doubled(
            tuning, _MOST_BEFORE_STIFF if integrator == "auto" else MAX_SUBSTEPS
        )
        if explicit.passed or integrator != "auto":
            return explicit
        implicit = self.if_stiff(tuning)
        if implicit.passed and _ROSENBROCK_PRICE * implicit.steps <= 2 * explicit.steps:
            return implicit
        explicit = self.doubled(explicit.tuning, MAX_SUBSTEPS)
        return min(explicit, implicit, key=lambda each: 0 if each.passed else each.error)

    def if_stiff(self, tuning: Tuning) -> Verdict:
        try:
            return self._meshed(tuning, needs_mesh=True)
        except ModelError:  # too large for a Rosenbrock step
            return Verdict(tuning, math.inf)

    def _meshed(self, tuning: Tuning, needs_mesh: bool = False) -> Verdict:
        tolerance = _FITTING_MESH if self.is_fitting else _SIMULATION_MESH
        anchor = Anchor(
            self.point.parameters.tobytes(), self.point.initial_states.tobytes(), tolerance
        )
        tuning = tuning._replace(substeps=1, anchor=anchor)
        # Without error control, an implicit step can leap over a state's escape to infinity.
        if needs_mesh and math.inf in self.source.map(_steps, tuning, self.point):
            return Verdict(tuning, math.inf)
        return self.doubled(tuning, _MOST_ON_MESH)

    def doubled(self, tuning: Tuning, most: int) -> Verdict:
        """The fewest substeps that will do; or else the most that stay finite, with a warning."""
        setup, lengths, substeps = self.source.setup, self.source.lengths, tuning.substeps
        most = min(most, max(16, _MOST_STEPS // sum(lengths)))
        if setup.stepping.automatic and setup.system and ("t", 0) in setup.system.drives:
            intervals = sum(lengths) - len(lengths) if setup.links else min(lengths) - 1
            while substeps * (intervals or math.inf) < _FEWEST_TIMED_STEPS:
                substeps *= 2
        last_finite = None
        while True:
            verdict, is_finite = self._judged(tuning._replace(substeps=substeps))
            last_finite = verdict if is_finite else last_finite
            if verdict.passed:
                return verdict
            if (substeps := 2 * substeps) > most:
                return last_finite or verdict._replace(warning=None, error=math.inf)

    def _judged(self, tuning: Tuning) -> tuple[Verdict, bool]:
        parts = self.source.map(_difference, tuning, self.point)
        share = 1 - 0.5**self.source.setup.stepping.order  # of the error, that the difference is
        with np.errstate(all="ignore"):
            variation = pooled([part.outputs for part in parts]).variation
            error = float(np.max(np.sqrt(sum(part.squares for part in parts)) / variation)) / share
        bias = math.sqrt(sum(part.weighted_squares for part in parts)) / share
        if math.isnan(error) or any(part.has_failed for part in parts):
            error = math.inf
        is_enough = error < math.inf and self.judge(error, bias) <= 1
        warning = None if is_enough else self._warning(tuning.substeps, error)
        verdict = Verdict(tuning, error, warning, sum(part.steps for part in parts))
        return verdict, all(part.is_finite for part in parts)

    def _warning(self, substeps: int, error: float) -> IntegrationWarning:
        stepping = self.source.setup.stepping
        size = f"is {error:.1e} of the output's variation"
        if not math.isfinite(error):
            size = "is unknown, as the simulation does not stay finite with shorter steps"
        cure = "Raise substeps, or leave it out to have it chosen"
        if stepping.automatic:
            stiff = "stiff, " * (stepping.integrator != "rosenbrock")
            cure = f"The ODE may be {stiff}discontinuous or chaotic"
        effect = ", which may bias the estimates" if self.is_fitting else ""
        return IntegrationWarning(
            f"with substeps={substeps} the integration error {size}{effect}. {cure}"
        )


def _steps(on: Tuned, point: Point) -> float:
    return on.steps


def for_simulation(source: Source, tuning: Tuning, point: Point) -> Verdict:
    """Reads no measurement. Substeps that the user has set are taken as they are."""
    stepping = source.setup.stepping
    if not stepping.automatic:
        return Verdict(tuning)
    allowed = max(ACCURACY[stepping.order], stepping.tolerance)
    return _Refinement(source, point, lambda error, _: error / allowed, False).best(tuning)


def with_stable_slopes(source: Source, verdict: Verdict, point: Point, columns: Columns) -> Verdict:
    """Explicit steps can keep the states bounded where their derivatives explode."""
    tuning, stepping = verdict.tuning, source.setup.stepping
    if tuning.anchor or not stepping.order:
        return verdict
    own, finer = (
        sum(source.map(_slope_squares, each, point, columns))
        for each in (tuning, tuning._replace(substeps=2 * tuning.substeps))
    )
    if np.all((own <= 4 * finer + 1e-300) & (finer <= 4 * own + 1e-300)):
        return verdict
    if stepping.integrator == "auto":
        rough = _Refinement(source, point, lambda error, _: error / _ROUGH_ACCURACY, True)
        if (implicit := rough.if_stiff(tuning)).passed:
            return implicit
    message = (
        f"with substeps={tuning.substeps} the derivatives depend on the step, so the estimates "
        "and their errors are not reliable. The ODE may be stiff in places; "
        'try integrator="rosenbrock"'
    )
    return verdict._replace(warning=IntegrationWarning(message))


def _slope_squares(on: Tuned, point: Point, columns: Columns) -> Floats:
    """Of each column, with the same state of all experiments as one."""
    _, own, shared = tasks.factor(on, point, columns, None)
    with np.errstate(over="ignore"):
        return np.sum(own**2, axis=0)[:-1] + np.pad(
            np.sum(shared**2, axis=0)[:-1], (len(columns.states), 0)
        )


def for_start(source: Source, tuning: Tuning, point: Point, most: int | None = None) -> Tuning:
    """Steps that are enough to head in the right direction. With `most`, only substeps change."""
    if not source.setup.stepping.automatic:
        return tuning
    rough = _Refinement(source, point, lambda error, _: error / _ROUGH_ACCURACY, True)
    return (rough.best(tuning) if most is None else rough.doubled(tuning, most)).tuning


def for_solution(source: Source, tuning: Tuning, point: Point, noise: float) -> Verdict:
    """Steps whose error is lost in residuals of standard deviation `noise`."""
    stepping = source.setup.stepping
    if not stepping.order:
        return Verdict(tuning)
    allowed = _HARMLESS_BIAS if stepping.automatic else _TOLERABLE_BIAS
    gain = len(source.lengths) if source.setup.links else 1  # the errors of segments add up

    def judge(error: float, bias: float) -> float:
        # Large residuals excuse much, but not steps that get the dynamics wrong.
        statistical = max(bias / (allowed * noise + 1e-300), error / (10 * _ROUGH_ACCURACY))
        return min(error / ACCURACY[stepping.order], gain * statistical)

    return _Refinement(source, point, judge, True).best(tuning)
