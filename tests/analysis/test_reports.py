"""What a report says about growing noise, curvature and single outputs must be true."""

import numpy as np
import pytest

import nlident as nl
from fit_cases import DECAY, NOISE, X, Y

U = np.linspace(-10, 10, 201)
PEAK = nl.StaticModel(
    lambda u, p: p.a * np.exp(-((u - p.m) ** 2) / (2 * p.s**2)) + p.c,
    {"a": 1000, "m": 0, "s": 0.5, "c": 2},
)


def test_errors_and_bands_allow_for_noise_that_grows(tmp_path):
    random, mean, covered = np.random.default_rng(0), PEAK.simulate(nl.Data(u=U)), []
    for _ in range(100):
        with pytest.warns(nl.FitWarning, match='grow .* sigma=.*loss="poisson"'):
            result = nl.fit(PEAK, data := nl.Data(random.poisson(mean), U))
        limits = result.confidence_intervals()
        covered += [limits[n][0] < p.value < limits[n][1] for n, p in PEAK.params.items()]
    assert 0.92 <= np.mean(covered) <= 0.98
    nl.save(result, tmp_path / "fit.json")
    band = nl.load(tmp_path / "fit.json").band(data)
    assert (band.upper - band.y)[[0, 100]] == pytest.approx(2.2 * np.sqrt([2, 1000]), rel=0.5)
    with pytest.warns(nl.FitWarning, match="grow"):
        reference = nl.fit(PEAK, data, backend="reference")
    assert reference.stderr == pytest.approx(result.stderr, rel=1e-6)
    assert nl.fit(PEAK, data, noise="white").stderr["a"] < result.stderr["a"] / 2


def test_neither_constant_noise_nor_a_misfit_is_taken_for_growth():
    random, mean = np.random.default_rng(0), PEAK.simulate(nl.Data(u=U))
    for _ in range(50):
        assert "grow" not in str(nl.fit(PEAK, nl.Data(random.normal(mean, 5), U)))
    misplaced = PEAK.replace({"m": nl.Param(0.1, fixed=True)})
    assert "grow" not in str(nl.fit(misplaced, nl.Data(random.normal(mean, 1), U)))


def test_a_poor_guide_to_the_profile_is_named():
    assert "poor guide" not in str(nl.fit(DECAY, nl.Data(Y, X)))
    result = nl.fit(DECAY, nl.Data((Y + 0.5 * NOISE)[::3], X[::3]))
    assert "poor guide to the interval of k" in str(result)
    found, (lower, upper) = result.profile("k")["k"], result.confidence_intervals()["k"]
    assert abs(found.upper - upper) > 0.1 * (upper - lower)
    line = nl.StaticModel(lambda u, p: p.a * u + p.b, {"a": 1, "b": 1})
    assert "poor guide" not in str(nl.fit(line, nl.Data(NOISE + 0.2 * X, X)))


def test_the_output_that_belies_its_weights_is_named():
    model = nl.StaticModel(lambda u, p: p.a * u * np.ones(3), {"a": 1})
    y = X[:, None] + np.random.default_rng(0).normal(0, [1, 4, 1], (60, 3))
    with pytest.warns(nl.FitWarning, match=r"residuals of y\[1\] are [34]"):
        nl.fit(model, nl.Data(y, X), weighting="absolute")


def test_a_slight_share_in_what_is_undetermined_leaves_an_error():
    params = {"a": nl.Param(1, 0, 2), "b": nl.Param(1, 0, 2), "c": 1}
    model = nl.StaticModel(lambda u, p: (p.a + p.b) * u + p.c + 0.003 * p.a, params)
    with pytest.warns(nl.IdentifiabilityWarning, match="determine a, b,"):
        result = nl.fit(model, nl.Data(2 * X + 1 + 0.1 * NOISE, X))
    assert result.stderr["c"] == pytest.approx(0.023, rel=0.2)


def test_an_output_need_not_be_finite_where_it_is_not_measured():
    model = nl.DiscreteModel(
        lambda x, u, p, t: p.a * x + 1, {"a": 0.5}, [0], lambda x, u, p, t: np.log(x)
    )
    y = np.append(np.nan, np.log(5 - 5 * 0.8 ** np.arange(1, 20)) + 0.01 * NOISE[:19])
    band = nl.fit(model, nl.Data(y)).band(nl.Data(y))
    assert np.all((band.lower < band.y)[1:] & (band.upper - band.y < 0.05)[1:])
    with pytest.warns(nl.DivergenceWarning):
        model.simulate(nl.Data(np.nan_to_num(y)))
