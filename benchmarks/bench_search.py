"""How long the searches take. bench_success.py counts how often they succeed."""

import time

import numpy as np
import pytest
import scipy.optimize

import benchmark_data
import cascaded_tanks
import nlident as nl
from internals import compiled_function, forage
from jobs.problems import box, rastrigin

pytestmark = pytest.mark.filterwarnings("ignore::nlident.FitWarning")
BOX, EVALUATIONS, SWARM = box(8, -5.12, 5.12), 20_000, 32


def swarm(threads, scale):
    options = {"max_evals": scale * EVALUATIONS, "population": SWARM, "threads": threads}
    return lambda: nl.minimize(rastrigin, bounds=BOX, mode="traced", **options).nfev


def test_evaluations_a_second(survey, target):
    """The searches differ, so only their numbers of evaluations are the same. pygmo has its own
    Rastrigin function in C++, and where the minimum lies does not matter here."""
    import pygmo

    def pso():
        algorithm = pygmo.algorithm(pygmo.pso(gen=EVALUATIONS // SWARM - 1, seed=0))
        members = pygmo.population(pygmo.rastrigin(8), SWARM, seed=0)
        return algorithm.evolve(members).problem.get_fevals()

    compiled = compiled_function(rastrigin, 8)
    more = {
        "traced already": lambda: forage(compiled, BOX, max_evals=EVALUATIONS, population=SWARM),
        "reference": lambda: nl.reference.forage(rastrigin, BOX, EVALUATIONS // SWARM, SWARM),
    }
    times = survey("Foraging, 20,000 evaluations", swarm, {"pygmo's PSO": pso}, more=more)
    target("Evaluations a second, times PSO", times["peer"] / times["traced already"], 2)
    target("The same, times the reference", times["reference"] / times["traced already"], 20)


_RANDOM = np.random.default_rng(0)
MINIMUM = _RANDOM.uniform(-2, 2, 30)
AXES = np.linalg.qr(_RANDOM.normal(size=(30, 30)))[0] * np.sqrt(np.linspace(1, 10, 30))


def bowl(x):
    return 1 + np.sum(((x - MINIMUM) @ AXES) ** 2, axis=-1)


def table_search(threads, scale):
    return lambda: nl.minimize(bowl, np.zeros(30), mode="batched", threads=threads).fun


def test_orthogonal_search(survey):
    """To the minimum of a shifted and rotated bowl, which is 1. Both sides evaluate in batches."""
    start, offsets = np.zeros(30), 1e-8 * np.eye(31, 30)

    def with_differences(x):
        values = bowl(x + offsets)
        return values[-1], (values[:-1] - values[-1]) / 1e-8

    def peer():
        return scipy.optimize.minimize(with_differences, start, method="L-BFGS-B", jac=True).fun

    peers = {"L-BFGS-B with differences": peer}
    survey("Orthogonal search, smooth bowl", table_search, peers, tolerance=1e-6, grows=False)


def test_global_tanks_fit(row, target):
    from peers.overflowing_tanks import Searches

    data, model = benchmark_data.tanks()[0], cascaded_tanks.model()
    objective, goal = nl.objective(model, data), 1.01 * cascaded_tanks.BEST_KNOWN_COST
    peers = Searches(data, objective.lower, objective.upper, goal)
    assert peers.costs(np.full(10, 0.5))[0] == pytest.approx(objective.value(objective.start))

    def ours(method, **options):
        return lambda seed: nl.fit(model, data, method, seed=seed, threads=1, **options).cost

    def is_there(at):
        return at.cost <= goal

    whole, stopped = "Our foraging, the whole fit", "Our foraging, stopped at the goal"
    rivals = {  # with their numbers of seeds
        "`least_squares` from random starts, over Numba": (peers.multistart, 20),
        "`differential_evolution` over Numba": (peers.evolution, 5),
    }
    searches = {
        whole: (ours("foraging"), 20),
        stopped: (ours("foraging", callback=is_there), 10),
        "Our multistart, stopped at the goal": (ours("multistart", callback=is_there), 10),
        **rivals,
    }
    ours("foraging", max_evals=5000)(0)  # compiles the model
    times, reached = {name: [] for name in searches}, dict.fromkeys(searches, 0)
    for seed in range(20):
        for name, (search, seeds) in searches.items():
            if seed < seeds:
                start = time.perf_counter()
                reached[name] += int(search(seed) <= goal)
                times[name].append(time.perf_counter() - start)
    spent = {name: sum(times[name]) / count for name, count in reached.items() if count}
    for name, count in reached.items():
        cells = {"Successes": f"{count} of {len(times[name])}", "Seconds for each": spent.get(name)}
        row("tanks", name, cells)
    fastest = min(seconds for name, seconds in spent.items() if name in rivals)
    target("Global tanks fit, seeds of 20 within 1%", reached[whole], 19)
    target("Global tanks fit, slowest seed, s", max(times[whole]), at_most=2)
    target("Global tanks fit to the goal, times the fastest peer", fastest / spent[stopped], 10)
