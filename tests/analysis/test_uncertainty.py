import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz
from scipy.optimize import brentq, minimize_scalar
from scipy.signal import lfilter

import heavy_oil
import nlident as nl
from dynamic_cases import SPRING, TRUTH, experiment, spring
from fit_cases import BEST, COVARIANCE, DECAY, NOISE, X, Y, values
from nlident._faces import inner_of
from nlident.evaluation.engine import NoiseModel

CLEAN = experiment(0, 400, noise=0)


def coloured(random, samples, coefficient):
    white = random.normal(size=samples + 200) * np.sqrt(1 - coefficient**2)
    return lfilter([1], [1, -coefficient], white)[200:]


def coverage(coefficient, measured=slice(None), trials=500, **options):
    random, hits = np.random.default_rng(1), []
    for _ in range(trials):
        y = np.full(400, np.nan)
        y[measured] = (CLEAN.y + 0.02 * coloured(random, 400, coefficient))[measured]
        limits = nl.fit(
            SPRING.replace(TRUTH), nl.Data(y, CLEAN.u, dt=0.1), **options
        ).confidence_intervals()
        hits.append([limits[name][0] <= value <= limits[name][1] for name, value in TRUTH.items()])
    return np.mean(hits, axis=0)


def test_intervals_cover_the_truth_in_white_noise():
    with warnings.catch_warnings(record=True) as false_alarms:
        warnings.filterwarnings("always", ".*If the plant is disturbed")
        covered = coverage(0.0)
    assert len(false_alarms) < 500 / 20
    assert np.all((covered >= 0.92) & (covered <= 0.98))


def test_intervals_cover_the_truth_in_coloured_noise():
    covered = coverage(0.9)
    assert np.all((covered >= 0.88) & (covered <= 0.99))
    assert np.all(coverage(0.9, trials=100, noise="white") < 0.7)


def test_coloured_noise_is_seen_in_an_output_that_is_seldom_measured():
    assert np.all(coverage(0.9, slice(None, None, 3), trials=150) >= 0.85)


@pytest.mark.kernels
@pytest.mark.parametrize("make", [nl.objective, nl.reference.objective])
def test_the_coloured_factor_is_that_of_the_noises_covariance(make):
    model = nl.ODEModel(spring, SPRING.params, [nl.Param(0.1), 0], substeps=1)
    data = [nl.Data(np.zeros((n, 2)), CLEAN.u[:n], dt=0.1, weights=[1, 3]) for n in (300, 41, 40)]
    objective, root = make(model, data), np.array([[1.0, 0.5], [0.0, 2.0]])
    factor = inner_of(objective).coloured_factor(
        objective.start, NoiseModel(np.full((2, 1), 0.8), root, 200)
    )
    parts = np.split(objective.jacobian(objective.start), [600, 682])
    expected = sum(
        part.T @ np.kron(toeplitz(0.8 ** np.arange(len(part) // 2)) / 0.36, root.T @ root) @ part
        for part in parts
    )
    np.testing.assert_allclose(factor.T @ factor, expected, rtol=1e-8, atol=1e-8)


def test_a_static_model_is_corrected_only_if_its_samples_are_in_time():
    y = Y + 0.03 * coloured(np.random.default_rng(0), 60, 0.9)
    plain, white = nl.fit(DECAY, nl.Data(y, X)), nl.fit(DECAY, nl.Data(y, X, t=X), noise="white")
    assert plain.stderr == white.stderr
    assert 'noise="correlated"' in str(plain)
    for result in (
        nl.fit(DECAY, nl.Data(y, X, t=X)),
        nl.fit(DECAY, nl.Data(y, X), noise="correlated"),
    ):
        assert result.stderr["c"] > 1.3 * plain.stderr["c"]
        assert "autocorrelated" in str(result)


def test_outputs_with_unequal_or_shared_noise():
    model, random = (
        nl.StaticModel(lambda u, p: [p.a, p.b], {"a": 0, "b": 0}),
        np.random.default_rng(0),
    )
    y = random.normal(size=(2000, 2)) @ [[1, 8], [0, 6]]
    result = nl.fit(model, nl.Data(y))
    np.testing.assert_allclose(result.covariance, np.cov(y.T) / 2000, rtol=1e-3)


def test_correlations_intervals_and_criteria():
    result, errors = nl.fit(DECAY, nl.Data(Y, X)), np.sqrt(np.diag(COVARIANCE))
    np.testing.assert_allclose(result.correlation, COVARIANCE / np.outer(errors, errors), rtol=1e-5)
    expected = np.transpose(stats.t.interval(0.9, 57, BEST, errors))
    np.testing.assert_allclose(values(result.confidence_intervals(0.9)), expected, rtol=1e-6)
    residuals = result.model.simulate(nl.Data(u=X)) - Y
    deviance = -2 * stats.norm.logpdf(
        residuals, 0, np.sqrt(np.mean(residuals**2))
    ).sum() - 60 * np.log(2 * np.pi * np.e)
    assert (result.aic, result.bic) == pytest.approx((deviance + 6, deviance + 3 * np.log(60)))
    with pytest.raises(ValueError, match="level"):
        result.confidence_intervals(95)


def test_absolute_weights_set_the_errors():
    relative = nl.fit(DECAY, nl.Data(Y, X, weights=10))
    absolute = nl.fit(DECAY, nl.Data(Y, X, weights=10), weighting="absolute")
    np.testing.assert_allclose(
        absolute.covariance * 2 * relative.cost / 57, relative.covariance, rtol=1e-6
    )
    assert absolute.aic == pytest.approx(2 * absolute.cost + 6)
    low, high = absolute.confidence_intervals()["a"]
    assert (high - low) / 2 == pytest.approx(1.959964 * absolute.stderr["a"])
    with pytest.warns(nl.FitWarning, match="times what the weights say"):
        nl.fit(DECAY, nl.Data(Y, X, weights=1000), weighting="absolute")


def test_a_profile_matches_one_found_by_brute_force():
    x, y = X[:12], 2 * (1 - np.exp(-1.5 * X[:12])) + 0.05 * NOISE[:12]
    model = nl.StaticModel(lambda u, p: p.top * (1 - np.exp(-p.k * u[0])), {"top": 1, "k": 1})
    result = nl.fit(model, nl.Data(y, x))
    limit = 2 * result.cost * (1 + stats.f.ppf(0.95, 1, 10) / 10)

    def excess(top):
        squares = lambda k: np.sum((top * (1 - np.exp(-k * x)) - y) ** 2)  # noqa: E731
        return minimize_scalar(squares, bounds=(0.01, 10), method="bounded").fun - limit

    found, best = result.profile()["top"], result.params["top"]
    assert (found.lower, found.upper) == pytest.approx(
        (brentq(excess, 1, best), brentq(excess, best, 9)), rel=1e-3
    )
    assert found.upper - best > 1.3 * (best - found.lower)


def test_a_profile_ends_at_a_bound_or_never():
    result = nl.fit(DECAY.replace({"c": nl.Param(0.6, lower=0.505)}), nl.Data(Y, X))
    assert result.profile("c")["c"].lower == 0.505
    with pytest.warns(nl.IdentifiabilityWarning):
        result = nl.fit(nl.StaticModel(lambda u, p: p.a + p.b, {"a": 1, "b": 1}), nl.Data(Y))
    assert result.profile("a")["a"].upper > 1e6
    with pytest.raises(nl.ModelError, match="no parameter 'c'"):
        result.profile("c")


def test_profiles_allow_for_coloured_noise_too():
    y = CLEAN.y + 0.02 * coloured(np.random.default_rng(0), 400, 0.9)
    result = nl.fit(SPRING, nl.Data(y, CLEAN.u, dt=0.1))
    for name, found in result.profile(["gain", "x0"]).items():
        low, high = result.confidence_intervals()[name]
        assert (found.lower, found.upper) == pytest.approx((low, high), abs=0.05 * (high - low))


def test_bands_of_a_line_are_the_textbooks():
    line, weights = nl.StaticModel(lambda u, p: p.a + p.b * u[0], {"a": 0, "b": 0}), 1 + X
    result, new = (
        nl.fit(line, nl.Data(X + NOISE / weights, X, weights=weights)),
        np.array([-3.0, 2, 9]),
    )
    rows, variance = np.column_stack([np.ones(3), new]), 2 * result.cost / 58
    design = np.column_stack([weights, weights * X])
    spread = variance * np.diag(rows @ np.linalg.inv(design.T @ design) @ rows.T)
    for noise in (False, True):
        band = result.band(nl.Data(np.zeros(3), new, weights=[1, 2, 4]), noise=noise)
        half = stats.t.ppf(0.975, 58) * np.sqrt(spread + noise * variance / np.array([1, 4, 16]))
        np.testing.assert_allclose(
            [band.lower, band.upper], [band.y - half, band.y + half], rtol=1e-8
        )


def test_bands_of_an_ode_hold_its_measurements():
    data = [experiment(seed, 1000) for seed in range(2)]
    bands = nl.fit(SPRING, data).band(data)
    inside = [
        (band.lower <= each.y) & (each.y <= band.upper)
        for band, each in zip(bands, data, strict=True)
    ]
    assert np.mean(inside) == pytest.approx(0.95, abs=0.015)


def test_a_band_is_infinite_only_where_the_data_said_nothing():
    model = nl.StaticModel(lambda u, p: p.a * u[0] + p.b * u[1], {"a": 1, "b": 1})
    with pytest.warns(nl.IdentifiabilityWarning, match=r"only a \+ 2 b$"):
        result = nl.fit(model, nl.Data(X + 0.1 * NOISE, np.column_stack([X, 2 * X])))
    assert np.isfinite(result.band(nl.Data(u=[[1, 2], [1, 0]])).upper).tolist() == [True, False]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e7])
@pytest.mark.parametrize(
    ("f", "known"),
    [
        (lambda u, p: p.a * p.b * np.exp(-u[0]) + p.c, "a, b, only a*b"),
        (lambda u, p: p.a / np.sqrt(p.b) * np.exp(-u[0]) + p.c, "a, b, only a/b^0.5"),
        (lambda u, p: (p.a - 3 * p.c) * np.exp(-p.b * u[0]), "a, c, only a - 3 c"),
        (lambda u, p: p.a * p.b * np.exp(-u[0]) + p.c / p.b, "a, b, c, only a*c and b/c"),
    ],
)
def test_the_report_names_what_is_determined_in_any_units(f, known, unit):
    model = nl.StaticModel(lambda u, p: f(u, p) * unit, {"a": 1, "b": 1, "c": 0.2})
    with pytest.warns(nl.IdentifiabilityWarning) as caught:
        result = nl.fit(model, nl.Data(Y * unit, X))
    assert str(caught[0].message) == f"the data do not determine {known}"
    assert result.undetermined == known.split(", only")[0].split(", ")


@pytest.mark.parametrize(
    ("model", "method"),
    [(heavy_oil.MODEL, "foraging"), (heavy_oil.MODEL, "auto"), (heavy_oil.TRUTH, "auto")],
)
def test_the_heavy_oil_report_names_five_parameters(model, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.IdentifiabilityWarning)
        result = nl.fit(model, heavy_oil.synthetic_data(), method)
    assert result.undetermined == ["KW", "KWL", "EW", "EWL", "nW"]
    assert "KW, KWL, EW, EWL, nW" in result.warnings[0]
    for name in ("KL", "EL", "nL"):
        assert (
            abs(result.params[name] - heavy_oil.PAPER[name][0])
            < 3 * result.stderr[name]
            < result.params[name]
        )


def test_an_output_with_few_measurements_and_unknowns_of_its_own():
    model = nl.StaticModel(
        lambda u, p: [p.a * u[0], p.gain * u[0] + p.offset], {"a": 1, "gain": 1, "offset": 0}
    )
    random, hits = np.random.default_rng(0), 0
    for _ in range(200):
        y = np.column_stack([X + 0.1 * random.normal(size=60), np.full(60, np.nan)])
        y[::20, 1] = 2 * X[::20] + 0.3 * random.normal(size=3)
        low, high = nl.fit(model, nl.Data(y, X)).confidence_intervals()["gain"]
        hits += low < 2 < high
    assert hits >= 170
    with pytest.raises(
        nl.DataError, match=r"needs 8 measurements of each output, and y\[1\] has 3"
    ):
        nl.fit(model, nl.Data(y, X), weighting="auto")


def test_a_weak_drift_beside_white_noise():
    mean, random = nl.StaticModel(lambda u, p: p.a, {"a": 0}), np.random.default_rng(0)
    fits = [
        nl.fit(
            mean, nl.Data(random.normal(size=20_000) + 0.2 * coloured(random, 20_000, 0.99), dt=1)
        )
        for _ in range(9)
    ]
    exact = np.sqrt((1 + 0.04 * 199) / 20_000)
    assert np.median([each.stderr["a"] for each in fits]) == pytest.approx(exact, rel=0.3)


def test_experiments_with_unequal_noise_are_pointed_out():
    assert "differs" in str(nl.fit(SPRING, [experiment(0), experiment(1, noise=0.2)]))


def test_an_estimate_near_zero_is_not_undetermined_when_fitted_again():
    model = nl.StaticModel(lambda u, p: p.a * u[0] + p.offset, {"a": 1, "offset": 1e-6})
    errors = NOISE - np.polyval(np.polyfit(X, NOISE, 1), X)
    assert not nl.fit(model, nl.Data(X + errors, X)).undetermined


def test_a_profile_of_exact_data_is_a_point():
    found = nl.fit(DECAY, nl.Data(2.5 * np.exp(-1.3 * X), X)).profile("k")["k"]
    assert (found.lower, found.upper) == pytest.approx((1.3, 1.3))


@pytest.mark.parametrize("is_repeated", [False, True])
def test_the_errors_of_many_unknowns(is_repeated):
    random = np.random.default_rng(0)
    u = random.normal(size=(400, 60)) @ np.triu(np.ones((60, 60))) * np.geomspace(1, 1e4, 60)
    if is_repeated:
        u[:, 1] = 2 * u[:, 0]
    model = nl.StaticModel(lambda u, p: u @ p.b, {"b": np.ones(60)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if is_repeated else "error", nl.IdentifiabilityWarning)
        result = nl.fit(model, nl.Data(u.sum(axis=1) + 0.01 * random.normal(size=400), u))
    kept = u[:, is_repeated:]
    variances = 2 * result.cost / (400 - kept.shape[1]) * np.sum(np.linalg.pinv(kept) ** 2, axis=1)
    assert result.undetermined == ["b[0]", "b[1]"] * is_repeated
    np.testing.assert_allclose(result.stderr["b"][2:], np.sqrt(variances[-58:]), rtol=1e-6)
