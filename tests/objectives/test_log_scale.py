"""Parameters that are optimised by their logarithms."""

import pickle

import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize
from scipy.stats import laplace, lognorm, norm

import nlident as nl
from fit_cases import BEST, COVARIANCE, DECAY, NOISE, X, Y, values
from nlident.objectives.priors import Prior

DATA = nl.Data(Y, X)
LOGS = DECAY.replace(
    {
        "a": nl.Param(1, 1e-3, 1e3, log=True),
        "k": nl.Param(2, 1.01, 1e3, log=True),
        "c": nl.Param(0, -1, 1),
    }
)


@pytest.mark.parametrize(
    "method",
    ["gauss-newton", "quasi-newton", "compensation", "orthogonal", "foraging", "multistart"],
)
def test_every_method_gives_the_same_fit_in_the_parameters_own_units(method):
    result = nl.fit(LOGS, DATA, method)
    np.testing.assert_allclose(values(result.params), BEST, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=1e-3)
    assert result.model.params["a"].log


def test_the_objective_is_a_function_of_the_logarithms():
    objective = nl.objective(LOGS, DATA)
    np.testing.assert_allclose(objective.start, [0, np.log(2), 0])
    np.testing.assert_allclose(objective.upper, [np.log(1e3), np.log(1e3), 1])
    theta = np.array([0.3, 0.2, 0.1])
    gradient = objective.value_and_grad(theta)[1]
    np.testing.assert_allclose(gradient, approx_fprime(theta, objective.value), rtol=1e-5)
    np.testing.assert_allclose(objective.residuals(theta) @ objective.jacobian(theta), gradient)


def test_intervals_are_lopsided_and_profiles_do_not_depend_on_the_scale(tmp_path):
    data = nl.Data((Y + 0.3 * NOISE)[::4], X[::4])
    plain, result = nl.fit(DECAY, data), nl.fit(DECAY.replace({"k": nl.Param(1, log=True)}), data)
    lower, upper = result.confidence_intervals()["k"]
    assert lower * upper == pytest.approx(result.params["k"] ** 2)
    own, other = (each.profile("k")["k"] for each in (result, plain))
    assert (own.lower, own.upper) == pytest.approx((other.lower, other.upper), rel=2e-3)
    assert own.values.min() > 0
    np.testing.assert_allclose(result.band(data).upper, plain.band(data).upper, rtol=1e-5)
    nl.save(result, tmp_path / "fit.json")
    for copy in (nl.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result))):
        assert copy.confidence_intervals() == result.confidence_intervals()
        assert copy.model.params["k"].log


def test_a_bound_is_met_exactly():
    result = nl.fit(DECAY.replace({"k": nl.Param(0.5, upper=0.7, log=True)}), DATA)
    assert result.params["k"] == 0.7
    assert "at upper bound" in str(result)


@pytest.mark.parametrize("shooting", [False, 10])
def test_rates_and_initial_states_far_from_their_starts(shooting):
    model = nl.ODEModel(
        lambda x, u, p, t: -p.k * x, {"k": nl.Param(1e-2, log=True)}, [nl.Param(1e-3, log=True)]
    )
    data = nl.Data(Y - 0.5, t=X)
    result = nl.fit(model, data, shooting=shooting)
    plain = nl.fit(model.replace({"k": nl.Param(1.0)}, [nl.Param(2.0)]), data)
    np.testing.assert_allclose(result.model.x0, plain.model.x0, rtol=1e-4)
    np.testing.assert_allclose(result.covariance, plain.covariance, rtol=1e-3)
    np.testing.assert_allclose(result.model.simulate(data, 60), plain.model.simulate(data), 1e-3)


def test_only_a_product_is_determined():
    params = {name: nl.Param(2, log=True) for name in "ab"}
    with pytest.warns(nl.IdentifiabilityWarning, match=r"only a\*b$"):
        nl.fit(nl.StaticModel(lambda u, p: p.a * p.b * u, params), nl.Data(3 * X + 0.1 * NOISE, X))


def test_a_logarithm_needs_a_positive_value():
    with pytest.raises(nl.ModelError, match=r"value\[1\] must be positive"):
        nl.Param([1, 0], log=True)
    with pytest.raises(nl.ModelError, match="must be positive"):
        LOGS.replace({"a": nl.Param(1, log=True)}).replace({"a": -1})
    assert nl.Param(None, 1, 16, log=True).value == 4
    assert repr(nl.Param(2, log=True)) == "Param(2.0, log=True)"


PRIORS = {
    "normal": ((1.1, 0.02), norm(1.1, 0.02).logpdf),
    "Laplace": (Prior(1.1, 0.01, is_laplace=True), laplace(1.1, 0.01).logpdf),
    "at its peak": (Prior(1.25, 1e-3, is_laplace=True), laplace(1.25, 1e-3).logpdf),
    "of the logarithm": (
        Prior(0.1, 0.02, False, True),
        lambda k: norm(0.1, 0.02).logpdf(np.log(k)),
    ),
    "log-normal": (Prior(0.1, 0.2, False, True, True), lognorm(0.2, scale=np.exp(0.1)).logpdf),
    "log-Laplace": (
        Prior(0.1, 0.05, True, True, True),
        lambda k: laplace(0.1, 0.05).logpdf(np.log(k)) - np.log(k),
    ),
}


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("name", PRIORS)
def test_priors_give_the_mode_of_the_posterior(name, log):
    prior, density = PRIORS[name]

    def cost(p):
        return np.sum((20 * (p[0] * np.exp(-p[1] * X) + p[2] - Y)) ** 2) / 2 - density(p[1])

    expected = minimize(cost, BEST, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    model, data = DECAY.replace({"k": nl.Param(1, log=log)}), nl.Data(Y, X, weights=20 + 0 * Y)
    for method in ("gauss-newton", "quasi-newton", "compensation"):
        result = nl.fit(model, data, method, weighting="absolute", priors={"k": prior})
        np.testing.assert_allclose(values(result.params), expected.x, rtol=2e-5)
