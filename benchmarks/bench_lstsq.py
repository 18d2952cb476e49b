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
    ("name", "build", "target"),
    [
        ("100,000 x 300, by rows", lambda: dense(100_000, 300, 1e3), 1.7),
        ("100,000 x 300, by columns", lambda: dense(100_000, 300, 1e3, "F"), 1.7),
        ("500 x 30", lambda: dense(500, 30, 1e3), 5),
        ("sparse 200,000 x 20,000", sparse, 1.3),
    ],
    ids=["rows", "columns", "small", "sparse"],
)
def test_an_iteration(race, figure, name, build, target):
    """Whole calls that take the same number of iterations, so all set-up is counted."""
    a = build()
    b = right_side(a)
    count = nl.lstsq(a, b, max_iterations=30).iterations

    def peer():
        return lsqr(a, b, atol=0, btol=0, conlim=0, iter_lim=count)

    theirs, x = peer()[2], np.ones(a.shape[1])
    times = race(
        5,
        mbls=lambda: nl.lstsq(a, b, max_iterations=30, threads=1),
        lsqr=peer,
        product=lambda: a @ x,
    )
    figure(
        f"MBLS iteration, {name}, times LSQR",
        times["lsqr"] / theirs / (times["mbls"] / count),
        target,
    )
    if "rows" in name:
        share = times["product"] / (times["mbls"] / count)
        figure("Limit: MBLS iteration, speed as a share of one BLAS pass over the matrix", share)


def solved(threads, scale):
    a = dense(20_000 * scale, 300, 2)
    b = right_side(a)
    return lambda: nl.lstsq(a, b, tolerance=1e-12, threads=threads).x


def test_a_whole_solution(survey):
    a = dense(20_000, 300, 2)
    b = right_side(a)
    peers = {
        "LSQR": ("scipy", lambda: lambda: lsqr(a, b, atol=1e-12, btol=1e-12)[0]),
        "numpy.linalg.lstsq": ("numpy", lambda: lambda: np.linalg.lstsq(a, b, rcond=None)[0]),
    }
    survey("MBLS, 20,000 x 300", solved, lambda: nl.reference.mbls(a, b, 1e-12), peers)


@pytest.mark.parametrize(
    ("rows", "columns", "condition"),
    [(100_000, 300, 1), (100_000, 300, 30), (500, 30, 1), (500, 30, 1e4)],
)
def test_time_to_eight_digits(race, row, rows, columns, condition):
    """Each iterative method gets the loosest tolerance, in powers of ten, that reaches them."""
    a = dense(rows, columns, condition)
    b = right_side(a)
    exact = np.linalg.lstsq(a, b, rcond=None)[0]

    def loosest(solve):
        for tolerance in 10.0 ** -np.arange(8, 17):
            if np.linalg.norm(solve(tolerance) - exact) <= 1e-8 * np.linalg.norm(exact):
                return lambda tolerance=tolerance: solve(tolerance)
        raise AssertionError("eight digits were not reached")

    times = race(
        1 if rows > 1000 else 7,
        mbls=loosest(lambda t: nl.lstsq(a, b, tolerance=t, threads=1).x),
        lsqr=loosest(lambda t: lsqr(a, b, atol=t, btol=t, conlim=0, iter_lim=5000)[0]),
        householder=lambda: nl.lstsq(a, b, "householder", threads=1),
        numpy=lambda: np.linalg.lstsq(a, b, rcond=None),
    )
    names = {
        "mbls": "MBLS",
        "lsqr": "LSQR",
        "householder": "Our Householder",
        "numpy": "numpy.linalg.lstsq",
    }
    row(
        "lstsq",
        f"{rows:,} x {columns}, condition {condition:g}",
        {f"{names[k]}, ms": 1e3 * t for k, t in times.items()},
    )
