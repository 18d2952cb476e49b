"""Times contenders side by side, and prints each target with the ratio that was reached."""

import os
import statistics
import time

# Peers get the threads that we get: one, unless a benchmark says otherwise.
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
os.environ["JAX_ENABLE_X64"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"

import pytest
from threadpoolctl import threadpool_limits

from benchmark_data import MissingDataError

FIGURES = []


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


@pytest.fixture
def race(benchmark):
    """race(name=function, ...) gives each one's median seconds.

    The contenders take turns, so that a change in the machine's load falls on all of them. In a
    turn, a quick one is called repeatedly, as an optimiser would call it.
    """

    def run(rounds=7, seconds=0.1, **contenders):
        times = {name: [] for name in contenders}

        def one_round():
            for name, function in contenders.items():
                deadline = time.perf_counter() + seconds
                while True:
                    start = time.perf_counter()
                    function()
                    times[name].append(time.perf_counter() - start)
                    if time.perf_counter() > deadline:
                        break

        benchmark.pedantic(one_round, rounds=rounds)
        medians = {name: statistics.median(each) for name, each in times.items()}
        benchmark.extra_info.update(medians)
        FIGURES.append("    " + ", ".join(f"{n} {1e3 * s:.4g} ms" for n, s in medians.items()))
        return medians

    return run


@pytest.fixture
def figure(benchmark):
    def record(label, value, at_least=None, at_most=None):
        benchmark.extra_info[label] = value
        target = f"at least {at_least}" if at_least else f"at most {at_most}" if at_most else ""
        is_met = (at_least or 0) <= value <= (at_most or float("inf"))
        verdict = f"  ({target}: {'met' if is_met else 'MISSED'})" if target else ""
        FIGURES.append(f"{label}: {value:.3g}{verdict}")

    return record


@pytest.fixture
def note(benchmark):
    def record(label, values):
        benchmark.extra_info[label] = values
        FIGURES.append(f"{label}: {', '.join(f'{key} {value}' for key, value in values.items())}")

    return record


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures")
    for line in FIGURES:
        terminalreporter.line(line)
