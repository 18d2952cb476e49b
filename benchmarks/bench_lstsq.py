"""Linear least squares."""

import functools

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import lsqr

import nlident as nl

pytestmark = pytest.mark.filterwarnings("ignore::nlident.ConvergenceWarning")


def dense(rows, columns, condition, order="C"):
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.normal(size=(columns, columns)))[0]
    a = random.normal(size=(rows, columns)) * np.geomspace(1, 1 / condition, columns) @ mixing
    return np.asarray(a, order=order)


def sparse(rows=200_000, columns=20_000, per_row=10):
    random = np.random.default_rng(0)
    where = np.repeat(np.arange(rows), per_row), random.integers(columns, size=rows * per_row)
    return scipy.sparse.csr_matrix((random.normal(size=rows * per_row), where))


def right_side(a):
    random = np.random.default_rng(1)
    return a @ random.normal(size=a.shape[1]) + 1e-3 * random.normal(size=a.shape[0])


@pytest.mark.parametrize(
    ("name", "build", "least"),
    [
        ("100,000 x 300, by rows", lambda: dense(100_000, 300, 1e3), 1.7),
        ("100,000 x 300, by columns", lambda: dense(100_000, 300, 1e3, "F"), 1.7),
        ("500 x 30", lambda: dense(500, 30, 1e3), 1),
        ("sparse 200,000 x 20,000", sparse, 1.3),
    ],
    ids=["rows", "columns", "small", "sparse"],
)
def test_an_iteration(race, row, target, name, build, least):
    """Whole calls that take the same number of iterations, so all set-up is counted."""
    from peers.linear import numba_lsqr

    a = build()
    b, x = right_side(a), np.ones(a.shape[1])
    count = nl.lstsq(a, b, max_iterations=30).iterations
    peers = {"SciPy": lambda: lsqr(a, b, atol=0, btol=0, conlim=0, iter_lim=count)}
    assert peers["SciPy"]()[2] == count
    if a.shape[0] < 1000:  # where Python's share matters
        peers["Numba"] = lambda: numba_lsqr(a, b, count)
        np.testing.assert_allclose(numba_lsqr(a, b, 5), lsqr(a, b, iter_lim=5)[0])
    times = race(
        5, mbls=lambda: nl.lstsq(a, b, max_iterations=30, threads=1), product=lambda: a @ x, **peers
    )
    peer = min(peers, key=times.get)
    ratio = times[peer] / times["mbls"]
    row("iteration", name, {"Speed over LSQR's": f"{ratio:.2g}x", "LSQR by": peer})
    target(f"MBLS iteration, {name}, times LSQR", ratio, least)
    if "rows" in name:
        share = times["product"] / (times["mbls"] / count)
        row("limits", "MBLS iteration", {"Limit": "One BLAS pass over the matrix", "Share": share})


def solved(threads, scale):
    a = dense(20_000 * scale, 300, 2)
    b = right_side(a)
    return lambda: nl.lstsq(a, b, tolerance=1e-12, threads=threads).x


def test_a_whole_solution(survey):
    from peers.linear import normal_equations

    a = dense(20_000, 300, 2)
    b = right_side(a)
    peers = {"the normal equations": lambda: normal_equations(a, b)}
    usual = {
        "SciPy's `lsqr`": lambda: lsqr(a, b, atol=1e-12, btol=1e-12)[0],
        "`numpy.linalg.lstsq`": lambda: np.linalg.lstsq(a, b, rcond=None)[0],
    }
    survey("MBLS, dense 20,000 x 300", solved, peers, usual, grows=False)


@pytest.mark.parametrize(
    ("rows", "columns", "condition"),
    [(20_000, 300, 1), (20_000, 300, 10), (500, 30, 1), (500, 30, 1e4)],
)
def test_time_to_eight_digits(race, row, rows, columns, condition):
    """Each method gets the cheapest setting that reaches them."""
    from peers.linear import normal_equations, numba_lsqr

    a = dense(rows, columns, condition)
    b = right_side(a)
    exact, tolerances = np.linalg.lstsq(a, b, rcond=None)[0], 10.0 ** -np.arange(8, 17)

    def cheapest(solve, settings):
        for setting in settings:
            if np.linalg.norm(solve(setting) - exact) <= 1e-8 * np.linalg.norm(exact):
                return functools.partial(solve, setting)
        raise AssertionError("eight digits were not reached")

    def by_scipy(tolerance):
        return lsqr(a, b, atol=tolerance, btol=tolerance, conlim=0, iter_lim=5000)[0]

    contenders = {
        "Our MBLS": cheapest(lambda t: nl.lstsq(a, b, tolerance=t, threads=1).x, tolerances),
        "Our Householder": lambda: nl.lstsq(a, b, "householder", threads=1),
        "LSQR": cheapest(by_scipy, tolerances)
        if rows > 1000
        else cheapest(lambda count: numba_lsqr(a, b, count), range(1, 5000)),
        "`numpy.linalg.lstsq`": lambda: np.linalg.lstsq(a, b, rcond=None),
        "Normal equations": cheapest(lambda count: normal_equations(a, b, count), range(4)),
    }
    times = race(3, allowance=1, **contenders)
    label = f"{rows:,} x {columns}, condition {condition:,g}"
    row("lstsq", label, {name: 1e3 * seconds for name, seconds in times.items()})
