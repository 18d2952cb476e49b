import concurrent.futures
import functools
import importlib
import pickle
import time

import numpy as np
import pytest
from scipy.optimize import least_squares

import duffing
import nlident as nl
from isolation import first_call
from paper_compensation import problem

pytestmark = pytest.mark.filterwarnings("ignore::nlident.FitWarning")
SAMPLES = 20_000


def from_logarithms(u, p):
    return np.sum(p.a * np.exp(np.sum(u.reshape(-1, 2) * p.powers, axis=1)))


def cobb_douglas(threads, scale, method="compensation", terms=100):
    """A sum of terms a K^b L^c. Both sides have taken the logarithms of K and L beforehand."""
    model, data = problem(terms * scale, 2, SAMPLES)
    model, data = nl.StaticModel(from_logarithms, model.params), nl.Data(data.y, np.log(data.u))
    return lambda: nl.fit(model, data, method, threads=threads).cost


def scipy_fit(method):
    model, data = problem(100, 2, SAMPLES)
    logs = np.log(data.u).reshape(SAMPLES, -1, 2)
    first, second = logs[:, :, 0].copy(), logs[:, :, 1].copy()

    def terms(theta):
        return np.exp(first * theta[100:200] + second * theta[200:])

    def jacobian(theta):
        each = terms(theta)
        return np.hstack([each, (scaled := each * theta[:100]) * first, scaled * second])

    start = np.append(model.params["a"].value, model.params["powers"].value.T)
    return lambda: (
        least_squares(
            lambda theta: terms(theta) @ theta[:100] - data.y,
            start,
            jacobian,
            method=method,
            x_scale="jac",
        ).cost
    )


def test_compensation(survey, figure):
    peers = {f"SciPy {m}": ("scipy", lambda m=m: scipy_fit(m)) for m in ("lm", "trf")}
    more = {
        "powers": functools.partial(nl.fit, *problem(100, 2, SAMPLES), "compensation", threads=1)
    }
    times = survey("Compensation, 300 parameters", cobb_douglas, None, peers, 1e-7, False, more)
    figure("Compensation, times SciPy with an analytic Jacobian", times["peer"] / times["one"], 3)
    figure("The same, if only we compute the powers in every pass", times["peer"] / times["powers"])
    figure("Compensation, gain from two threads", times["one"] / times["two"], 1.7)


@pytest.mark.parametrize("terms", [30, 60, 100, 200, 400, 1000])
def test_crossover(benchmark, row, terms):
    """Whole fits in a new process, with compilation and any standard errors."""
    methods = ["compensation", "gauss-newton"][: 1 + (3 * terms <= 2000)] + ["quasi-newton"] * (
        terms <= 100
    )
    found = benchmark.pedantic(
        lambda: {m: first_call(cobb_douglas, 1, 1, m, terms) for m in methods}
    )
    row(
        "crossover",
        f"{3 * terms:,}",
        {m: f"{seconds:.3g} s, {size:.0f} MB" for m, (seconds, size) in found.items()},
    )


def slow_simulator(p, data):
    """Keeps a core busy for 50 ms."""
    until = time.thread_time() + 0.05
    while time.thread_time() < until:
        y = p.a * np.exp(-p.k * data.t) * np.cos(p.w * data.t)
    return y


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        client.run(importlib.import_module, __name__)  # or the first contender would wait for it
        yield client


@pytest.mark.parametrize(
    ("method", "options", "target"),
    [
        ("multistart", {"starts": 8}, 1.7),
        ("foraging", {"max_evals": 400}, 1.7),
        ("gauss-newton", {}, None),
    ],
)
def test_a_slow_simulator_on_dask(race, figure, client, method, options, target):
    t = np.linspace(0, 5, 100)
    data = nl.Data(
        2 * np.exp(-0.5 * t) * np.cos(t) + np.random.default_rng(0).normal(0, 0.01, 100), t=t
    )
    model = nl.ExternalModel(
        slow_simulator,
        {"a": nl.Param(1, 1, 3), "k": nl.Param(1, 0.1, 1), "w": nl.Param(1.2, 0.5, 1.5)},
    )
    costs = []
    times = race(
        2,
        alone=lambda: costs.append(nl.fit(model, data, method, **options).cost),
        dask=lambda: costs.append(nl.fit(model, data, method, executor=client, **options).cost),
    )
    assert max(costs) == pytest.approx(min(costs), rel=1e-6)
    figure(
        f"50 ms simulator, {method}, gain from two Dask workers",
        times["alone"] / times["dask"],
        target,
    )


def test_a_round_trip_on_dask(benchmark, figure, client):
    data, marks = duffing.silverbox(), []
    pieces = [data[:200], data[200:400]]
    options = {"executor": client, "callback": lambda _: marks.append(time.perf_counter())}
    benchmark.pedantic(lambda: nl.fit(duffing.model(), pieces, "quasi-newton", **options))
    figure("A round trip to two Dask workers on this machine, ms", 1000 * np.median(np.diff(marks)))


class Counting(concurrent.futures.ThreadPoolExecutor):
    """Adds up what would travel: each call and its result, but not the data that stay."""

    bytes = 0

    def submit(self, call, part):
        future = super().submit(call, part)
        self.bytes += len(pickle.dumps(call)) + len(pickle.dumps(future.result()))
        return future


def traffic(method, scale):
    """Each sample is repeated, so that the fit takes the same steps at any scale."""
    model, data = problem(10, 2, 2000)
    data, marks = nl.Data(data.y.repeat(scale), data.u.repeat(scale, axis=0)), []
    with Counting(2) as executor:
        nl.fit(
            model, data, method, executor=executor, callback=lambda _: marks.append(executor.bytes)
        )
    return min(np.diff(marks)[:5])


@pytest.mark.parametrize("method", ["gauss-newton", "quasi-newton", "compensation"])
def test_traffic(benchmark, figure, row, method):
    """For a step that is taken at once, with 30 parameters and two workers."""
    few, many = benchmark.pedantic(lambda: [int(traffic(method, scale)) for scale in (1, 100)])
    row("traffic", method, {"2,000 samples": few, "200,000 samples": many})
    figure(f"Bytes an iteration, {method}, at 100x the samples", many / few, at_most=1.05)
