"""Robust losses, priors and automatic weights."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import nlident as nl
from dynamic_cases import SPRING, TRUTH, experiment, spring
from fit_cases import DECAY, NOISE, X, Y, every_method, values

every_loss = pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
SPOILT = np.where(np.arange(60) % 10 == 3, Y + 1, Y)
BOUNDED = {"a": nl.Param(1, 0, 9), "k": nl.Param(1, 0, 9), "c": nl.Param(0, -3, 3)}


@every_loss
@pytest.mark.kernels
@pytest.mark.parametrize(
    "options",
    [
        {"method": "gauss-newton"},
        {"method": "quasi-newton"},
        {"method": "foraging"},
        {"backend": "reference"},
    ],
)
def test_a_given_scale_makes_scipys_problem(loss, options):
    expected = least_squares(
        lambda p: p[0] * np.exp(-p[1] * X) + p[2] - SPOILT,
        [2, 1, 0.5],
        loss=loss,
        f_scale=0.03,
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    )
    result = nl.fit(
        DECAY.replace(BOUNDED), nl.Data(SPOILT, X), loss=loss, loss_scale=0.03, **options
    )
    np.testing.assert_allclose(values(result.params), expected.x, rtol=1e-6)
    assert result.cost == pytest.approx(expected.cost, rel=1e-10)


@every_loss
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("size", "unit"), [(1, 1), (1e4, 1e-6)])
def test_gross_outliers_move_a_robust_fit_by_under_three_standard_errors(loss, seed, size, unit):
    data, random = experiment(seed, 400), np.random.default_rng(seed)
    y = data.y.copy()
    y[random.choice(400, 20, replace=False)] += size * random.uniform(0.5, 2, 20)
    model = nl.ODEModel(spring, SPRING.params, [nl.Param(0.0), 0], lambda x, *_: unit * x[0])
    clean, robust = (
        nl.fit(SPRING, data),
        nl.fit(model, nl.Data(unit * y, data.u, dt=0.1), loss=loss),
    )
    assert np.all(abs(values(robust.params) - values(clean.params)) < 3 * values(clean.stderr))
    np.testing.assert_allclose(values(robust.stderr), values(clean.stderr), rtol=0.4)


@every_loss
def test_robust_intervals_cover_the_truth_in_heavy_tailed_noise(loss):
    random, hits = np.random.default_rng(0), 0
    for _ in range(200):
        y = 2.5 * np.exp(-1.3 * X) + 0.5 + 0.02 * random.standard_t(2, 60)
        low, high = nl.fit(DECAY, nl.Data(y, X), loss=loss).confidence_intervals()["k"]
        hits += low < 1.3 < high
    assert 180 <= hits <= 198


@every_loss
def test_a_robust_fit_of_exact_data_with_outliers(loss):
    y = 2.5 * np.exp(-1.3 * X) + 0.5 + SPOILT - Y
    np.testing.assert_allclose(
        values(nl.fit(DECAY, nl.Data(y, X), loss=loss).params), [2.5, 1.3, 0.5], rtol=1e-6
    )


@every_method
@pytest.mark.parametrize("samples", [2, 60])
def test_priors_give_the_posterior_of_a_linear_model(method, samples):
    matrix, y = np.vander(X[:samples] + 1, 3), Y[:samples]
    means, deviations = np.array([0.1, -1, 2]), np.array([0.01, 0.5, 0.2])
    model = nl.StaticModel(lambda u, p: u @ p.b, {"b": np.zeros(3)})
    result = nl.fit(
        model,
        nl.Data(y, matrix, weights=2),
        method,
        weighting="absolute",
        priors={"b": (means, deviations)},
    )
    covariance = np.linalg.inv(4 * matrix.T @ matrix + np.diag(deviations**-2))
    np.testing.assert_allclose(
        result.params["b"], covariance @ (4 * y @ matrix + means / deviations**2), rtol=1e-6
    )
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-6)


@pytest.mark.parametrize("method", ["auto", "foraging"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_prior_is_weighed_against_the_noise_that_the_fit_finds(method, unit):
    mean = nl.StaticModel(lambda u, p: unit * p.a, {"a": nl.Param(0, -9, 9)})
    error = NOISE.std(ddof=1) / np.sqrt(60)
    result = nl.fit(mean, nl.Data(unit * NOISE), method, priors={"a": (NOISE.mean() + 0.1, error)})
    assert result.params["a"] == pytest.approx(NOISE.mean() + 0.05, abs=1e-3)
    assert result.stderr["a"] == pytest.approx(error / np.sqrt(2), rel=0.01)


def test_a_prior_settles_what_the_data_do_not():
    model = nl.StaticModel(lambda u, p: p.a * p.b * np.exp(-1.3 * u[0]) + 0.5, {"a": 1, "b": 1})
    result = nl.fit(model, nl.Data(Y, X), priors={"b": (2, 0.1)})
    assert (result.params["b"], result.stderr["b"]) == pytest.approx((2, 0.1), rel=0.01)


def both_states(unit):
    data, random = experiment(0, 300), np.random.default_rng(1)
    model = nl.ODEModel(spring, SPRING.params, [0, 0], lambda x, *_: x * [1, unit])
    y = model.replace(TRUTH).simulate(nl.Data(u=data.u, dt=0.1))
    return model, nl.Data(y + random.normal(size=y.shape) * [0.002, 0.05 * unit], data.u, dt=0.1)


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_automatic_weights_make_the_outputs_units_irrelevant(loss):
    model, data = both_states(1)
    known = nl.fit(model, nl.Data(data.y, data.u, dt=0.1, weights=[500, 20]), loss=loss)
    for unit in (1e-8, 1e8):
        result = nl.fit(*both_states(unit), weighting="auto", loss=loss)
        assert np.all(
            abs(values(result.params) - values(known.params)) < 0.1 * values(known.stderr)
        )
        np.testing.assert_allclose(values(result.stderr), values(known.stderr), rtol=0.1)


def test_an_output_that_is_too_small_to_count_is_a_warning():
    model = nl.StaticModel(
        lambda u, p: [p.a * u[0] + 1e-4 * p.b * u[0] ** 2, 1e-6 * p.b * u[0]], {"a": 1, "b": 1}
    )
    data = nl.Data(np.column_stack([X + NOISE, 1e-6 * (X + 0.01 * NOISE[::-1])]), X)
    with pytest.warns(nl.FitWarning) as caught:
        nl.fit(model, data)
    assert "the fit of y[1] is worse than the mean" in str(caught[0].message)
    assert nl.fit(model, data, weighting="auto").params["b"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss_scale": 1}, "needs a robust"),
        ({"loss": "huber", "loss_scale": [1, 2]}, "one for each output"),
        ({"loss": "huber", "loss_scale": 0}, "positive"),
        ({"weighting": True}, "weighting must be one of"),
        ({"priors": {"kk": (1, 1)}}, "did you mean 'k'"),
        ({"priors": {"k": 1}}, "must be a pair"),
        ({"priors": {"k": (1, 0)}}, "positive deviation"),
        ({"priors": [1, 2]}, "must be a dict"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nl.fit(DECAY, nl.Data(Y, X), **options)


@every_loss
def test_readings_at_rest_do_not_shrink_the_scale(loss):
    model = nl.ODEModel(lambda x, u, p, t: (2 * u - x) / p.tau, {"tau": 3}, [0])
    u = 1.0 * (np.arange(200) >= 140)
    y = model.simulate(nl.Data(u=u, dt=0.5)) + np.append(np.zeros(140), 0.03 * NOISE)
    result = nl.fit(model, nl.Data(y, u, dt=0.5), loss=loss)
    assert abs(result.params["tau"] - 3) < 5 * result.stderr["tau"]
