import functools
import time
import warnings

import numpy as np
import pytest
import scipy.optimize

import benchmark_data
import cascaded_tanks
import nlident as nl
from nlident import minimizing
from problems import PROBLEMS, box, rastrigin

pytestmark = pytest.mark.filterwarnings("ignore::nlident.FitWarning")
SEEDS = 10


def ours(method):
    return lambda f, bounds, budget, seed: (
        nl.minimize(f, None, bounds, method, seed, budget, mode="batched").x
    )


def evolution(f, bounds, budget, seed):
    generations = budget // (15 * len(bounds)) - 1
    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0}
    return scipy.optimize.differential_evolution(
        lambda x: f(x.T), bounds, maxiter=generations, seed=seed, **options
    ).x


def nelder_mead(f, bounds, budget, seed):
    """Adaptive, with a simplex a tenth of the bounds wide, restarted until the budget is spent."""
    random, runs = np.random.default_rng(seed), []
    while budget > len(bounds) + 1:
        start = random.uniform(*bounds.T)
        inward = np.diag(np.diff(bounds).ravel() / 10 * np.sign(bounds.mean(axis=1) - start))
        options = {
            "maxfev": budget,
            "adaptive": True,
            "initial_simplex": np.vstack([start, start + inward]),
        }
        runs.append(
            scipy.optimize.minimize(
                lambda x: f(x[None])[0], start, method="Nelder-Mead", bounds=bounds, options=options
            )
        )
        budget -= runs[-1].nfev
    return min(runs, key=lambda run: run.fun).x


def pygmo_peer(name):
    """CMA-ES is restarted with twice the population whenever it converges."""

    def solve(f, bounds, budget, seed):
        import pygmo

        class Problem:
            def fitness(self, x):
                return f(x[None])

            def get_bounds(self):
                return tuple(bounds.T)

        size, runs = 20 if name == "pso" else 4 + int(3 * np.log(len(bounds))), []
        while budget >= 2 * size:
            options = (
                {"force_bounds": True, "ftol": 1e-12, "xtol": 1e-9, "sigma0": 0.3}
                if name == "cmaes"
                else {}
            )
            algorithm = getattr(pygmo, name)(gen=budget // size - 1, seed=seed, **options)
            runs.append(
                pygmo.algorithm(algorithm).evolve(pygmo.population(Problem(), size, seed=seed))
            )
            budget, size, seed = budget - runs[-1].problem.get_fevals(), 2 * size, seed + 1000
        return min(runs, key=lambda run: run.champion_f[0]).champion_x

    return solve


SOLVERS = {
    "orthogonal": ours("orthogonal"),
    "foraging": ours("foraging"),
    "evolution": evolution,
    "Nelder-Mead": nelder_mead,
    "PSO": pygmo_peer("pso"),
    "CMA-ES": pygmo_peer("cmaes"),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_success_rates(benchmark, row, name):
    """At 1,000 evaluations for each variable, judged on the value without noise."""
    pytest.importorskip("pygmo")
    problem = PROBLEMS[name]

    def successes(solve):
        found = [
            solve(problem.noisy(s), problem.bounds, 1000 * len(problem.bounds), s)
            for s in range(SEEDS)
        ]
        return int(np.sum(problem.f(np.array(found)) <= problem.goal))

    counts = benchmark.pedantic(lambda: {key: successes(solve) for key, solve in SOLVERS.items()})
    row("search", name, counts)


BOX, EVALUATIONS, SWARM = box(8, -5.12, 5.12), 20_000, 32


def swarm(threads, scale):
    """The function is traced in the first call."""
    compiled = functools.cache(lambda: minimizing._batch(rastrigin, "traced", 8, threads))

    def call():
        search = nl.Foraging(BOX, max_evals=scale * EVALUATIONS, population=SWARM)
        search._run(compiled(), None)
        return search.result().nfev

    return call


def test_evaluations_a_second(survey, figure):
    """The searches differ, so only their numbers of evaluations are the same."""

    def pso():
        import pygmo

        algorithm = pygmo.algorithm(pygmo.pso(gen=EVALUATIONS // SWARM - 1, seed=0))
        return algorithm.evolve(
            pygmo.population(pygmo.rastrigin(8), SWARM, seed=0)
        ).problem.get_fevals()

    def reference():
        sizes = []
        nl.reference.forage(
            lambda x: sizes.append(len(x)) or rastrigin(x), BOX, EVALUATIONS // SWARM, SWARM
        )
        return sum(sizes)

    more = {
        "traced": lambda: nl.minimize(
            rastrigin, bounds=BOX, max_evals=EVALUATIONS, mode="traced", population=SWARM
        )
    }
    times = survey(
        "Foraging, 20,000 evaluations",
        swarm,
        reference,
        {"pygmo's PSO": ("pygmo", lambda: pso)},
        more=more,
    )
    figure("Rastrigin evaluations a second, times pygmo's PSO", times["peer"] / times["one"], 2)
    figure("The same, tracing the function in each call", times["peer"] / times["traced"])
    figure(
        "Rastrigin evaluations a second, times the reference", times["reference"] / times["one"], 20
    )


def bowl(x):
    return 1 + np.sum(np.linspace(1, 10, x.shape[-1]) * (x - 1) ** 2, axis=-1)


def table_search(threads, scale):
    return lambda: nl.minimize(bowl, np.zeros(30 * scale), mode="traced", threads=threads).fun


def test_orthogonal_search(survey):
    """To the minimum of a bowl in 30 dimensions, which is 1."""
    start, table = np.zeros(30), nl.orthogonal_table(30)
    peers = {
        f"SciPy {method}": (
            "scipy",
            lambda m=method: lambda: scipy.optimize.minimize(bowl, start, method=m).fun,
        )
        for method in ("Powell", "L-BFGS-B")
    }
    survey(
        "Orthogonal search, 30 variables",
        table_search,
        lambda: nl.reference.table_descent(bowl, start, start + 0.1, table, 100)[1],
        peers,
        1e-6,
    )


def numba_tanks_cost(data):
    import numba

    @numba.njit(fastmath=True)
    def costs(points, u, y):
        result = np.zeros(points.shape[1])
        for member in range(len(result)):
            pump, drain, feed, outlet = 10 ** points[:4, member]
            leak, caught, rim, offset, upper, lower = points[4:, member]
            for k in range(len(u)):
                result[member] += (lower + offset - y[k]) ** 2 / 2
                for _ in range(4):
                    above, below = np.sqrt(max(upper, 0)), np.sqrt(max(lower, 0))
                    filled = upper + pump * u[k] + leak - drain * above
                    lower += feed * above - outlet * below + caught * max(filled - 10, 0)
                    upper, lower = min(filled, 10), min(lower, rim)
        return result

    return lambda points: costs(np.ascontiguousarray(points.reshape(10, -1)), data.u, data.y)


def test_global_tanks_fit(benchmark, figure, row):
    """Evolution has the same bounds and log scales, and is stopped as soon as it is within 1%."""
    pytest.importorskip("numba")
    data, model, goal = (
        benchmark_data.tanks()[0],
        cascaded_tanks.model(),
        1.01 * cascaded_tanks.BEST_KNOWN_COST,
    )
    objective, cost = nl.objective(model, data), numba_tanks_cost(data)

    def logarithmic(theta):
        return np.r_[np.log10(theta[:4]), theta[4:]]

    assert cost(logarithmic(objective.start))[0] == pytest.approx(objective.value(objective.start))
    bounds = np.column_stack([logarithmic(objective.lower), logarithmic(objective.upper)])

    def timed(solve, seeds):
        outcomes = []
        for seed in range(seeds):
            start = time.perf_counter()
            outcomes.append((solve(seed) <= goal, time.perf_counter() - start))
        return np.array(outcomes).T

    def peer(seed):
        def is_there(intermediate_result):
            return intermediate_result.fun <= goal

        options = {
            "vectorized": True,
            "updating": "deferred",
            "polish": False,
            "callback": is_there,
        }
        return scipy.optimize.differential_evolution(cost, bounds, seed=seed, **options).fun

    def contest():
        return (
            timed(lambda seed: nl.fit(model, data, "foraging", seed=seed, threads=1).cost, 20),
            timed(
                lambda seed: (
                    nl.fit(
                        model,
                        data,
                        "foraging",
                        seed=seed,
                        threads=1,
                        callback=lambda at: at.cost <= goal,
                    ).cost
                ),
                20,
            ),
            timed(peer, 6),
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.FitWarning)
        whole, stopped, theirs = benchmark.pedantic(contest)
    figure("Global tanks fit, seeds of 20 within 1%", whole[0].sum(), 19)
    figure("Global tanks fit, slowest seed, s", whole[1].max(), at_most=2)
    # The time for each success, with failed runs counted.
    spent = [times.sum() / max(reached.sum(), 1) for reached, times in (whole, stopped, theirs)]
    names = (
        "Foraging, whole fit",
        "Foraging, stopped at the goal",
        "Differential evolution over Numba",
    )
    for name, seconds, (reached, _) in zip(names, spent, (whole, stopped, theirs), strict=True):
        row(
            "tanks",
            name,
            {"successes": f"{reached.sum():.0f} of {len(reached)}", "seconds for each": seconds},
        )
    figure("Global tanks fit to the goal, times evolution over Numba", spent[2] / spent[1], 10)
