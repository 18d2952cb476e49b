"""The Kalman likelihood: its gradient, a whole fit, the observer, and how well intervals cover."""

import functools
import warnings

import numpy as np
import pytest

import nlident as nl
from disturbed_cases import PLANTS, duffing, duffing_step


def oscillator(cubic=0.5, log=False):
    noise = {"q": nl.Param(0.1, log=log), "r": nl.Param(0.05, log=log)}
    return nl.DiscreteModel(
        duffing_step if cubic else lambda x, u, p, t: duffing_step(x, u, vars(p) | {"cubic": 0}, t),
        {"c": 0.3, "k": 1.2} | ({"cubic": cubic} if cubic else {}) | noise,
        [0, 0],
        lambda x, *_: x[0],
        sigma=lambda y, p: p.r,
        process_noise=lambda p: [0, p.q],
    )


def filter_gradient(threads, scale):
    data = duffing(0, samples=65_000 * scale)
    objective = functools.cache(lambda: nl.objective(oscillator(), data, threads=threads))
    return lambda: np.append(*objective().value_and_grad(objective().start))


def test_filter_gradient(survey, target):
    from peers.kalman import jax_gradient

    data, start = duffing(0, samples=65_000), np.array([0.3, 1.2, 0.5, 0.1, 0.05])
    peers = {
        f"JAX (unroll={unroll}, checkpoint={checkpoint})": jax_gradient(
            data, start, unroll, checkpoint
        )
        for unroll, checkpoint in [(1, True), (2, True), (1, False)]
    }
    times = survey("Kalman gradient, 65,000 samples", filter_gradient, peers)
    target("Kalman gradient, times JAX", times["peer"] / times["one"], 1.5)


def linear_fit(threads, scale):
    model, data = oscillator(0, log=True), duffing(0, samples=5_000 * scale, cubic=0)
    return lambda: list(nl.fit(model, data, threads=threads).params.values())


def test_linear_fit(survey, target):
    from peers.kalman import statsmodels_fit

    start = [0.3, 1.2, np.log(0.1), np.log(0.05)]
    peers = {"statsmodels": statsmodels_fit(duffing(0, samples=5_000, cubic=0), start)}
    times = survey("Linear Kalman fit, 5,000 samples", linear_fit, peers, tolerance=1e-3)
    target("Linear Kalman fit, times statsmodels", times["peer"] / times["one"], 10)


def test_an_observers_update(race, row, target):
    data, observer = duffing(0, samples=10_000), oscillator().observer()
    samples = list(zip(data.y.tolist(), data.u.tolist(), strict=True))
    seconds = race(updates=lambda: [observer.update(y, u) for y, u in samples])["updates"]
    each = 1e6 * seconds / len(data)
    row("costs", "One update of an observer", {"Measured": f"{each:.2g} µs"})
    target("Observer's update, microseconds", each, at_most=3)


@pytest.mark.parametrize("name", PLANTS)
def test_coverage(target, name):
    model, record = PLANTS[name]

    def outcomes(records, **options):
        """For each fit: whether each interval covers, and then whether it warned."""
        rows = []
        for data in records:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", nl.FitWarning)
                result = nl.fit(model, data, threads=1, **options)
            limits = result.confidence_intervals()
            covers = [limits[n][0] < p.value < limits[n][1] for n, p in model.params.items()]
            rows.append([*covers, bool(result.warnings)])
        return np.array(rows)

    records = [record(seed) for seed in range(200)]
    covered = 100 * outcomes(records, focus="prediction")[:, :-1].mean(axis=0)
    target(f"{name}, least coverage, %", covered.min(), at_least=91)
    target(f"{name}, most coverage, %", covered.max(), at_most=98)
    plain = outcomes(records, rescue=False)
    safe = plain[:, :-1].all(axis=1) | plain[:, -1]
    target(f"{name}, plain fits that cover or warn, %", 100 * safe.mean(), at_least=90)
    quiet = outcomes([record(seed, disturbance=0) for seed in range(200)])
    target(f"{name}, warnings without a disturbance, %", 100 * quiet[:, -1].mean(), at_most=5)
