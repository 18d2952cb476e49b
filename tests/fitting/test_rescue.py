"""Fits from starts that lead nowhere."""

import warnings

import numpy as np
import pytest

import nist
import nlident as nl
from fit_cases import DECAY, NOISE, X, Y, values
from nlident.fitting.rescue import restarts

YEARS, METRES = np.arange(1800, 2000, 10.0), np.linspace(2, 100, 50)
CURVES = {
    "decay": (lambda u, p: p.c[0] * np.exp(p.c[1] * u), 60 + 25.0 * np.arange(10), [750, -0.02]),
    "years": (lambda u, p: p.c[0] / (1 + np.exp(p.c[1] + p.c[2] * u)), YEARS, [390, 44.5, -0.0226]),
    "sine": (lambda u, p: p.c[0] * np.sin(p.c[1] * u + p.c[2]), METRES, [1, 0.15, 0.5]),
    "merged": (
        lambda u, p: p.c[0] * np.exp(-p.c[1] * u) + p.c[2] * np.exp(-p.c[3] * u),
        X,
        [3, 4, 1, 0.3],
    ),
}


def from_ones(name):
    f, u, truth = CURVES[name]
    y = nl.StaticModel(f, {"c": truth}).simulate(nl.Data(u=u))
    return nl.StaticModel(f, {"c": np.ones(len(truth))}), nl.Data(y, u)


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_is_found_from_all_ones(name):
    model, data = from_ones(name)
    result = nl.fit(model, data)
    np.testing.assert_allclose(result.model.simulate(data), data.y, atol=1e-7 * abs(data.y).max())


def test_an_epidemic_is_found_and_the_report_says_how():
    def f(x, u, p, t):
        return [-p.b * x[0] * x[1], p.b * x[0] * x[1] - p.g * x[1]]

    model = nl.ODEModel(f, {"b": 0.01, "g": 20}, [760, 3], lambda x, *_: x[1])
    data = nl.Data([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], dt=1)
    assert values(nl.fit(model, data).params) == pytest.approx([0.00223, 0.447], rel=0.01)
    assert "other start" in str(nl.fit(*from_ones("sine")))


def test_without_rescue_the_warning_names_the_start():
    with pytest.warns(nl.ConvergenceWarning, match="given start") as caught:
        result = nl.fit(*from_ones("years"), rescue=False)
    assert not result.success
    assert all(isinstance(each.message, nl.ConvergenceWarning) for each in caught)


def test_a_rescue_that_fails_names_the_start():
    u = np.linspace(0, 1, 4000)
    model = nl.StaticModel(lambda u, p: p.a * np.exp(-1e7 * (u - p.at) ** 2), {"a": 1, "at": 50})
    with pytest.warns(nl.ConvergenceWarning, match="given start"):
        assert not nl.fit(model, nl.Data(np.exp(-1e7 * (u - 0.77) ** 2), u)).success


def test_a_good_fit_tries_no_other_start(monkeypatch):
    monkeypatch.setattr(restarts, "other_starts", None)
    assert nl.fit(DECAY, nl.Data(Y, X)).success
    product = nl.StaticModel(lambda u, p: p.a * p.b * np.exp(-u), {"a": 1, "b": 1})
    with pytest.warns(nl.IdentifiabilityWarning):
        nl.fit(product, nl.Data(2 * np.exp(-X) + 0.01 * np.sin(5 * X), X))


def test_a_poor_fit_that_no_start_betters_is_left_alone():
    result = nl.fit(nl.StaticModel(lambda u, p: p.a * u, {"a": 1}), nl.Data(Y, X))
    assert result.success
    assert result.params["a"] == pytest.approx(X @ Y / (X @ X))
    assert nl.fit(nl.StaticModel(lambda u, p: p.a, {"a": 1}), nl.Data(NOISE)).success


def test_other_starts_keep_to_bounds_and_logarithms():
    params = {"a": nl.Param(1, log=True), "k": nl.Param(30, lower=1e-3), "c": nl.Param(0, -1, 1)}
    model = nl.StaticModel(lambda u, p: p.a * np.exp(-p.k * u) + p.c, params)
    seen, u = [], 100 + 100 * X
    result = nl.fit(model, nl.Data(Y, u), callback=lambda state: seen.append(state.params))
    assert result.params["k"] == pytest.approx(0.013, rel=0.02)
    assert all(p["a"] > 0 and p["k"] >= 1e-3 and abs(p["c"]) <= 1 for p in seen)


def test_most_of_nist_is_solved_from_all_ones():
    solved = 0
    for name in sorted(nist.FORMULAS.keys() - {"ENSO", "Gauss2", "Gauss3"}):
        regression = nist.read(name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = nist.fit(name, regression, np.ones(len(regression.certified)))
        best = nist.fit(name, regression, regression.certified)
        solved += result.cost <= 1.0001 * best.cost + 1e-20
    assert solved >= 23


def test_differences_follow_the_effect_of_each_parameter():
    t = 1.7e9 + np.linspace(0, 60, 200)

    def peak(p, data):
        return p.a * np.exp(-((data.u - p.centre) ** 2) / 18) + 1 + p.c

    model = nl.ExternalModel(peak, {"a": 2, "centre": 1.7e9 + 28, "c": 1e-15})
    result = nl.fit(model, nl.Data(3 * np.exp(-((t - 1.7e9 - 30) ** 2) / 18) + 1.5, t))
    assert values(result.params) - [0, 1.7e9, 0] == pytest.approx([3, 30, 0.5], rel=1e-5)


@pytest.mark.parametrize("method", ["multistart", "foraging"])
def test_a_search_whose_optimum_is_in_a_sliver_of_its_bounds(method):
    t = np.linspace(0, 4e6, 12)
    y = 100 * np.exp(-1e-6 * t) + NOISE[:12]
    model = nl.ODEModel(lambda x, u, p, t: -p.k * x, {"k": nl.Param(0.5, 0, 1)}, [100])
    result = nl.fit(model, nl.Data(y, t=t), method)
    assert result.params["k"] == pytest.approx(1e-6, rel=0.05)
    assert result.optima[0].cost == result.cost
