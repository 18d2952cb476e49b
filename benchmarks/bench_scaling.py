"""Many parameters, and work shared among executors."""

import concurrent.futures
import importlib
import pickle
import time

import numpy as np
import pytest

import nlident as nl
from isolation import first_call
from jobs import duffing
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


def test_compensation(survey, target):
    from peers.cobb_douglas import fits

    model, data = problem(100, 2, SAMPLES)
    by_normal_equations, by_scipy = fits(model.params, data)
    peers = {"Levenberg-Marquardt over BLAS": by_normal_equations}
    usual = {"`least_squares` with an analytic Jacobian": by_scipy}
    times = survey("Compensation, 300 parameters", cobb_douglas, peers, usual, 1e-7, grows=False)
    target("Compensation, times the fastest peer", times["peer"] / times["one"], 3)
    target("Compensation, gain from two threads", times["one"] / times["two"], 1.7)


@pytest.mark.parametrize("terms", [30, 60, 100, 200])
def test_crossover(row, terms):
    """Whole fits in a new process, with compilation and any standard errors."""
    methods = ["compensation", "gauss-newton"] + ["quasi-newton"] * (terms <= 30)
    found = {method: first_call(cobb_douglas, 1, 1, method, terms) for method in methods}
    cells = {method: f"{seconds:.3g} s, {size:.0f} MB" for method, (seconds, size) in found.items()}
    row("crossover", f"{3 * terms:,}", cells)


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
    ("method", "options", "least"),
    [
        ("multistart", {"starts": 8}, 1.7),
        ("foraging", {"max_evals": 400}, 1.7),
        ("gauss-newton", {}, 1),
    ],
)
def test_a_slow_simulator_on_dask(race, row, target, client, method, options, least):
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
        1,
        alone=lambda: costs.append(nl.fit(model, data, method, **options).cost),
        dask=lambda: costs.append(nl.fit(model, data, method, executor=client, **options).cost),
    )
    assert max(costs) == pytest.approx(min(costs), rel=1e-6)
    gain = times["alone"] / times["dask"]
    row("dask", method, {"Speed with two workers over one process": f"{gain:.2g}x"})
    target(f"50 ms simulator, {method}, gain from two Dask workers", gain, least)


def test_a_round_trip_on_dask(row, client):
    data, marks = duffing.silverbox(), []
    pieces = [data[:200], data[200:400]]
    options = {"executor": client, "callback": lambda _: marks.append(time.perf_counter())}
    nl.fit(duffing.model(), pieces, "quasi-newton", **options)
    measured = f"{1000 * np.median(np.diff(marks)):.0f} ms"
    row("costs", "A round trip to two local Dask workers", {"Measured": measured})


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
def test_traffic(row, target, method):
    """For a step that is taken at once, with 30 parameters and two workers."""
    few, many = (int(traffic(method, scale)) for scale in (1, 100))
    row("traffic", method, {"2,000 samples": few, "200,000 samples": many})
    target(f"Bytes an iteration, {method}, at 100x the samples", many / few, at_most=1.05)
