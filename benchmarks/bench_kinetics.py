"""PEtab's problems: solvers against others at one accuracy, and how fits fare."""

import functools
import logging
import math
import time

import numpy as np
import pytest

import nlident as nl
from benchmark_data import locate
from internals import forget_programs, natural_values, params_at, set_tolerance, simulated_states
from peers.fitting import trf_on_likelihood

pytestmark = pytest.mark.filterwarnings("ignore")

PROBLEMS = ["Boehm", "Bruno", "Crauste", "Elowitz", "Fiedler", "Fujita", "Zheng", "Bachmann"]
ACCURACY = 1e-6
STARTS = 10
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


@pytest.mark.parametrize("name", [*PROBLEMS, "Chen"])
def test_from_the_files_to_the_first_gradient(row, target, name):
    forget_programs()
    start = time.perf_counter()
    objective = objective_of(name)
    assert np.isfinite(objective.value_and_grad(objective.start)[1]).all()
    seconds = time.perf_counter() - start
    target(f"{name}, first gradient, s", seconds, at_most=60 if name == "Chen" else 2)
    if name in ("Bachmann", "Chen"):
        label = f"From the PEtab files of {name} to the first gradient"
        row("costs", label, {"Measured": f"{seconds:.2g} s"})


def with_nominal_cost(name):
    problem = nl.from_petab(folder_of(name))
    objective = nl.objective(problem.model, problem.data, threads=1)
    return problem, objective, objective.value(objective.start)


# Negative log-likelihoods at the nominal values, from SciPy's integrators; Liu's is from AMICI.
REFERENCE_COSTS = {
    "Bachmann": -418.406,
    "Beer": -58622.9,
    "Blasi": -642.827,
    "Boehm": 138.222,
    "Borghans": -83.324,
    "Brannmark": 141.889,
    "Bruno": -46.688,
    "Crauste": 190.964,
    "Elowitz": -63.203,
    "Fiedler": -58.584,
    "Fujita": -53.084,
    "Liu": 918.737,  # missed: this value arises only if the control's u_2 = 0 is ignored
    "SalazarCavazos": 367.188,
    "Schwen": 943.999,
    "Zheng": -278.334,
}


@pytest.mark.parametrize("name", REFERENCE_COSTS)
def test_the_nominal_cost_is_the_reference(target, name):
    error = abs(with_nominal_cost(name)[2] - REFERENCE_COSTS[name])
    target(f"{name}, error of the nominal cost", error, at_most=1 if name == "Beer" else 0.01)


def nearby(problem, objective, seed, decades):
    """The model at a random start, and that start."""
    shifts = np.random.default_rng(seed).uniform(-decades, decades, len(objective.start))
    start = np.clip(objective.start + math.log(10) * shifts, objective.lower, objective.upper)
    return problem.model.replace(params=params_at(objective, start)), start


SMALL = ["Blasi", "Borghans", "Brannmark", "Liu", "SalazarCavazos", "Schwen", *PROBLEMS[:-1]]


@pytest.mark.parametrize("name", SMALL)
def test_a_fit_from_the_nominal_values_converges(target, name):
    problem, _, nominal = with_nominal_cost(name)
    result = nl.fit(problem.model, problem.data, threads=1)
    target(f"{name}, success", result.success, at_least=1)
    target(f"{name}, rise in cost", result.cost - nominal, at_most=1e-3)


@pytest.mark.parametrize("name", ["Boehm", "Crauste", "Elowitz", "Fiedler", "Fujita"])
def test_fits_from_a_quarter_of_a_decade_off(row, target, name):
    (problem, objective, nominal), ours, theirs = with_nominal_cost(name), 0, 0
    for seed in range(STARTS):
        model, start = nearby(problem, objective, seed, 0.25)
        if objective.value(start) == math.inf:
            continue  # neither can begin
        ours += nl.fit(model, problem.data, threads=1).cost < nominal + 0.1
        theirs += trf_on_likelihood(objective, start) < nominal + 0.1
    row("starts", name, {"Our fit": int(ours), "SciPy's `trf`": int(theirs)})
    target(f"{name}, more of {STARTS} nearby starts succeed than by trf", ours - theirs, 0)


@pytest.mark.parametrize("name", ["Boehm", "Bruno", "Crauste"])
def test_global_fits_from_the_bounds(row, target, name):
    (problem, objective, nominal), successes, slowest = with_nominal_cost(name), 0, 0
    for seed in range(10):
        anywhere = np.random.default_rng(seed).uniform(objective.lower, objective.upper)
        model, start = (
            problem.model.replace(params=params_at(objective, anywhere)),
            time.perf_counter(),
        )
        cost = nl.fit(model, problem.data, "foraging", seed=seed, threads=1).cost
        slowest = max(slowest, time.perf_counter() - start)
        successes += cost < nominal + 0.1
    row("global", name, {"Successes in 10": int(successes), "Slowest, in seconds": slowest})
    target(f"{name}, global fits of 10", successes, 9)
    target(f"{name}, slowest global fit, s", slowest, at_most=10)


def test_share_of_the_uncertainty(target):
    """What follows the optimiser's last step, in a fit from a tenth of a decade off."""
    problem, objective, _ = with_nominal_cost("Bachmann")
    nl.fit(problem.model, problem.data, threads=1)  # compiles
    model, clock = nearby(problem, objective, 0, 0.1)[0], [time.perf_counter()]
    nl.fit(model, problem.data, callback=lambda _: clock.append(time.perf_counter()), threads=1)
    end = time.perf_counter()
    target("Bachmann, share of the uncertainty", (end - clock[-1]) / (end - clock[0]), at_most=0.2)
