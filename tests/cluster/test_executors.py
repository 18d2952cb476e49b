import concurrent.futures
import multiprocessing
import os
import pickle
import signal
import time

import numpy as np
import pytest

import nlident as nl
from dynamic_cases import SPRING, assert_same_fit, experiment
from nlident._faces import inner_of
from paper_compensation import problem

EXPERIMENTS = [experiment(seed, 150 + 10 * seed) for seed in range(7)]
TIMES = np.linspace(0, 5, 50)
DECAYING = nl.Data(
    2 * np.exp(-0.7 * TIMES) + 0.01 * np.random.default_rng(0).normal(size=50), t=TIMES
)
BOUNDS = {"a": nl.Param(1, 0, 5), "k": nl.Param(1, 0.1, 3)}


class SimulatorError(Exception):
    pass


def decay(p, data):
    return p.a * np.exp(-p.k * data.t)


def failing(p, data):
    if p.a > 1.5:
        raise SimulatorError("the mesh is tangled", os.getpid())
    return decay(p, data)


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
        yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client")
        return
    spawning = multiprocessing.get_context("spawn")
    with (
        concurrent.futures.ThreadPoolExecutor(3)
        if request.param == "threads"
        else concurrent.futures.ProcessPoolExecutor(2, spawning)
    ) as pool:
        yield pool


@pytest.mark.parametrize("method", ["gauss-newton", "quasi-newton", "compensation"])
def test_shared_out_experiments_give_the_local_fit(executor, method):
    result, local = (
        nl.fit(SPRING, EXPERIMENTS, method, executor=each, tolerance=1e-10)
        for each in (executor, None)
    )
    assert_same_fit(result, local, 1e-9)
    assert inner_of(result).summary.facts == inner_of(local).summary.facts
    assert inner_of(result).summary.outputs[0].explained == pytest.approx(
        inner_of(local).summary.outputs[0].explained
    )


def test_a_static_record_is_cut_and_its_blocks_shared_out(executor):
    model, data = problem(5, 2, samples=1001)
    result, local = (
        nl.fit(model, data, "compensation", executor=each, tolerance=1e-10)
        for each in (executor, None)
    )
    assert_same_fit(result, local, 1e-9)
    assert "experiments" not in str(result)


def test_options_that_read_the_residuals(executor):
    options = {
        "loss": "cauchy",
        "weighting": "auto",
        "priors": {"gain": (1.4, 0.01)},
        "tolerance": 1e-10,
    }
    result = nl.fit(SPRING, EXPERIMENTS, executor=executor, **options)
    assert_same_fit(result, nl.fit(SPRING, EXPERIMENTS, **options), 1e-9)


@pytest.mark.parametrize("method", ["gauss-newton", "orthogonal", "foraging", "multistart"])
def test_a_simulators_runs_are_shared_out(executor, method):
    model = nl.ExternalModel(decay, BOUNDS)
    options = {"starts": 3} if method in ("foraging", "multistart") else {}
    result, local = (
        nl.fit(model, DECAYING, method, executor=each, **options) for each in (executor, None)
    )
    assert (result.params, result.stderr, result.iterations) == (
        local.params,
        local.stderr,
        local.iterations,
    )
    assert np.array_equal(result.model.simulate(DECAYING), local.model.simulate(DECAYING))


def test_a_lambda_travels_as_its_graph_to_every_start(executor):
    model = nl.ODEModel(lambda x, u, p, t: -p.k * x, {"k": BOUNDS["k"]}, [nl.Param(1, 0, 5)])
    result, local = (
        nl.fit(model, DECAYING, "multistart", executor=each, starts=6) for each in (executor, None)
    )
    assert (result.params, result.cost) == (local.params, local.cost)


def test_a_workers_exception_arrives_intact(executor):
    with pytest.raises(SimulatorError) as caught:
        nl.fit(nl.ExternalModel(failing, BOUNDS), DECAYING, executor=executor)
    message, process = caught.value.args
    assert message == "the mesh is tangled"
    assert (process == os.getpid()) == isinstance(executor, concurrent.futures.ThreadPoolExecutor)


def test_a_failure_names_its_experiment_among_all(executor):
    model = nl.StaticModel(lambda u, p: np.log(p.a + u[0]), {"a": 1})
    data = [nl.Data([1, 2, 3], [0, 1, -5 * (index == 3)]) for index in range(4)]
    with pytest.raises(nl.ModelError, match="sample 2 of experiment 3"):
        nl.fit(model, data, executor=executor)


@pytest.mark.parametrize("kind", ["delayed", "futures"])
def test_data_that_stay_on_the_workers(client, kind):
    import dask

    remote = [
        dask.delayed(experiment)(seed, 150 + 10 * seed)
        if kind == "delayed"
        else client.submit(experiment, seed, 150 + 10 * seed)
        for seed in range(7)
    ]
    result = nl.fit(SPRING, remote, executor=client, tolerance=1e-10)
    assert_same_fit(result, nl.fit(SPRING, EXPERIMENTS, tolerance=1e-10), 1e-9)
    with pytest.raises(nl.DataError, match="holds no data"):
        result.plot()
    with pytest.raises(nl.DataError, match=r"need a dask\.distributed\.Client"):
        nl.fit(SPRING, remote)
    with pytest.raises(ZeroDivisionError):
        nl.fit(SPRING, [*remote, dask.delayed(divmod)(1, 0)], executor=client)


@pytest.mark.parametrize("is_delayed", [False, True])
def test_a_killed_worker_changes_nothing(client, is_delayed):
    import dask

    client.wait_for_workers(2)
    processes, killed = client.run(os.getpid), []

    def kill(state):
        if state.iteration == 2:
            killed.append(min(processes.values()))
            os.kill(killed[0], signal.SIGKILL)

    data = (
        [dask.delayed(experiment)(seed, 150 + 10 * seed) for seed in range(7)]
        if is_delayed
        else EXPERIMENTS
    )
    result = nl.fit(SPRING, data, executor=client, callback=kill, tolerance=1e-10)
    assert killed
    assert_same_fit(result, nl.fit(SPRING, EXPERIMENTS, tolerance=1e-10), 1e-9)
    while killed[0] in client.run(os.getpid).values():
        time.sleep(0.1)
    client.wait_for_workers(2)


class Counting(concurrent.futures.Executor):
    """Runs each task at once, and adds up the bytes that would have travelled."""

    _max_workers = 2

    def __init__(self):
        self.bytes = 0

    def submit(self, function, *arguments):
        future, sent = concurrent.futures.Future(), pickle.dumps((function, arguments))
        function, arguments = pickle.loads(sent)
        future.set_result(function(*arguments))
        self.bytes += len(sent) + len(pickle.dumps(future.result()))
        return future


@pytest.mark.parametrize("method", ["gauss-newton", "quasi-newton", "compensation"])
def test_what_travels_does_not_grow_with_the_samples(method):
    def traffic(samples):
        executor, marks = Counting(), []
        data = [experiment(seed, samples) for seed in range(4)]
        nl.fit(
            SPRING, data, method, executor=executor, callback=lambda _: marks.append(executor.bytes)
        )
        return np.median(np.diff(marks)), executor.bytes - marks[-1]

    (few, last), (many, later) = traffic(200), traffic(20_000)
    assert many <= 1.1 * few
    assert later <= 3 * last


def test_what_cannot_be_shared_out_is_refused():
    with pytest.raises(TypeError, match=r"concurrent\.futures executor"):
        nl.fit(SPRING, EXPERIMENTS, executor=4)
    with pytest.raises(nl.ModelError, match="top level of a module"):
        nl.fit(
            nl.ExternalModel(lambda p, data: decay(p, data), BOUNDS), DECAYING, executor=Counting()
        )
