"""A NARMAX report scores what `simulate` gives, and says what the search could not do."""

import warnings

import numpy as np
import pytest
from scipy.signal import butter, lfilter

import nlident as nl
from linear_cases import reported, rmse
from narmax_cases import TRUTH, measure


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.FitWarning)
        return nl.fit(*arguments, **options)


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_the_report_scores_real_free_runs(focus):
    data, other = measure(), measure(seed=1)
    result = nl.fit(nl.Narmax(3, 3), data, focus=focus, validation=other)
    assert set(result.params) == set(TRUTH)
    assert reported(result, "free run") == pytest.approx(rmse(result.model, data, 3), rel=1e-3)
    assert reported(result, "validation") == pytest.approx(rmse(result.model, other, 50), rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_refinement_never_makes_the_real_run_worse(seed):
    random = np.random.default_rng(seed)
    u = np.repeat(random.choice([-1.0, 1.0], 60), 10)
    y = lfilter([0, 0.1], [1, -0.9], u + 0.5 * np.roll(u, 1) * u)
    y += lfilter([1], [1, -0.95], random.normal(0, 0.03, 600)) + random.normal(0, 0.05, 600)
    data, search = nl.Data(y, u), nl.Narmax(5, 5, degree=1)
    plain, refined = quietly(search, data), quietly(search, data, focus="simulation")
    assert rmse(refined.model, data, 5) <= 1.02 * rmse(plain.model, data, 5)
    assert reported(refined, "free run") == pytest.approx(rmse(refined.model, data, 5), rel=1e-3)


@pytest.mark.parametrize("seed", [0, 6])
def test_a_higher_degree_is_no_worse_and_a_useless_run_is_told_of(seed):
    random, lines = np.random.default_rng(seed), np.arange(1, 200, 2)
    angles = 2 * np.pi * np.outer(np.arange(4096), lines) / 1024 + random.uniform(0, 7, 100)
    u = np.cos(angles).sum(1) / 25
    poles, zeros = [0.995, 0.99] * np.exp([0.25j, 0.8j]), [0.99, 0.98] * np.exp([0.15j, 0.55j])
    top, bottom = (np.poly([*each, *each.conj()]).real for each in (zeros, poles))
    y = lfilter(-0.3 * top, bottom, u) + lfilter(*butter(8, 0.4), random.normal(0, 0.003, 4096))
    data = nl.Data((y + random.normal(0, 1e-6, 4096))[-512:], u[-512:])
    linear, cubic = (quietly(nl.Narmax(10, 10, degree=degree), data) for degree in (1, 3))
    assert cubic.bic <= linear.bic + 1e-3
    is_useless = rmse(cubic.model, data, 10) > data.y.std()
    assert is_useless == any("worse than the mean" in each for each in cubic.warnings)


def test_a_missing_lag_zero_is_named():
    random = np.random.default_rng(0)
    u = random.uniform(-1, 1, (1000, 2))
    y = lfilter([1, 0.3], [1, -0.7], u[:, 1]) + lfilter([0, 1], [1, -0.7], u[:, 0])
    data = nl.Data(y + random.normal(0, 0.01, 1000), u)
    with pytest.warns(nl.FitWarning, match=r"follow u2\(t\), which .* lag 0"):
        nl.fit(nl.Narmax(3, 3, degree=1), data)
    assert not nl.fit(nl.Narmax(3, range(4), degree=1), data).warnings


def test_feedback_is_not_taken_for_a_missing_lag_zero():
    random, (y, u) = np.random.default_rng(0), np.zeros((2, 3000))
    for k in range(1, 3000):
        y[k] = 0.9 * y[k - 1] + 0.1 * u[k - 1] + random.normal(0, 0.1)
        u[k] = -6 * y[k] + 0.5 * random.normal()
    result = quietly(nl.Narmax(2, 2, degree=1), nl.Data(y, u))
    assert set(result.params) == {"y(t-1)", "u(t-1)"}
    assert not any("lag 0" in each for each in result.warnings)


def test_the_cap_on_terms_is_told_of():
    random = np.random.default_rng(0)
    u = random.normal(size=1000)
    data = nl.Data(lfilter([0] + [1] * 12, 1, u) + random.normal(0, 0.01, 1000), u)
    with pytest.warns(nl.FitWarning, match="max_terms=8"):
        nl.fit(nl.Narmax(0, 14, degree=1, max_terms=8), data)
    assert "max_terms=12" in str(nl.fit(nl.Narmax(0, 14, degree=1, max_terms=12), data))
