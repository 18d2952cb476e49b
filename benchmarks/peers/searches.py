"""Searches without derivatives. Each takes a problem, a budget and a seed, and returns a point."""

import cma
import numpy as np
import pygmo
import scipy.optimize


def cma_es(problem, budget, seed):
    """Without noise, it restarts with twice the population. Under noise, it makes one run with ten
    members for each variable and returns their mean, since the best sample is merely a lucky one.
    More than 150 members would leave too few generations.
    """
    f, random, (lower, upper) = problem.noisy(seed), np.random.default_rng(seed), problem.bounds.T
    size = min(10 * len(lower), 150) if problem.noise else 4 + int(3 * np.log(len(lower)))
    least, best = np.inf, None
    while budget >= size and not problem.is_solved(least):
        options = {
            "bounds": [0, 1],
            "popsize": size,
            "seed": int(random.integers(1, 2**31)),
            "tolfun": problem.goal / 100,
            "verbose": -9,
        }
        search = cma.CMAEvolutionStrategy(random.uniform(0.2, 0.8, len(lower)), 0.25, options)
        while budget >= size and not problem.is_solved(least):
            members = search.ask()
            points = lower + np.array(members) * (upper - lower)
            values = f(points)
            search.tell(members, values.tolist())
            budget -= size
            if values.min() < least:
                least, best = values.min(), points[values.argmin()]
            if not problem.noise and search.stop():
                break
        size *= 2
    return lower + search.result.xfavorite * (upper - lower) if problem.noise else best


def evolution(problem, budget, seed):
    """SciPy's default of 15 members for each variable leaves too few generations at this budget."""
    f, members = problem.noisy(seed), 8
    found = scipy.optimize.differential_evolution(
        lambda x: f(x.T),
        problem.bounds,
        strategy="randtobest1bin",
        maxiter=budget // (members * len(problem.bounds)) - 1,
        popsize=members,
        recombination=0.9,
        seed=seed,
        callback=lambda intermediate_result: problem.is_solved(intermediate_result.fun),
        vectorized=True,
        updating="deferred",
        polish=False,
        tol=0,
    )
    return found.population.mean(axis=0) if problem.noise else found.x


def nelder_mead(problem, budget, seed):
    """Adaptive, with a simplex a tenth of the bounds wide, restarted until the budget is spent."""
    f, bounds, random, runs = problem.noisy(seed), problem.bounds, np.random.default_rng(seed), []
    while budget > len(bounds) + 1 and not (runs and problem.is_solved(runs[-1].fun)):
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


def particle_swarm(problem, budget, seed):
    f, size = problem.noisy(seed), 20

    class Wrapped:
        def fitness(self, x):
            return f(x[None])

        def get_bounds(self):
            return tuple(problem.bounds.T)

    algorithm = pygmo.algorithm(pygmo.pso(gen=budget // size - 1, seed=seed))
    swarm = algorithm.evolve(pygmo.population(Wrapped(), size, seed=seed))
    return swarm.get_x().mean(axis=0) if problem.noise else swarm.champion_x


SEARCHES = {
    "CMA-ES": cma_es,
    "Evolution": evolution,
    "Nelder-Mead": nelder_mead,
    "PSO": particle_swarm,
}
