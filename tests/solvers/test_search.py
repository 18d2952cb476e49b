"""The searches without derivatives, on plain functions."""

import ctypes

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import nlident as nl

SEARCHES = [("orthogonal", {}), ("foraging", {}), ("foraging", {"adaptive": False})]
every_search = pytest.mark.parametrize(("method", "options"), SEARCHES)
both_methods = pytest.mark.parametrize("method", ["orthogonal", "foraging"])
unconverged = pytest.mark.filterwarnings("ignore::nlident.ConvergenceWarning")
BOX = [(-4, 6)] * 3


def bowl(x):
    return np.sum((x - 1) ** 2, axis=-1) + (x[..., 0] - x[..., 1]) ** 2


def rastrigin(x):
    return np.sum(x * x - 10 * np.cos(2 * np.pi * x) + 10, axis=-1)


def recorded(f):
    def wrapper(x):
        wrapper.points.append(x.copy())
        return f(x)

    wrapper.points = []
    return wrapper


def test_tables_are_orthogonal_balanced_and_small():
    for columns in [*range(1, 130), 500, 1000, 2000]:
        table = nl.orthogonal_table(columns)
        assert np.all(abs(table) == 1)
        assert not table.sum(axis=0).any()
        assert np.array_equal(table.T @ table, len(table) * np.eye(columns))
        assert columns < len(table) <= columns + (4 if columns < 48 else 16)


@pytest.mark.parametrize("size", [1, 3, 7, 10, 26, 31, 39])
def test_the_gradient_is_the_regressions(size):
    x, widths = np.linspace(1, 2, size), np.linspace(0.1, 0.3, size)
    table = nl.orthogonal_table(size)
    design = np.column_stack([table * widths, np.ones(len(table))])
    slopes = np.linalg.lstsq(design, rastrigin(x + table * widths), rcond=None)[0][:-1]
    np.testing.assert_allclose(nl.orthogonal_gradient(rastrigin, x, widths), slopes, atol=1e-10)
    np.testing.assert_allclose(
        nl.reference.table_gradient(rastrigin, x, widths, table), slopes, atol=1e-10
    )


def test_folding_over_cancels_an_interaction():
    plain, folded = (
        nl.orthogonal_gradient(lambda x: x[1] * x[2], [0, 0, 0], 0.1, f) for f in (False, True)
    )
    np.testing.assert_allclose([plain, folded], [[0.1, 0, 0], [0, 0, 0]], atol=1e-15)


def quadratic(x):
    a, b = x.T
    return a**2 + b**2 - a * b - 10 * a - 4 * b + 60


@pytest.mark.parametrize(
    ("start", "published"),
    [
        ((0, 0), 56),
        ((10, 3), 48),
        ((20, 1), 56),
        ((100, 4), 100),
        ((1000, 4), 100),
        ((1000, 1000), 100),
    ],
)
def test_the_papers_quadratic(start, published):
    f = recorded(quadratic)
    found = nl.minimize(f, start, method="orthogonal")
    assert quadratic(np.array(f.points[:published])).min() <= 8.00005
    assert (found.success, found.nfev) == (True, len(f.points))
    np.testing.assert_allclose(found.x, [8, 6], atol=1e-6)
    assert nl.minimize(quadratic, start, curvature=False).fun <= 8.00005
    assert (
        nl.reference.table_descent(quadratic, start, [1, 1], nl.orthogonal_table(2), 80)[1]
        <= 8.00005
    )


def test_the_papers_second_function():
    found = nl.minimize(
        lambda x: ((1 / x[0] + 1 / x[1]) ** 2 - 1 / x[2] ** 2 + x[2] * x[3]) ** 2, [5, 3, 4, 8]
    )
    assert found.fun < 7e-7


@unconverged
def test_curvature_gets_through_a_narrow_valley():
    found, without = (
        nl.minimize(scipy.optimize.rosen, [-1.2, 1, -1.2, 1, 1], curvature=c, max_evals=2500)
        for c in (True, False)
    )
    assert found.fun < 1e-12 < 1e-4 < without.fun


@pytest.mark.parametrize(
    ("start", "bounds"), [([1e-7, 5], [(1e-9, 10)] * 2), ([1e-11, 5], None), ([1e-20, 1e-20], None)]
)
def test_a_tiny_start_is_no_false_minimum(start, bounds):
    np.testing.assert_allclose(nl.minimize(bowl, start, bounds).x, 1, atol=1e-5)


def test_a_function_with_no_minimum_is_no_success():
    with pytest.warns(nl.ConvergenceWarning):
        assert not nl.minimize(lambda x: x[0] + x[1] ** 2, [0, 0]).success


@unconverged
def test_a_kink_is_no_false_minimum():
    mixing = np.random.default_rng(1).normal(size=(10, 10))
    found = nl.minimize(lambda x: abs(mixing @ (x - 1)).sum(), np.zeros(10))
    assert found.fun < 1e-3 or not found.success


def test_a_thousand_dimensions():
    weights = np.linspace(1, 3, 1000)
    assert (
        nl.minimize(
            lambda x: (x - 1) ** 2 @ weights, np.zeros(1000), mode="batched", tolerance=1e-5
        ).fun
        < 1e-8
    )


@unconverged
@pytest.mark.parametrize("size", [10, 20])
def test_orthogonal_search_beats_nelder_mead_under_noise(size):
    random, start = np.random.default_rng(0), np.full(size, 4.0)

    def noisy(x):
        return bowl(x) + 0.5 * random.normal()

    simplex = np.vstack([start, start - 2 * np.eye(size)])
    options = {"maxfev": 3000, "adaptive": True, "initial_simplex": simplex}
    theirs = scipy.optimize.minimize(noisy, start, method="Nelder-Mead", options=options)
    assert bowl(nl.minimize(noisy, start, max_evals=3000).x) < bowl(theirs.x) / 5


@unconverged
def test_the_adaptive_swarm_beats_the_published_one():
    adaptive, published = (
        [
            nl.minimize(
                rastrigin, bounds=[(-4, 6)] * 8, mode="traced", seed=s, adaptive=a, max_evals=40_000
            ).fun
            for s in range(9)
        ]
        for a in (True, False)
    )
    assert np.median(adaptive) < 1e-6
    assert 1 < np.median(published) < 30


@unconverged
def test_the_swarm_is_the_references():
    def f(x):
        return (x[:, 0] - 5.9) ** 2 + abs(x[:, 1] * x[:, 2] - 1)

    found = nl.minimize(f, bounds=BOX, mode="batched", seed=7, max_evals=24 * 40, population=24)
    x, value = nl.reference.forage(f, BOX, 40, 24, seed=7)
    np.testing.assert_allclose([*found.x, found.fun], [*x, value], rtol=1e-8)


@unconverged
@every_search
@given(seed=st.integers(0, 10**6), budget=st.integers(1, 400), size=st.integers(2, 6))
def test_bounds_and_budget_are_kept(method, options, seed, budget, size):
    random = np.random.default_rng(seed)
    lower = random.choice([-3, 1e-5, 0.1, 2], size)
    upper = lower + random.choice([0, 1e-9, 0.7, 30], size)
    f = recorded(lambda x: np.nan if x[0] > 20 else bowl(x) + (seed % 2) * random.normal())
    found = nl.minimize(f, upper, np.column_stack([lower, upper]), method, seed, budget, **options)
    assert len(f.points) == found.nfev <= budget
    assert np.all((lower <= f.points) & (f.points <= upper))


@both_methods
def test_an_optimum_on_a_bound(method):
    found = nl.minimize(bowl, bounds=[(2, 5), (-5, 5), (-5, 0)], method=method)
    np.testing.assert_allclose(found.x, [2, 1.5, 0], atol=1e-4)


@both_methods
def test_bounds_that_span_decades(method):
    found = nl.minimize(
        lambda x: np.sum(np.log(x / [3e-9, 2e5]) ** 2), bounds=[(1e-12, 1e8)] * 2, method=method
    )
    np.testing.assert_allclose(found.x, [3e-9, 2e5], rtol=1e-4)


@unconverged
@pytest.mark.kernels
@every_search
def test_every_way_of_calling_gives_the_same_search(method, options):
    def f(x):
        return abs(x[0] - 1) + abs(x[1] + 2) + np.floor(x[2])

    def minimise(function, **more):
        return nl.minimize(function, None, BOX, method, seed=3, max_evals=900, **options, **more)

    pointer = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double))
    kind = nl.Foraging if method == "foraging" else nl.OrthogonalSearch
    search = kind(bounds=BOX, seed=3, max_evals=900, **options)
    while not search.done:
        assert np.array_equal(search.ask(), search.ask())
        search.tell(f(search.ask().T))
    expected = search.result()
    for found in (
        minimise(f),
        minimise(lambda x: f(x.T), mode="batched"),
        minimise(pointer(lambda n, x: f(x[:n])), threads=2),
        *(minimise(f, mode="traced", threads=n) for n in (1, 3)),
    ):
        np.testing.assert_allclose([*found.x, found.fun], [*expected.x, expected.fun], atol=1e-6)
    one, three = (minimise(rastrigin, mode="traced", threads=n) for n in (1, 3))
    assert (one.x.tolist(), one.nfev) == (three.x.tolist(), three.nfev)


@pytest.mark.parametrize("method", [nl.orthogonal, nl.foraging])
def test_as_a_method_of_scipy(method):
    seen = []
    found = scipy.optimize.minimize(
        lambda x, shift: bowl(x - shift),
        [0, 0, 0],
        (1,),
        method,
        bounds=scipy.optimize.Bounds(-4, 6),
        tol=1e-7,
        callback=seen.append,
        options={"seed": 2},
    )
    np.testing.assert_allclose([found.x, seen[-1]], 2, atol=1e-4)
    with pytest.raises(ValueError, match="no other constraints"):
        scipy.optimize.minimize(bowl, [0, 0], method=method, constraints={"type": "eq", "fun": sum})


@every_search
def test_a_function_that_mostly_fails(method, options):
    found = nl.minimize(
        lambda x: bowl(x) if abs(x - 1).max() < 1 else np.nan, None, BOX, method, **options
    )
    assert found.fun < 1e-2
    with pytest.warns(nl.ConvergenceWarning, match="no value was finite at any of 300"):
        assert not nl.minimize(
            lambda x: np.inf, None, BOX, method, max_evals=300, **options
        ).success


@both_methods
def test_stopping_early_keeps_the_best_point(method):
    f = recorded(lambda x: bowl(x) if len(f.points) < 60 else 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught:
        nl.minimize(f, None, BOX, method)
    assert caught.value.partial_result.fun == bowl(caught.value.partial_result.x)
    with pytest.warns(nl.ConvergenceWarning, match="max_evals=10"):
        assert not nl.minimize(bowl, None, BOX, method, max_evals=10).success
    with pytest.warns(nl.ConvergenceWarning, match="stopped"):
        assert nl.minimize(bowl, None, BOX, method, callback=lambda at: at.nfev > 5).nfev <= 24


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: nl.minimize(bowl, [0, 0], maxiter=3), "no option 'maxiter'.*max_evals"),
        (lambda: nl.minimize(bowl), "x0, bounds or both"),
        (lambda: nl.minimize(bowl, bounds=[(0, 1), (0, None)]), r"bounds\[1\] is not"),
        (lambda: nl.minimize(bowl, [0, 9, 0], BOX), r"x0\[1\] is outside"),
        (lambda: nl.minimize(bowl, bounds=[(1, 0)]), "no interval"),
        (lambda: nl.minimize(bowl, [0, 0], BOX), "pair for each"),
        (lambda: nl.minimize(bowl, [np.nan]), "finite numbers"),
        (lambda: nl.minimize(bowl, np.zeros(2001)), "2,000 variables"),
        (lambda: nl.minimize(bowl, bounds=BOX, log_scale=True), "positive and finite"),
        (lambda: nl.minimize(bowl, bounds=BOX, population=3), "population"),
        (lambda: nl.minimize(bowl, [0, 0], widths=0), "widths"),
        (lambda: nl.minimize(bowl, [0, 0], max_evals=0), "max_evals"),
        (lambda: nl.minimize(lambda x: x, [0, 0]), "one number"),
        (lambda: nl.minimize(lambda x: None, [0, 0]), "one number"),
        (lambda: nl.minimize(lambda x: x, [0, 0], mode="traced"), "one number"),
        (lambda: nl.minimize(np.sum, [0, 0], mode="batched"), "2 points were asked for"),
        (
            lambda: nl.minimize(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs), [0]),
            "double f",
        ),
        (lambda: nl.Foraging(BOX).tell([1.0]), "no point is waiting"),
    ],
)
def test_bad_requests_are_refused_with_their_cause(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
