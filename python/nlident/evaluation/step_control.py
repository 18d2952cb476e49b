"""Chooses how an ODE is followed, and checks what all its steps' errors add up to.

The integrator controls the error of each step, at any point. On a dense record equal steps in
vector lanes are much faster, so they are proposed if they pass here. The engine checks them again
at each point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from nlident.errors import IntegrationWarning, counted
from nlident.evaluation.part import Source, Tuned, Tuning
from nlident.evaluation.setup import Control, Point
from nlident.evaluation.step_errors import LOOSER, Errors, errors_of

MAX_SUBSTEPS = 4096

_DENSE = 50  # samples in an experiment
_MOST_EQUAL_STEPS = 16
_FREE_STEPS = 1024  # in a simulation; so few take no time beside the rest of a fit
_TIGHTEST = {1: 1e-10, 4: 1e-12}

# Relative to the variation of the outputs. Euler's method could not afford more.
ACCURACY = {1: 1e-4, 4: 1e-7}
_ROUGH_ACCURACY = 1e-3

# An error whose norm is this many residual standard deviations can move no estimate by more than
# as many standard errors.
_BIAS_OF_INTEGRATOR, _BIAS_OF_EQUAL_STEPS, _BIAS_OF_USERS_CHOICE = 0.01, 0.25, 1.0

_Judge = Callable[[Tuning, Errors], bool]


class Verdict(NamedTuple):
    tuning: Tuning
    errors: Errors | None = None
    warning: IntegrationWarning | None = None

    @property
    def error(self) -> float:
        return self.errors.relative if self.errors else 0.0

    @property
    def passed(self) -> bool:
        return self.warning is None and math.isfinite(self.error)

    def digits_of(self, cost: float) -> int:
        """How many are right, up to the six that a report shows."""
        error = self.errors.of_cost if self.errors else 0.0
        if not (cost and 0 < error < math.inf and math.isfinite(cost)):
            return 6
        return min(max(math.floor(math.log10(abs(cost))) - math.floor(math.log10(error)), 1), 6)

    @property
    def facts(self) -> list[str]:
        """For the report."""
        if self.errors is None or self.tuning.substeps:
            return [counted(self.tuning.substeps, "substep")] * bool(self.tuning.substeps)
        steps, stiff, switches = map(int, self.errors.steps)
        counts = {
            "explicit step": steps - stiff,
            "Rosenbrock step": stiff,
            "switch point": switches,
        }
        return [counted(count, name) for name, count in counts.items() if count]


def for_start(source: Source, tuning: Tuning, point: Point) -> Tuning:
    """Steps that are enough to head in the right direction."""
    if not source.setup.stepping.automatic:
        return tuning
    plenty = 2 ** int(math.log2(max(_FREE_STEPS / sum(source.lengths), 1)))
    fewest = max(source.setup.stepping.substeps, plenty)
    found = _with_equal_steps(
        source, tuning, point, fewest, lambda _, errors: errors.relative <= _ROUGH_ACCURACY
    )
    return found.tuning if found else tuning._replace(substeps=0)


def for_simulation(source: Source, tuning: Tuning, point: Point) -> Verdict:
    """Reads no measurement. Substeps or tolerances that the user has set are taken as they are."""
    stepping = source.setup.stepping
    if not stepping.automatic or stepping.has_tolerances:
        return Verdict(tuning)
    allowed = max(ACCURACY[stepping.order], stepping.tolerance)

    def judge(_: Tuning, errors: Errors) -> bool:
        return errors.relative <= allowed

    strict = tuning._replace(control=tuning.control._replace(equal_steps=10 * allowed))
    found = _with_equal_steps(source, strict, point, stepping.substeps, judge)
    return found or _with_integrator(source, tuning, point, judge, "")


def for_solution(source: Source, tuning: Tuning, point: Point, noise: float) -> Verdict:
    """Steps whose error is lost in residuals of standard deviation `noise`."""
    stepping, effect = source.setup.stepping, ", which may bias the estimates"
    if not stepping.order:
        return Verdict(tuning)
    is_chosen = not stepping.automatic or stepping.has_tolerances
    gain = len(source.lengths) if source.setup.links else 1  # the errors of segments add up

    def judge(tried: Tuning, errors: Errors) -> bool:
        own = _BIAS_OF_EQUAL_STEPS if tried.substeps else _BIAS_OF_INTEGRATOR
        is_lost = gain * errors.weighted <= (_BIAS_OF_USERS_CHOICE if is_chosen else own) * noise
        # Large residuals excuse much, but not steps that get the dynamics wrong.
        is_excused = is_lost and gain * errors.relative <= 10 * _ROUGH_ACCURACY
        return is_excused or errors.relative <= ACCURACY[stepping.order]

    if is_chosen:
        errors = errors_of(source, tuning, point)
        is_fine = judge(tuning, errors) or not errors.is_finite
        return Verdict(
            tuning, errors, None if is_fine else _warning(source, tuning, errors, effect)
        )
    found = tuning.substeps and _with_equal_steps(source, tuning, point, tuning.substeps, judge)
    return found or _with_integrator(source, tuning, point, judge, effect)


def _with_equal_steps(
    source: Source, tuning: Tuning, point: Point, substeps: int, judge: _Judge
) -> Verdict | None:
    """The fewest that will do, with room to spare for points nearby."""
    setup, lengths = source.setup, source.lengths
    records = 1 if setup.links else len(lengths)
    if not (sum(lengths) >= _DENSE * records or setup.stepping.interval):
        return None
    if setup.stepping.has_tolerances or not setup.compiled.with_equal_steps():
        return None
    most = max(_MOST_EQUAL_STEPS, substeps)
    while substeps <= most:
        tried = tuning._replace(substeps=substeps)
        if max(source.map(_roughness, tried, point)) <= 0.5:
            errors = errors_of(source, tried, point)
            if judge(tried, errors):
                return Verdict(tried, errors)
        substeps *= 2
    return None


def _roughness(on: Tuned, point: Point) -> float:
    return on.engine.roughness(point)


def _with_integrator(
    source: Source, tuning: Tuning, point: Point, judge: _Judge, effect: str
) -> Verdict:
    """Tightens the tolerance until it will do; or else the tightest that works, with a warning."""
    tuning, best = tuning._replace(substeps=0), None
    while True:
        errors = errors_of(source, tuning, point)
        if not errors.is_finite:
            return best or Verdict(tuning, errors)
        if judge(tuning, errors):
            return Verdict(tuning, errors)
        best = Verdict(tuning, errors, _warning(source, tuning, errors, effect))
        if tuning.control.rtol < 2 * _TIGHTEST[source.setup.stepping.order]:
            return best
        tuning = tuning._replace(control=Control(tuning.control.rtol / LOOSER))


def _warning(source: Source, tuning: Tuning, errors: Errors, effect: str) -> IntegrationWarning:
    size = f"is {errors.relative:.1e} of the output's variation"
    if not math.isfinite(errors.relative):
        size = "is unknown, as the simulation does not stay finite with other steps"
    steps, cure = f"rtol={tuning.control.rtol:.1g}", "The ODE may be chaotic"
    if tuning.substeps:
        steps, cure = f"substeps={tuning.substeps}", "Raise substeps, or leave it out"
    elif source.setup.stepping.has_tolerances:
        cure = "Lower rtol and atol, or leave them out"
    return IntegrationWarning(f"with {steps} the integration error {size}{effect}. {cure}")
