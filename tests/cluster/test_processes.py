"""Threads, child processes and memory."""

import concurrent.futures
import gc
import itertools
import multiprocessing
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import nlident as nl
from dynamic_cases import experiment
from fit_cases import X, Y


def job(index):
    """Traces, compiles and fits a model that no other index has."""

    def f(x, u, p, t):
        rates = np.zeros(2)
        rates[0], rates[1] = x[1], p.gain * u[0] - p.k * x[0] - (0.6 + 0.001 * index) * x[1]
        return rates

    model = nl.ODEModel(f, {"k": 3.5, "gain": 1}, [nl.Param(0.0), 0], lambda x, *_: x[0])
    result = nl.fit(model, [experiment(seed, 600) for seed in range(17)], threads=2, noise="white")
    return result.params, result.stderr, result.cost


def test_concurrent_fits_give_the_serial_results():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            together = list(pool.map(job, [0, 1, 2, 3, 0, 0, 1, 1]))
    finally:
        sys.setswitchinterval(interval)
    assert together == [job(index) for index in (0, 1, 2, 3, 0, 0, 1, 1)]


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods())
def test_fits_in_children_give_the_serial_results(start):
    first = job(0)  # so that a forked child inherits machine code and a pool of threads
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        assert list(pool.map(job, [0, 10], timeout=120)) == [first, job(10)]


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_beside_a_busy_thread_does_not_hang():
    done = threading.Event()

    def busy():
        for index in itertools.count(100):
            job(index)
            if done.is_set():
                return

    thread = threading.Thread(target=busy)
    thread.start()
    try:
        for index in range(20, 26):
            child = multiprocessing.get_context("fork").Process(target=job, args=(index,))
            child.start()
            child.join(60)
            child.kill()
            assert child.exitcode == 0
    finally:
        done.set()
        thread.join()


def test_the_threads_of_blas_do_not_change_a_small_models_result(monkeypatch):
    found = []
    for threads in "12":
        monkeypatch.setenv("OPENBLAS_NUM_THREADS", threads)
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            found.append(pool.submit(job, 0).result(120))
    assert found[0] == found[1]


def resident_after(indices):
    for index in indices:
        model = nl.StaticModel(lambda u, p: p.a * u[0] + p.b + 1e-6 * index, {"a": 1, "b": 0})  # noqa: B023
        assert nl.fit(model, nl.Data(Y, X)).success
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the resident size from /proc")
def test_making_fitting_and_dropping_models_leaves_memory_flat():
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        settled, later = pool.map(resident_after, [range(200), range(200, 700)])
    assert later - settled < 1e6


def test_a_fit_of_given_equations_loads_nothing_optional():
    script = (
        "import sys, nlident as nl;"
        "nl.fit(nl.StaticModel(lambda u, p: p.a * u[0], {'a': 1}), nl.Data([2, 4, 7], [1, 2, 3]));"
        "print(*sys.modules);"
        "assert all(getattr(nl, name) and name in dir(nl) for name in nl.__all__);"
        "assert not hasattr(nl, 'Narx')"
    )
    done = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    loaded = set(done.stdout.decode().split())
    assert "nlident.fitting" in loaded
    assert not loaded & {"nlident.narmax", "nlident.storage", "matplotlib", "pandas", "dask"}
