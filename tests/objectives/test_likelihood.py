"""Maximum likelihood, against SciPy's distributions and optimisers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime, minimize
from scipy.stats import norm, poisson

import nlident as nl
from fit_cases import DECAY, NOISE, X, Y, decay, values

MEAN = 20 * np.exp(-1.3 * X) + 0.5
PARAMS = {"a": nl.Param(9, 1, 100), "k": nl.Param(1, 0.1, 10), "c": nl.Param(1, 0.01, 5)}
COUNTED = nl.StaticModel(decay, PARAMS)
COUNTS = nl.Data(np.random.default_rng(1).poisson(MEAN), X)
ASSAYED = nl.StaticModel(
    decay, PARAMS | {"cv": nl.Param(0.5, 1e-3, 10, log=True)}, sigma=lambda y, p: p.cv * y
)
ASSAYS = nl.Data(MEAN * (1 + 0.1 * NOISE), X)


def curve(p):
    return p[0] * np.exp(-p[1] * X) + p[2]


CASES = {
    "normal": (
        ASSAYED,
        ASSAYS,
        {},
        lambda p: -norm.logpdf(ASSAYS.y, curve(p), p[3] * curve(p)).sum(),
    ),
    "poisson": (
        COUNTED,
        COUNTS,
        {"loss": "poisson"},
        lambda p: -poisson.logpmf(COUNTS.y, curve(p)).sum(),
    ),
}
every_case = pytest.mark.parametrize("case", CASES)


def optimum(cost, start):
    return minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-11})


@every_case
@pytest.mark.parametrize(
    "options",
    [
        *({"method": m} for m in ("gauss-newton", "quasi-newton", "compensation", "orthogonal")),
        {"method": "foraging", "starts": 2},
        {"method": "multistart", "starts": 3},
        {"backend": "reference"},
        {"executor": ThreadPoolExecutor(2)},
    ],
    ids=lambda options: next(iter(options)) + str(options.get("method", "")),
)
def test_every_route_reaches_the_maximum(case, options):
    model, data, loss, cost = CASES[case]
    result, usual = nl.fit(model, data, **loss, **options), nl.fit(model, data, **loss)
    found = values(result.params)
    assert result.cost == pytest.approx(cost(found), rel=1e-12)
    assert result.cost == pytest.approx(optimum(cost, found).fun, abs=1e-6)
    assert result.log_likelihood == -result.cost
    assert result.aic == pytest.approx(2 * result.cost + 2 * len(found))
    assert result.stderr == pytest.approx(usual.stderr, rel=1e-3)


def test_the_errors_of_counts_are_those_of_the_fisher_information():
    result = nl.fit(COUNTED, COUNTS, loss="poisson")
    slopes = approx_fprime(found := values(result.params), curve)
    information = slopes.T @ (slopes / curve(found)[:, None])
    np.testing.assert_allclose(result.covariance, np.linalg.inv(information), rtol=1e-4)
    outside = nl.ExternalModel(lambda p, data: curve([*p]), PARAMS)
    assert nl.fit(outside, COUNTS, loss="poisson").stderr == pytest.approx(result.stderr, rel=1e-5)


def test_a_constant_sigma_is_least_squares():
    model = nl.StaticModel(decay, {**DECAY.params, "s": 1.0}, sigma=lambda y, p: p.s)
    data = nl.Data(Y, X, weights=1 + X)
    result, plain = nl.fit(model, data), nl.fit(DECAY, data)
    assert result.log_likelihood == pytest.approx(plain.log_likelihood)
    for name, interval in plain.confidence_intervals().items():
        assert result.confidence_intervals()[name] == pytest.approx(interval, rel=1e-6)
    np.testing.assert_allclose(result.band(data).upper, plain.band(data).upper, rtol=1e-6)


def test_the_likelihood_of_stated_weights():
    result = nl.fit(DECAY, nl.Data(Y, X, weights=50 + X), weighting="absolute")
    expected = norm.logpdf(Y, curve(values(result.params)), 1 / (50 + X)).sum()
    assert result.log_likelihood == pytest.approx(expected)
    assert np.isnan(nl.fit(DECAY, nl.Data(Y, X), loss="huber").log_likelihood)


SPRING = nl.ODEModel(
    lambda x, u, p, t: [x[1], u[0] - p.k * x[0] - 0.5 * x[1]],
    {"k": 2.0, "floor": nl.Param([0.1, 0.2], log=True), "cv": 0.1},
    [nl.Param(1.0), 0],
    substeps=4,
    sigma=lambda y, p: np.sqrt(p.floor**2 + (p.cv * y) ** 2),
)


def spring_data(random, length, gaps=0.2):
    u = random.normal(size=length)
    y = SPRING.simulate(nl.Data(u=u, dt=0.2))
    y += np.hypot([0.1, 0.2], 0.2 * y) * random.normal(size=y.shape)
    y[1:][random.random((length - 1, 2)) < gaps] = np.nan
    return nl.Data(y, u, dt=0.2, weights=random.uniform(0.9, 1.1, y.shape))


@pytest.mark.kernels
@given(st.lists(st.integers(2, 70), min_size=1, max_size=10), st.integers(0, 99))
def test_kernels_agree_with_scipy_and_the_reference(lengths, seed):
    random = np.random.default_rng(seed)
    data = [spring_data(random, length) for length in lengths]
    ours, reference = nl.objective(SPRING, data), nl.reference.objective(SPRING, data)
    expected = 0.0
    for each, y in zip(data, SPRING.simulate(data), strict=True):
        deviations = np.hypot([0.1, 0.2], 0.1 * y) / np.where(each.weights, each.weights, 1)
        expected -= np.nansum(norm.logpdf(each.y, y, deviations))
    cost, gradient = ours.value_and_grad(theta := ours.start)
    assert cost == pytest.approx(expected, rel=1e-11, abs=1e-10)
    np.testing.assert_allclose(gradient, approx_fprime(theta, ours.value), rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(ours.residuals(theta) @ ours.jacobian(theta), gradient, atol=1e-9)
    np.testing.assert_allclose(ours.jacobian(theta), reference.jacobian(theta), atol=1e-9)


def test_shooting_follows_the_likelihood():
    data = spring_data(np.random.default_rng(0), 300)
    whole, cut = (nl.fit(SPRING, data, shooting=shooting) for shooting in (False, 20))
    assert cut.cost == pytest.approx(whole.cost, abs=1e-3)
    np.testing.assert_allclose(np.diag(cut.covariance), np.diag(whole.covariance), rtol=1e-2)


def test_a_profile_ends_where_the_likelihood_has_fallen():
    cost, result = CASES["poisson"][3], nl.fit(COUNTED, COUNTS, loss="poisson")
    found = result.profile("k")["k"]
    for end in (found.lower, found.upper):
        lowest = optimum(lambda p, k=end: cost([p[0], k, p[1]]), [20, 0.5]).fun
        assert 2 * (lowest - result.cost) == pytest.approx(3.841, abs=0.02)


def test_priors_count_as_they_are_stated():
    result = nl.fit(ASSAYED, ASSAYS, priors={"k": (1.2, 0.02)})
    cost, found = CASES["normal"][3], values(result.params)
    expected = optimum(lambda p: cost(p) + ((p[1] - 1.2) / 0.02) ** 2 / 2, found)
    assert result.cost == pytest.approx(expected.fun, abs=1e-6)
    assert result.log_likelihood == pytest.approx(-cost(found))


@pytest.mark.parametrize("is_counted", [False, True])
def test_intervals_and_bands_cover(is_counted):
    random, mean, covered, inside = np.random.default_rng(0), 2 * np.exp(-0.4 * X), [], []
    params = {"a": 2.0, "k": 0.4} | ({} if is_counted else {"cv": nl.Param(0.2, log=True)})
    sigma = None if is_counted else lambda y, p: p.cv * y
    model = nl.StaticModel(lambda u, p: p.a * np.exp(-p.k * u), params, sigma=sigma)

    def drawn():
        return random.poisson(mean) if is_counted else random.normal(mean, 0.2 * mean)

    for run in range(100):
        result = nl.fit(model, nl.Data(drawn(), X), loss="poisson" if is_counted else "linear")
        limits = result.confidence_intervals()
        covered += [limits[name][0] < params[name] < limits[name][1] for name in "ak"]
        if run < 15:
            band, new = result.band(nl.Data(u=X)), drawn()
            inside.append((band.lower <= new) & (new <= band.upper))
    assert 0.92 <= np.mean(covered) <= 0.98
    assert 0.93 <= np.mean(inside) <= (0.995 if is_counted else 0.97)


@every_case
def test_a_result_saves_and_pickles(case, tmp_path):
    model, data, loss, _ = CASES[case]
    result = nl.fit(model, data, **loss)
    nl.save(result, tmp_path / "fit.json")
    for copy in (nl.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result))):
        assert (str(copy), copy.log_likelihood) == (str(result), result.log_likelihood)
        np.testing.assert_allclose(copy.band(data).upper, result.band(data).upper)
        again = nl.fit(copy.model, data, **loss, backend="reference")
        assert again.cost == pytest.approx(result.cost)
        assert copy.model.stepper().step(X[3]) == pytest.approx(copy.model.simulate(data)[3])


def test_counts_that_scatter_too_much_are_reported():
    with pytest.warns(nl.FitWarning, match="times what Poisson counts have.*sigma="):
        nl.fit(COUNTED.replace({"a": nl.Param(200)}), nl.Data(5 * COUNTS.y, X), loss="poisson")


def test_exact_data_drive_sigma_to_rounding():
    model = ASSAYED.replace({"cv": nl.Param(0.1, log=True)})
    result = nl.fit(model, nl.Data(MEAN, X))
    assert result.success
    assert values(result.params) == pytest.approx([20, 1.3, 0.5, 0], abs=1e-9)


def line(sigma=None):
    return nl.StaticModel(lambda u, p: p.a * u, {"a": 1}, sigma=sigma)


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (line(lambda y, p: 0.1 * y), ASSAYS, {}, "sigma of y is 0 at sample 0"),
        (line(lambda y, p: np.log(y - 1)), ASSAYS, {}, "sigma of y is NaN at sample 0"),
        (line(lambda y, p: [1, 2]), ASSAYS, {}, "sigma returns 2 values"),
        (line(lambda y, p: p.b), ASSAYS, {}, "no parameter 'b'"),
        (ASSAYED, ASSAYS, {"loss": "huber"}, "states its own noise"),
        (ASSAYED, ASSAYS, {"weighting": "auto"}, "sets the weights itself"),
        (line(), COUNTS, {"loss": "poisson"}, "mean of y is 0 at sample 0"),
        (COUNTED, nl.Data(NOISE, X), {"loss": "poisson"}, "y is negative at sample 1"),
        (COUNTED, nl.Data(COUNTS.y, X, weights=2 + X), {"loss": "poisson"}, "weights of 0 and 1"),
    ],
)
def test_what_has_no_likelihood_is_explained(model, data, options, message):
    with pytest.raises(ValueError, match=message):
        nl.fit(model, data, **options)
