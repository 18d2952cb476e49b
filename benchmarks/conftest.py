"""Times contenders side by side, and records what each test measures.

`survey` and `row` record what docs/performance.md shows. `target` records our own aims, which are
not published: a test that misses one is reported as an expected failure.
"""

import json
import math
import os
import time

# Peers get the threads that we get: one, unless a benchmark says otherwise. Without the threshold,
# XLA runs the body of a loop one operation at a time.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000 "
    "--xla_cpu_prefer_vector_width=512 "
    "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
)
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from benchmark_data import MissingDataError
from isolation import first_call

RECORD = {}  # by test
SLOW = 2.0  # seconds; a call that takes longer is not repeated many times


def pytest_addoption(parser):
    parser.addoption("--record", help="a JSON file for all that was measured")


def pytest_collection_modifyitems(items):
    """Real rigs are disturbed, and their simulation-error fits say so."""
    for item in items:
        if item.path.name.startswith("bench_"):
            item.add_marker(pytest.mark.filterwarnings("ignore:.*If the plant is disturbed"))


@pytest.fixture(autouse=True)
def _one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def record(request):
    return RECORD.setdefault(request.node.nodeid, {"surveys": [], "rows": [], "targets": []})


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        result = yield
    except MissingDataError as error:
        pytest.skip(str(error))
    except BaseException:
        RECORD.pop(item.nodeid, None)
        raise
    targets = RECORD.get(item.nodeid, {}).get("targets", [])
    if missed := [text for text, is_met in targets if not is_met]:
        pytest.xfail("; ".join(missed))
    return result


def timed(function):
    start = time.perf_counter()
    answer = function()
    return answer, time.perf_counter() - start


@pytest.fixture
def race(benchmark):
    """race(name=function, ...) gives each one's least seconds.

    The contenders take turns, so that a change in the machine's load falls on all of them. In a
    turn, a quick one is called repeatedly, as an optimiser would call it. One that has had its
    `allowance` of seconds sits the later rounds out.
    """

    def run(rounds=7, seconds=0.05, allowance=SLOW, **contenders):
        times = {name: [] for name in contenders}

        def one_round():
            for name, function in contenders.items():
                deadline = time.perf_counter() + seconds
                while time.perf_counter() < deadline and sum(times[name]) < allowance:
                    times[name].append(timed(function)[1])

        if benchmark.stats:  # it takes one function in a test, so later races go round by hand
            for _ in range(rounds):
                one_round()
        else:
            benchmark.pedantic(one_round, rounds=rounds)
        return {name: min(each) for name, each in times.items()}

    return run


@pytest.fixture
def survey(race, record):
    """Runs one job every way, checks that the answers agree, and returns the times.

    `ours(threads, scale)` makes our function. The fastest of `peers` gives the published ratio.
    `usual` are the ways that people commonly take, which are shown but give no ratio. Each
    function returns the numbers to compare. `more` are only timed.
    """

    def run(title, ours, peers=None, usual=None, tolerance=1e-9, grows=True, more=None):
        peers, usual = peers or {}, usual or {}
        own = {"one": ours(1, 1), "two": ours(2, 1)} | ({"tenfold": ours(1, 10)} if grows else {})
        contenders, answers, once = own | peers | usual, {}, {}
        for name, function in contenders.items():
            answers[name], once[name] = timed(function)
        expected = answers["one"]
        assert np.array_equal(answers["two"], expected)
        gaps = {
            name: np.linalg.norm(np.subtract(answers[name], expected)) / np.linalg.norm(expected)
            for name in peers | usual
        }
        assert all(gap <= tolerance for gap in gaps.values()), gaps
        for name in usual:
            if once[name] > SLOW:  # it has nothing to compile, so once is enough
                del contenders[name]
        times = once | race(**contenders, **(more or {}))
        peer = min(peers | usual, key=times.get, default=None)
        times["peer"] = times.get(peer)
        times["first"], megabytes = first_call(ours, 1, 1)
        found = {"title": title, "peer": peer, "usual": list(usual), "difference": gaps.get(peer)}
        record["surveys"].append(found | {"megabytes": megabytes, "times": times})
        return times

    return run


@pytest.fixture
def row(record):
    """row(table, label, {column: value}) adds to a table of docs/performance.md."""
    return lambda table, label, values: record["rows"].append([table, label, values])


@pytest.fixture
def target(record):
    def check(label, value, at_least=-math.inf, at_most=math.inf):
        aim = f"at most {at_most:g}" if at_most < math.inf else f"at least {at_least:g}"
        record["targets"].append(
            [f"{label}: {value:.3g}, to be {aim}", bool(at_least <= value <= at_most)]
        )

    return check


def pytest_terminal_summary(terminalreporter, config):
    measured = {test: found for test, found in RECORD.items() if any(found.values())}
    terminalreporter.section("measured")
    for found in measured.values():
        for each in found["surveys"]:
            times = (f"{name} {1e3 * t:.4g}" for name, t in each["times"].items() if t)
            terminalreporter.line(f"{each['title']}, ms: {'; '.join(times)}")
        for _, label, values in found["rows"]:
            terminalreporter.line(f"{label}: {values}")
        for text, is_met in found["targets"]:
            terminalreporter.line(f"{'met' if is_met else 'MISSED'}: {text}")
    if path := config.getoption("--record", None):
        with open(path, "w") as file:
            json.dump(measured, file)
