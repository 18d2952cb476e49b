import numpy as np
import pytest
from scipy.signal import lfilter

import nlident as nl

LAG = nl.DiscreteModel(lambda x, u, p, t: p.a * x + u, {"a": 0.5}, [0])


def outcome(disturb, seed=0, samples=3000):
    u, e = np.random.default_rng(seed).normal(size=(2, samples))
    return nl.correlation_tests(LAG, nl.Data(lfilter([0, 1], [1, -0.5], u) + disturb(u, e), u))


def test_white_noise_passes_as_often_as_it_should():
    outcomes = [outcome(lambda u, e: e, seed, 1000) for seed in range(60)]
    assert sum(each.passed for each in outcomes) >= 52
    inside = np.concatenate([abs(test.values) <= test.band for each in outcomes for test in each])
    assert inside.mean() == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    ("name", "lag", "disturb"),
    [
        ("e, e", 2, lambda u, e: e + 0.3 * np.roll(e, 2)),
        ("u, e", 3, lambda u, e: e + 0.3 * np.roll(u, 3)),
        ("e*u, e", 1, lambda u, e: e + 0.3 * np.roll(e * u, 1)),
        ("u^2, e", 4, lambda u, e: e + 0.3 * np.roll(u, 4) ** 2),
        ("u^2, e^2", 5, lambda u, e: e * (1 + abs(np.roll(u, 5)))),
    ],
)
def test_each_test_finds_its_own_fault(name, lag, disturb):
    tests = outcome(disturb)
    test = next(each for each in tests if each.name == name)
    assert (len(tests), tests.passed, test.passed) == (5, False, False)
    assert test.lags[np.argmax(abs(test.values))] == lag
    assert "FAILED" in str(tests)


def test_a_constant_error_fails_and_rounding_does_not():
    assert not outcome(lambda u, e: e + 1).passed
    assert outcome(lambda u, e: 1e-15 * u).passed


def test_values_are_the_usual_correlations():
    u, e = np.random.default_rng(0).normal(size=(2, 3000))
    u, e = u - u.mean(), e - e.mean()
    expected = np.correlate(e, u, "full")[2999 - 20 : 2999 + 21] / np.sqrt((u @ u) * (e @ e))
    np.testing.assert_allclose(outcome(lambda u, e: e)[1].values, expected, atol=1e-12)


def test_narmax_residuals_are_one_step_ahead_across_gaps_and_experiments():
    u, e = np.random.default_rng(0).normal(size=(2, 3000))
    y = lfilter([0, 1], [1, -0.5], u) + lfilter([1, 0.8], [1, -0.5], e)
    y[[700, 1900]] = np.nan
    experiments = [nl.Data(y[:1000], u[:1000]), nl.Data(y[1000:], u[1000:])]
    with_noise, without = (nl.fit(nl.Narmax(1, 1, ne, 1), experiments).model for ne in (1, 0))
    assert nl.correlation_tests(with_noise, experiments).passed
    assert not nl.correlation_tests(without, experiments).passed
    with pytest.raises(nl.DataError, match="more residuals"):
        nl.correlation_tests(without, experiments[0][:10])
