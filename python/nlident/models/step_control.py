"""Chooses an ODE's substeps by comparing a simulation with one that takes twice as many."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.errors import IntegrationWarning
from nlident.models.engine import Engine
from nlident.models.setup import Point, Setup

MAX_SUBSTEPS = 4096
_MOST_STEPS = 30_000_000  # in one simulation, unless that allows fewer than 16 substeps

# Two coarse grids can agree because both miss a pulse that the function makes from t.
_FEWEST_TIMED_STEPS = 1024

# Relative to the variation of the outputs. Euler's method could not afford more.
_ACCURACY = {1: 1e-4, 4: 1e-7}
_ROUGH_ACCURACY = 1e-3

# An error whose norm is this many residual standard deviations can move no estimate by more than
# as many standard errors.
_HARMLESS_BIAS = 0.25
_TOLERABLE_BIAS = 1.0


class Verdict(NamedTuple):
    substeps: int
    outputs: Floats
    error: float  # relative, in the worst output
    warning: IntegrationWarning | None


# Takes outputs and their errors, and returns the error as a multiple of what is allowed.
_Judge = Callable[[Floats, Floats], float]


def _variation(values: Floats) -> Floats:
    """Each column's distance from its mean, with a floor for one that is all but constant."""
    channels = np.ascontiguousarray(values.T)
    mean = channels.mean(axis=1)
    spread = _norms((channels - mean[:, None]).T)
    return np.maximum(spread, 1e-6 * math.sqrt(len(values)) * np.abs(mean) + 1e-300)


def _norms(values: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->j", values, values))


def _relative_error(outputs: Floats, errors: Floats) -> float:
    return float(np.max(_norms(errors) / _variation(outputs)))


def _refine(
    setup: Setup,
    engine: Engine,
    point: Point,
    judge: _Judge,
    fitting: bool,
    most: int = MAX_SUBSTEPS,
) -> Verdict:
    stepping, substeps = setup.stepping, point.substeps
    most = min(most, max(16, _MOST_STEPS // setup.samples)) if stepping.automatic else 0
    if stepping.automatic and ("t", 0) in setup.program.system.drives:
        while substeps * (min(map(len, setup.experiments)) - 1 or math.inf) < _FEWEST_TIMED_STEPS:
            substeps *= 2
    outputs = engine.simulate(point._replace(substeps=substeps))[0]
    last_finite = None
    while True:
        finer = engine.simulate(point._replace(substeps=2 * substeps))[0]
        with np.errstate(all="ignore"):
            # An output may be undefined at some samples, such as log(x) where x starts at 0.
            undefined = ~np.isfinite(outputs) & ~np.isfinite(finer)
            failed = undefined.any() and not math.isfinite(
                engine.cost(point._replace(substeps=substeps))
            )
            known = np.where(undefined, 0.0, outputs) if undefined.any() else outputs
            errors = np.where(undefined, 0.0, outputs - finer) / (1 - 0.5**stepping.order)
            error = _relative_error(known, errors)
            if not failed and judge(known, errors) <= 1:
                return Verdict(substeps, outputs, error, None)
        verdict = Verdict(substeps, outputs, error, _warning(setup, substeps, error, fitting))
        if np.isfinite(outputs[~undefined]).all() and not failed:
            last_finite = verdict
        if 2 * substeps > most:
            return last_finite or verdict._replace(warning=None)
        substeps, outputs = 2 * substeps, finer


def _warning(setup: Setup, substeps: int, error: float, fitting: bool) -> IntegrationWarning:
    size = f"is {error:.1e} of the output's variation"
    if not math.isfinite(error):
        size = "is unknown, as the simulation does not stay finite with shorter steps"
    cure = "Raise substeps, or leave it out to have it chosen"
    if setup.stepping.automatic:
        cure = "The ODE may be stiff, discontinuous or chaotic"
    effect = ", which may bias the estimates" if fitting else ""
    return IntegrationWarning(
        f"with substeps={substeps} the integration error {size}{effect}. {cure}"
    )


def for_simulation(setup: Setup, engine: Engine, point: Point) -> Verdict:
    """Reads no measurement. Substeps that the user has set are taken as they are."""
    if not setup.stepping.automatic:
        return Verdict(point.substeps, engine.simulate(point)[0], 0.0, None)
    allowed = max(_ACCURACY[setup.stepping.order], setup.stepping.tolerance)
    return _refine(setup, engine, point, lambda y, e: _relative_error(y, e) / allowed, False)


def for_start(setup: Setup, engine: Engine, point: Point, most: int = MAX_SUBSTEPS) -> int:
    """Substeps that are enough to head in the right direction."""
    if not setup.stepping.automatic:
        return point.substeps
    judge: _Judge = lambda y, e: _relative_error(y, e) / _ROUGH_ACCURACY  # noqa: E731
    return _refine(setup, engine, point, judge, True, most).substeps


def for_solution(setup: Setup, engine: Engine, point: Point, noise: float) -> Verdict:
    """Substeps whose error is lost in residuals of standard deviation `noise`."""
    stepping = setup.stepping
    if not stepping.order:
        return Verdict(point.substeps, engine.simulate(point)[0], 0.0, None)

    def judge(outputs: Floats, errors: Floats) -> float:
        bias = math.hypot(*_norms(setup.weights * errors))
        relative = _relative_error(outputs, errors)
        allowed = _HARMLESS_BIAS if stepping.automatic else _TOLERABLE_BIAS
        # Large residuals excuse much, but not steps that get the dynamics wrong.
        statistical = max(bias / (allowed * noise + 1e-300), relative / (10 * _ROUGH_ACCURACY))
        return min(relative / _ACCURACY[stepping.order], statistical)

    return _refine(setup, engine, point, judge, True)
