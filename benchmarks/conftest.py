"""Times contenders side by side, and records each target with the figure that was reached."""

import importlib.util
import json
import os
import statistics
import time

# Peers get the threads that we get: one, unless a benchmark says otherwise.
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from benchmark_data import MissingDataError
from isolation import first_call

RECORD = {"surveys": [], "figures": [], "tables": {}, "skipped": []}


def pytest_addoption(parser):
    parser.addoption("--record", help="a JSON file for all that was measured")


@pytest.fixture(autouse=True)
def _one_thread():
    with threadpool_limits(1):
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except MissingDataError as error:
        pytest.skip(str(error))


def pytest_runtest_logreport(report):
    if report.skipped:
        RECORD["skipped"].append(
            f"{report.head_line}: {report.longrepr[2].removeprefix('Skipped: ')}"
        )


@pytest.fixture
def race(benchmark):
    """race(name=function, ...) gives each one's median seconds.

    The contenders take turns, so that a change in the machine's load falls on all of them. In a
    turn, a quick one is called repeatedly, as an optimiser would call it. One that has had its
    `allowance` of seconds sits the later rounds out.
    """

    def run(rounds=7, seconds=0.1, allowance=10, **contenders):
        times = {name: [] for name in contenders}

        def one_round():
            for name, function in contenders.items():
                deadline = time.perf_counter() + seconds
                while time.perf_counter() < deadline and sum(times[name]) < allowance:
                    start = time.perf_counter()
                    function()
                    times[name].append(time.perf_counter() - start)

        benchmark.pedantic(one_round, rounds=rounds)
        medians = {name: statistics.median(each) for name, each in times.items()}
        benchmark.extra_info.update(medians)
        return medians

    return run


@pytest.fixture
def survey(race):
    """Runs one job every way, checks that the answers agree, and returns the times.

    `ours(threads, scale)` makes our function; `peers` has, by name, a package and what makes its
    function. Each function returns the numbers to compare. `more` are only timed.
    """

    def run(title, ours, reference=None, peers=None, tolerance=1e-9, grows=True, more=None):
        others = {"reference": reference} if reference else {}
        for name, (package, make) in (peers or {}).items():
            if importlib.util.find_spec(package):
                others[name] = make()
            else:
                RECORD["skipped"].append(f"{title}: {name}, as {package} is not installed")
        own = {"one": ours(1, 1), "two": ours(2, 1)} | ({"tenfold": ours(1, 10)} if grows else {})
        answers, once = {}, {}
        for name, function in (own | others).items():
            start = time.perf_counter()
            answers[name] = function()
            once[name] = time.perf_counter() - start
        expected = answers["one"]
        assert np.array_equal(answers["two"], expected)
        gaps = (np.linalg.norm(np.subtract(answers[name], expected)) for name in others)
        difference = max(gaps) / np.linalg.norm(expected) if others else None
        assert difference is None or difference <= tolerance
        if once.get("reference", 0) > 1:  # it has nothing to warm up, so once is enough
            del others["reference"]
        times = once | race(**own, **others, **(more or {}))
        rivals = [name for name in others if name != "reference"]
        peer = min(rivals, key=times.get, default=None)
        times["peer"] = times.get(peer, np.nan)
        times["first"], times["megabytes"] = first_call(ours, 1, 1)
        found = {"title": title, "peer name": peer, "difference": difference}
        RECORD["surveys"].append(found | times)
        return times

    return run


@pytest.fixture
def figure(benchmark):
    def record(label, value, at_least=None, at_most=None, goal=None):
        """A `goal` lies beyond the target. NaN, from a missing peer, is left out."""
        if not np.isnan(value):
            benchmark.extra_info[label] = value
            RECORD["figures"].append([label, float(value), at_least, at_most, goal])

    return record


@pytest.fixture
def row():
    def record(table, label, values):
        RECORD["tables"].setdefault(table, {})[label] = values

    return record


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.section("figures")
    for entry in (*RECORD["surveys"], *RECORD["figures"], *RECORD["tables"].items()):
        terminalreporter.line(str(entry))
    if path := config.getoption("--record", None):
        with open(path, "w") as file:
            json.dump(RECORD, file)
