"""The trust region on sloppy problems, and on costs that carry an integrator's noise."""

import warnings
import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import nlident as nl
from fit_cases import BEST, DECAY, X, Y
from nlident._faces import inner_of
from nlident.solvers.bfgs import DenseBfgs
from nlident.solvers.crawl import Crawl
from nlident.solvers.gauss_newton import GaussNewton
from nlident.solvers.quasi_newton import QuasiNewton
from nlident.solvers.subproblem import singular_triplets
from nlident.solvers.trust_region import Limits, minimise


@pytest.mark.parametrize(
    ("cost", "rate", "promise", "steps"),
    [
        (lambda i: -1e-9 * i, 1.0, 0.1, 8),
        (lambda i: -1e-5 * i, 1.0, 0.1, 30),
        (lambda i: -1e-5 * i, 1.0, 1.0, 100),
        (lambda i: -1e-5 * i, 1.0, 5.0, None),
        (lambda i: -1e-3 * i, 1.0, 0.1, None),
        (lambda i: -1e-9 * i, 0.9, 0.1, None),
        (lambda i: -1e-30 * 1.3**i, 1.0, 0.1, None),
    ],
)
def test_a_crawl_neither_lowers_the_cost_nor_converges_nor_speeds_up(cost, rate, promise, steps):
    crawl = Crawl()
    verdicts = (crawl.goes_nowhere(cost(i), rate**i, 1.0, lambda: promise) for i in range(300))
    assert next((each.steps for each in verdicts if each), None) == steps


def t_cells(x, u, p, t):
    """The model of Crauste and others, 2017."""
    early_late, late_memory, naive_early, m_ee, m_le, m_ll, m_n, m_p, m_pe, m_pl, r_e, r_p = p.k
    n, early, late, _, virus = x
    return [
        -m_n * n - naive_early * n * virus,
        naive_early * n * virus + early * (r_e * virus - m_ee * early - early_late),
        early_late * early - late * (m_ll * late + m_le * early + late_memory),
        late_memory * late,
        virus * (r_p * virus - m_pe * early - m_pl * late - m_p),
    ]


@pytest.mark.parametrize("seed", [2, 7])
def test_a_sloppy_bounded_problem_ends_no_worse_than_scipy(seed):
    rates = 10 ** np.array([-0.2, -1.6, -2, -5, -9.5, -5.1, -0.13, -2.2, -9.5, -4.95, -0.21, -0.92])
    rates = nl.Param(rates, 1e-10, 1e3, log=True)
    model = nl.ODEModel(
        t_cells, {"k": rates}, [8090, 0, 0, 0, 1], lambda x, *_: x[:4], substeps=200
    )
    t, random = [0, 4, 6, 7, 8, 13, 15, 22, 28], np.random.default_rng(seed)
    y = model.simulate(nl.Data(t=t))
    deviations = 0.3 * y + 10
    data = nl.Data(y + deviations * random.normal(size=y.shape), t=t, weights=1 / deviations)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.FitWarning)
        result = nl.fit(model, data, weighting="absolute", rescue=False)
    o = nl.objective(model, data)
    peer = least_squares(o.residuals, o.start, o.jacobian, (o.lower, o.upper), max_nfev=200)
    assert result.success
    assert result.cost < peer.cost + 0.05


def test_weak_exponents_do_not_leap_across_their_bounds():
    start = [
        -0.238,
        -1.777,
        -2.027,
        -5,
        -9.55,
        -4.805,
        -0.212,
        -4.807,
        -9.78,
        -4.578,
        -0.05,
        -0.976,
    ]
    lower = np.where(np.isin(np.arange(12), [4, 5, 8]), -10.0, -5.0)
    model = nl.ODEModel(
        lambda x, u, p, t: t_cells(x, u, SimpleNamespace(k=10.0**p.k), t),
        {"k": nl.Param(start, lower, 3)},
        [8090, 0, 0, 0, 1],
        lambda x, *_: x[:4],
    )
    t, truth = [0, 4, 6, 7, 8, 13, 15, 22, 28], np.array(start)
    truth[[1, 2, 5, 6, 7, 9, 10, 11]] = -1.6, -2, -5.1, -0.13, -2.2, -4.95, -0.21, -0.92
    y = model.replace({"k": truth}).simulate(nl.Data(t=t))
    objective, seen = inner_of(nl.objective(model, nl.Data(y, t=t, weights=1 / (0.3 * y + 10)))), []
    found = minimise(
        GaussNewton(objective), objective.start, Limits(40), lambda x, _: seen.append(x)
    )
    assert abs(seen[0] - start).max() < 1.5
    assert found.cost < 0.1


def test_a_rate_that_fades_away_ends_with_nothing_left():
    params = {"a": 1, "k": 1, "c": 0, "b": nl.Param(0.1, log=True)}
    model = nl.StaticModel(lambda u, p: p.a * np.exp(-p.k * u) + p.c + p.b * u**2, params)
    with pytest.warns(nl.IdentifiabilityWarning, match="b"):
        result = nl.fit(model, nl.Data(Y - 0.01 * X**2, X))
    assert result.success
    assert result.iterations < 60
    assert result.cost == pytest.approx(nl.fit(DECAY, nl.Data(Y - 0.01 * X**2, X)).cost, rel=1e-5)


class Integrated:
    """The decay, with outputs that err by a different small share at every point."""

    def __init__(self, y, precision):
        self._exact, self._y = inner_of(nl.objective(DECAY, nl.Data(y, X))), y
        self.precision = precision

    def __getattr__(self, name):
        return getattr(self._exact, name)

    def residuals(self, theta):
        errors = np.random.default_rng(zlib.crc32(theta.tobytes())).uniform(-1, 1, 2)
        return self._exact.residuals(theta) + self.precision * self._y * np.polyval(errors, X / 4)

    def value(self, theta):
        return float(np.sum(self.residuals(theta) ** 2)) / 2

    def value_and_grad(self, theta):
        return self.value(theta), self.residuals(theta) @ self._exact.jacobian(theta)

    def factor(self, theta, residuals_at=None):
        residuals = self.residuals(theta if residuals_at is None else residuals_at)
        return np.column_stack([self._exact.jacobian(theta), residuals])


@pytest.mark.parametrize("curvature", [GaussNewton, QuasiNewton])
@pytest.mark.parametrize("precision", [1e-8, 1e-6, 1e-4])
@pytest.mark.parametrize("is_exact", [False, True])
def test_an_integrators_noise_ends_a_fit_cleanly(curvature, precision, is_exact):
    y, best = (2.5 * np.exp(-1.3 * X) + 0.5, [2.5, 1.3, 0.5]) if is_exact else (Y, BEST)
    rough, smooth = (
        minimise(curvature(Integrated(y, each)), np.array([1.0, 1, 0]), Limits())
        for each in (precision, 0.0)
    )
    assert rough.success
    assert rough.iterations <= smooth.iterations + 3
    np.testing.assert_allclose(rough.theta, best, rtol=100 * precision)


def test_an_update_that_overflows_leaves_the_curvature_finite():
    bfgs = DenseBfgs(np.diag([1e-160, 1.0]), np.ones(2))
    with np.errstate(all="ignore"):
        bfgs.absorb(np.array([1.0, 0]), np.array([1e-5, 1e153]))
        bfgs.stiffen(np.array([1e-300, 0]), np.array([1e150, 0]))
    assert np.isfinite(bfgs.times(np.ones(2))).all()


@given(st.integers(1, 10), st.integers(0, 20), st.integers(0, 10), st.integers(-250, 250))
def test_small_decompositions_are_lapacks(columns, extra, rank, exponent):
    random = np.random.default_rng(columns + extra)
    plain = random.normal(size=(columns + extra, rank)) @ random.normal(size=(rank, columns))
    plain *= np.geomspace(1, 1e-6, columns)
    left, values, right = singular_triplets(plain * 10.0**exponent)
    values /= 10.0**exponent
    np.testing.assert_allclose(values, np.linalg.svd(plain)[1], atol=1e-13)
    np.testing.assert_allclose(left * values @ right, plain, atol=1e-13)
    np.testing.assert_allclose(right @ right.T, np.eye(columns), atol=1e-13)
    kept = left[:, values > 1e-12]
    np.testing.assert_allclose(kept.T @ kept, np.eye(kept.shape[1]), atol=1e-13)
