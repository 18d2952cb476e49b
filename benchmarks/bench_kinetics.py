"""PEtab's problems against AMICI and libroadrunner, with every solver tuned to one accuracy."""

import functools
import logging
import math
import time

import numpy as np
import pytest

import nlident as nl
from benchmark_data import locate
from internals import natural_values, set_tolerance, simulated_states

pytestmark = pytest.mark.filterwarnings("ignore")

PROBLEMS = ["Boehm", "Bruno", "Crauste", "Elowitz", "Fiedler", "Fujita", "Zheng", "Bachmann"]
ACCURACY = 1e-6
RTOLS = 10 ** -np.arange(4, 11.1, 0.5)
ATOL_SHARES = 1, 1e-3, 1e-6  # of rtol, as the states have all sorts of sizes


def folder_of(name):
    return next(locate("petab").glob(f"{name}_*"))


def objective_of(name):
    problem = nl.from_petab(folder_of(name))
    return nl.objective(problem.model, problem.data, threads=1)


def seconds_of(function):
    function()
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def loosest(solve, error_of):
    """The function to time, at the first rtol that is accurate enough; None if there is none."""
    for rtol in RTOLS:
        answer, function = solve(rtol)
        if (error := error_of(answer)) <= ACCURACY:
            return function
        if math.isnan(error) and rtol < 1e-5:
            break
    return None


def fastest(forms, error_of):
    """The peer's two best settings, by name. The absolute tolerance is tuned on the first form."""

    def tuned(name, share):
        function = loosest(lambda rtol: forms[name](rtol, share * rtol), error_of)
        return seconds_of(function) if function else math.inf, name, share, function

    first, *others = forms
    best = min((tuned(first, share) for share in ATOL_SHARES), key=lambda each: each[0])
    found = sorted([best, *(tuned(name, best[2]) for name in others)], key=lambda each: each[0])
    return {name: function for _, name, _, function in found[:2] if function}


def ours(objective, answer, timed, error_of):
    def solve(rtol):
        set_tolerance(objective, rtol)
        return answer(), timed

    return loosest(solve, error_of)


def gradient_times(race, name):
    """A little off the nominal values, at which the gradient is 0. The reference is AMICI's."""
    from peers.kinetics import Amici

    objective = objective_of(name)
    values, slopes = natural_values(objective, objective.start)
    shifts = np.random.default_rng(0).uniform(-0.02, 0.02, len(values)) * abs(values) / slopes
    theta = np.clip(objective.start + shifts, objective.lower, objective.upper)
    values, slopes = natural_values(objective, theta)
    forms = Amici(folder_of(name), dict(zip(objective.names, values, strict=True))).forms()
    attempts = (next(iter(forms.values()))(*each)[0] for each in [(1e-12, 1e-14), (1e-11, 1e-12)])
    exact = next(each for each in attempts if np.isfinite(each).all())

    def error_of(answer):
        wrong, norm = answer - exact, np.linalg.norm(exact[1:] * slopes)
        return max(np.linalg.norm(wrong[1:] * slopes) / norm, abs(wrong[0] / exact[0]))

    gradient = functools.partial(objective.value_and_grad, theta)
    own = ours(objective, lambda: np.append(*gradient()) / np.append(1, slopes), gradient, error_of)
    return race(nlident=own, **fastest(forms, error_of))


def test_gradients(race, row, target):
    pytest.importorskip("amici")
    logging.getLogger("amici").setLevel(logging.CRITICAL)
    ratios = []
    for name in PROBLEMS:
        times = gradient_times(race, name)
        own, peer = times.pop("nlident"), min(times, key=times.get)
        ratios.append(times[peer] / own)
        cells = {"Our gradient": 1e3 * own, "AMICI's": 1e3 * times[peer]}
        row("kinetics", name, cells | {"Its best form": peer, "Ratio": round(ratios[-1], 1)})
    target("Gradient, times AMICI, geometric mean", np.exp(np.mean(np.log(ratios))), 10)
    target("Gradient, times AMICI, least", min(ratios), 2)


def state_error(exact):
    peaks = abs(exact).max(axis=0)
    return lambda states: np.max(abs(states - exact) / (peaks + 1e-9 * peaks.max()))


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "Zheng"])
def test_simulation(race, row, target, name):
    """Each is judged by its own states at a tight tolerance. Our time includes the likelihood."""
    pytest.importorskip("roadrunner")
    from peers.kinetics import RoadRunner

    objective, forms = objective_of(name), RoadRunner(folder_of(name)).forms()
    states = functools.partial(simulated_states, objective, objective.start)
    set_tolerance(objective, 1e-12)
    own = ours(objective, states, lambda: objective.value(objective.start), state_error(states()))
    times = race(nlident=own, **fastest(forms, state_error(forms["BDF"](1e-12, 1e-18)[0])))
    own, peer = times.pop("nlident"), min(times.values())
    cells = {"Our simulation": 1e3 * own, "libroadrunner's": 1e3 * peer}
    row("simulations", name, cells | {"Ratio": round(peer / own, 1)})
    target(f"{name}: simulation, times libroadrunner", peer / own, 1)
