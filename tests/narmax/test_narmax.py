import pickle

import numpy as np
import pandas as pd
import pytest

import nlident as nl
import paper_narmax
from narmax_cases import TRUTH, assert_found, measure, ratio, system

ROUTES = ["cgs", "mgscgs", "htcgs", "givcgs", "mblscgs", "mbls"]


def test_the_papers_second_example_over_twenty_seeds():
    results = [
        nl.fit(nl.Narmax(2, 2, 2, degree=3), paper_narmax.measurements(2000, s)) for s in range(20)
    ]
    process = [{name for name in each.params if "e(" not in name} for each in results]
    assert process.count(set(paper_narmax.PROCESS)) >= 18
    for name, value in (paper_narmax.PROCESS | paper_narmax.NOISE).items():
        assert np.median([each.params.get(name, 0) for each in results]) == pytest.approx(
            value, abs=0.02
        )


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_on_the_papers_second_example(route):
    search = nl.Narmax(2, 2, 2, degree=3)
    result = nl.fit(search, paper_narmax.measurements(2000, 0), route)
    assert_found(result, paper_narmax.PROCESS | paper_narmax.NOISE)
    short = nl.fit(search, paper_narmax.measurements(100, 0), route)
    for name, value in paper_narmax.PROCESS.items():
        assert short.params[name] == pytest.approx(value, abs=0.1)


@pytest.mark.parametrize("route", ROUTES)
def test_estimates_are_those_of_ordinary_least_squares(route):
    data = measure()
    y, u, weights = data.y, data.u, np.random.default_rng(0).uniform(0.5, 2, len(data))
    result = nl.fit(nl.Narmax(2, 2, n_terms=4), nl.Data(y, u, weights=weights), route)
    built = {
        "y(t-1)": y[1:-1],
        "u(t-2)": u[:-2],
        "y(t-2)*u(t-1)": y[:-2] * u[1:-1],
        "u(t-1)^2": u[1:-1] ** 2,
    }
    matrix, target = (
        np.array([built[name] * weights[2:] for name in result.names]).T,
        (y * weights)[2:],
    )
    x, (squares,), *_ = np.linalg.lstsq(matrix, target, rcond=None)
    np.testing.assert_allclose(list(result.params.values()), x, rtol=1e-10)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(matrix.T @ matrix) * squares / 594)
    ratios = nl.reference.forward_regression(matrix, target, 4)[1]
    np.testing.assert_allclose(list(result.model.error_reduction.values()), ratios)
    assert result.cost == pytest.approx(squares / 2)
    assert all(
        text in str(result) for text in ("y(t) = ", "ERR", "std. error", "4 of 15 candidate")
    )


@pytest.mark.parametrize("options", [{}, {"n_terms": 4}, {"criterion": "simulation"}, {"ne": 2}])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_ways_to_choose_the_size(options, noise):
    assert_found(nl.fit(nl.Narmax(3, 3, degree=3, **options), measure(noise=noise)), TRUTH)


def test_laxer_criteria_keep_more_terms():
    models = [
        nl.fit(nl.Narmax(3, 3, degree=3, criterion=c), measure()).model for c in ("bic", "aic")
    ]
    assert set(TRUTH) <= set(models[0].terms) & set(models[1].terms)
    assert len(models[0].terms) < len(models[1].terms)


def test_a_term_picked_first_by_mistake_is_dropped():
    a, b, small = np.random.default_rng(0).normal(size=(3, 500))
    u = np.column_stack([a, b, a + b + 0.3 * small])
    y = a + b + 0.01 * np.sin(np.arange(500.0) ** 2)
    assert nl.reference.forward_regression(u, y, 1)[0] == [2]
    for size in (None, 2):
        result = nl.fit(nl.Narmax(0, [0], degree=1, n_terms=size, prune=True), nl.Data(y, u))
        assert_found(result, {"u1(t)": 1, "u2(t)": 1})


def test_a_given_size_is_plain_forward_regression():
    data = measure(noise=0.3)
    y, u = data.y, data.u
    names = ["1", "y(t-1)", "y(t-2)", "u(t-1)", "u(t-2)"]
    matrix = np.column_stack([np.ones(598), y[1:-1], y[:-2], u[1:-1], u[:-2]])
    chosen = nl.reference.forward_regression(matrix, y[2:], 4)[0]
    assert nl.fit(nl.Narmax(2, 2, degree=1, n_terms=4), data).model.terms == [
        names[i] for i in chosen
    ]


def test_terms_forced_in_or_given_outright():
    forced = nl.fit(nl.Narmax(2, 2, include=["1", "u(t - 3) ** 3"]), measure())
    assert_found(forced, TRUTH | {"1": 0, "u(t-3)^3": 0})
    given = nl.fit(
        nl.Narmax(terms=["u(t-1)*y(t-2)", "y(t-1)", "u(t-1)*u(t-1)", "u(t-2)"]), measure()
    )
    assert_found(given, TRUTH)
    assert given.model.terms[0] == "y(t-2)*u(t-1)"
    assert_found(nl.fit(given.model, measure(seed=1)), TRUTH)


def coupled(y, u, e, t):
    return [
        0.6 * y[t - 1, 0] + u[t, 0] * y[t - 2, 1] / 4 + u[t - 1, 1],
        0.3 * y[t - 1, 0] + u[t - 3, 1] + 0.5 * e[t - 1, 1],
    ]


def coupled_data(samples, seed):
    u = np.random.default_rng(seed).uniform(-1, 1, (samples, 2))
    y = system(coupled, u, 0.05, seed, (2,))
    y[np.random.default_rng(seed).random(y.shape) < 0.02] = np.nan
    return nl.Data(pd.DataFrame(y + 0.0, columns=["level", "flow"])[20:], u[20:])


COUPLED = {
    "y1: y1(t-1)": 0.6,
    "y1: y2(t-2)*u1(t)": 0.25,
    "y1: u2(t-1)": 1,
    "y2: y1(t-1)": 0.3,
    "y2: u2(t-3)": 1,
    "y2: e2(t-1)": 0.5,
}


@pytest.fixture(scope="module")
def coupled_result():
    experiments = [coupled_data(n, seed) for seed, n in enumerate([500, 22, 300])]
    return nl.fit(nl.Narmax(ny=[[1], [1, 2]], nu=[[0], 3], ne=1), experiments)


def test_several_channels_experiments_and_gaps(coupled_result):
    assert_found(coupled_result, COUPLED)
    assert "flow" in str(coupled_result)


def test_no_lag_crosses_a_join_or_a_gap():
    whole = measure(noise=0)
    y = np.where(np.arange(600) % 37 == 20, np.nan, whole.y)
    pieces = [nl.Data(y[a:b], whole.u[a:b]) for a, b in [(400, 600), (5, 200), (250, 251)]]
    result = nl.fit(nl.Narmax(2, 2), pieces)
    assert result.params == pytest.approx(TRUTH, rel=1e-12)


@pytest.mark.parametrize("steps", [1, 2, 7, 100])
def test_predictions_match_the_reference(coupled_result, steps):
    model, data = coupled_result.model, coupled_data(70, 5)
    assert np.isnan(data.y).any()
    ours, theirs = model.predict(data, steps), nl.reference.predict(model, data, steps)
    np.testing.assert_allclose(ours[3:], theirs[3:], atol=1e-12)


def test_a_free_run_reads_nothing_after_its_warmup(coupled_result):
    model, data = coupled_result.model, coupled_data(90, 5)
    np.testing.assert_allclose(model.simulate(data), nl.reference.simulate(model, data), atol=1e-12)
    blind = nl.Data(np.where(np.arange(70)[:, None] < 10, data.y, np.nan), data.u)
    simulated = model.simulate(data, warmup=10)
    assert np.array_equal(simulated, model.simulate(blind, warmup=10))
    np.testing.assert_allclose(simulated[10:], nl.reference.predict(model, blind)[10:], atol=1e-12)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).simulate(data, warmup=10), simulated)


def test_an_exact_model_reproduces_other_data():
    model, test = nl.fit(nl.Narmax(2, 2), measure(noise=0)).model, measure(noise=0, seed=3)[50:]
    np.testing.assert_allclose(model.simulate(test, warmup=2), test.y, atol=1e-12)
    assert model.simulate(nl.Data(test.y[:, None], test.u)).shape == (550, 1)
    assert model.simulate(nl.Data(u=[1.0])).shape == (1,)


def test_no_input_at_all():
    y = system(lambda y, u, e, t: 1 - 1.4 * y[t - 1] ** 2 + 0.3 * y[t - 2], np.zeros(300))[5:]
    result = nl.fit(nl.Narmax(3), nl.Data(y))
    assert_found(result, {"1": 1, "y(t-1)^2": -1.4, "y(t-2)": 0.3})
    np.testing.assert_allclose(result.model.predict(nl.Data(y), 3), y, atol=1e-9)


@pytest.mark.parametrize("route", ["cgs", "mbls"])
def test_constant_duplicated_and_binary_inputs(route):
    bit = np.random.default_rng(0).choice([-1.0, 1.0], 400)
    y = system(lambda y, u, e, t: 0.7 * y[t - 1] + u[t - 1], bit, 0.01)
    data = nl.Data(y, np.column_stack([bit, bit, np.full(400, 3.0), np.zeros(400)]))
    assert_found(nl.fit(nl.Narmax(1, 2, degree=3), data, route), {"y(t-1)": 0.7, "u1(t-1)": 1})
    with pytest.warns(nl.FitWarning, match="only 2 independent terms"):
        nl.fit(nl.Narmax(0, 1, degree=3, n_terms=4), nl.Data(y, bit), route)
    with pytest.raises(nl.ModelError, match=r"'u2\(t-1\)' is a combination"):
        nl.fit(nl.Narmax(terms=["u1(t-1)", "u2(t-1)"]), data, route)


@pytest.mark.parametrize(
    "y", [np.zeros(50), np.full(50, 7.0), np.random.default_rng(0).normal(size=50)]
)
def test_an_output_with_nothing_to_explain(y):
    data = nl.Data(y, np.sin(np.arange(50.0) ** 2))
    simulated = nl.fit(nl.Narmax(2, 2, 1), data).model.simulate(data, warmup=2)
    np.testing.assert_allclose(simulated[2:], y[-1] if y.std() == 0 else 0)


@pytest.mark.parametrize(("y_offset", "u_offset"), [(1e3, 0), (0, 300), (1e5, -1e6)])
def test_large_offsets_cost_no_accuracy(y_offset, u_offset):
    train, test = measure(), measure(noise=0, seed=1)
    model = nl.fit(nl.Narmax(2, 2, degree=3), nl.Data(train.y + y_offset, train.u + u_offset)).model
    simulated = model.simulate(nl.Data(test.y + y_offset, test.u + u_offset), warmup=5)
    assert np.std(simulated - y_offset - test.y) < 0.01
    assert len(model.terms) <= 7


def test_an_offset_that_a_constant_explains_is_kept_in_the_terms():
    data = measure(lambda y, u, e, t: 0.5 * y[t - 1] + u[t - 1] ** 2)
    shifted = nl.Data(data.y + 1e4, data.u)[2:]
    assert_found(
        nl.fit(nl.Narmax(2, 2, degree=3), shifted), {"1": 5e3, "y(t-1)": 0.5, "u(t-1)^2": 1}
    )
    assert (
        "in deviations: y from 1000" in nl.fit(nl.Narmax(2, 2, center=True), shifted).model.equation
    )


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_units_change_nothing(unit):
    data = measure()
    result = nl.fit(nl.Narmax(2, 2, degree=3), nl.Data(data.y * unit, data.u / unit))
    assert result.params["u(t-1)^2"] == pytest.approx(
        nl.fit(nl.Narmax(2, 2), data).params["u(t-1)^2"] * unit**3
    )


def test_the_users_functions():
    data = measure(
        lambda y, u, e, t: (
            0.8 * y[t - 1]
            - 0.3 * y[t - 1] * abs(y[t - 1])
            + np.clip(u[t - 1], 0, 0.5)
            + np.sin(3 * u[t - 2])
        )
    )
    functions = {
        "abs": np.abs,
        "sat": lambda a: np.clip(a, 0, 0.5),
        "wave": lambda a: np.sin(3 * a),
    }
    result = nl.fit(nl.Narmax(1, 2, functions=functions), data)
    assert_found(
        result, {"y(t-1)": 0.8, "y(t-1)*abs(y(t-1))": -0.3, "sat(u(t-1))": 1, "wave(u(t-2))": 1}
    )
    np.testing.assert_allclose(
        result.model.simulate(data), nl.reference.simulate(result.model, data), atol=1e-12
    )


RATIO = {"y(t-1)": 0.5, "u(t-1)": 1, "/y(t-1)^2": 0.8, "/u(t-2)^2": 0.5}


@pytest.mark.parametrize(
    "search", [nl.Narmax(2, 2, denominator_degree=2), nl.Narmax(terms=list(RATIO))]
)
def test_a_rational_model_is_not_biased_by_noise(search):
    data = measure(ratio, 8000, noise=0.2)
    y, u = data.y, data.u
    multiplied_out = np.column_stack(
        [y[1:-1], u[1:-1], -y[2:] * y[1:-1] ** 2, -y[2:] * u[:-2] ** 2]
    )
    result = nl.fit(search, data)
    assert_found(result, RATIO)
    assert (
        abs(np.linalg.lstsq(multiplied_out, y[2:], rcond=None)[0][2] - 0.8)
        > 10 * result.stderr["/y(t-1)^2"]
    )
    assert ") / (1 + " in result.model.equation
    np.testing.assert_allclose(
        result.model.predict(data[:50])[2:], nl.reference.predict(result.model, data[:50])[2:]
    )


@pytest.mark.parametrize("backend", ["compiled", "reference"])
def test_a_simulation_focus_removes_the_bias_of_output_noise(backend):
    clean = measure(noise=0, samples=1000)
    data = nl.Data(
        clean.y + 0.2 * np.random.default_rng(0).normal(size=1000) * (np.arange(1000) > 2), clean.u
    )
    search = nl.Narmax(terms=list(TRUTH))
    biased, refined = (
        nl.fit(search, data),
        nl.fit(search, data, focus="simulation", backend=backend),
    )
    assert abs(biased.params["y(t-1)"] - 0.5) > 4 * refined.stderr["y(t-1)"]
    assert_found(refined, TRUTH)
    held = np.sum((refined.model.simulate(data, warmup=2) - data.y) ** 2) / 2
    assert 0.99 * held < refined.cost <= held
    objective = nl.objective(refined.model, data)
    assert objective.value(objective.start) == pytest.approx(held)


def test_noise_terms_survive_a_simulation_focus():
    data = paper_narmax.measurements(2000, 1)
    result = nl.fit(nl.Narmax(2, 2, 2, degree=3), data, focus="simulation")
    assert result.params == pytest.approx(paper_narmax.PROCESS | paper_narmax.NOISE, abs=0.05)
    assert np.std(result.model.predict(data) - data.y) == pytest.approx(0.3 / 3**0.5, rel=0.03)


def test_an_unstable_plant_is_kept_and_a_divergent_run_is_reported():
    random = np.random.default_rng(0)
    y, u = np.zeros(900), np.zeros(900)
    for t in range(1, 900):  # an unstable plant, held by feedback
        y[t] = 3 * y[t - 1] + u[t - 1] + 0.01 * random.normal()
        u[t] = -2.5 * y[t] + random.normal()
    data = nl.Data(y, u)
    with pytest.warns(nl.DivergenceWarning, match="plant may be unstable"):
        assert nl.fit(nl.Narmax(1, 1, degree=1), data).params["y(t-1)"] == pytest.approx(3, 1e-3)
    with pytest.warns(nl.FitWarning) as caught:
        stable = nl.fit(nl.Narmax(1, 1, degree=1), data, focus="simulation").model
    assert "a stable one" in str(caught[0].message)
    assert np.isfinite(stable.simulate(data)).all()
    unstable = nl.Narmax(1, 1, degree=1, n_terms=2)
    with pytest.warns(nl.DivergenceWarning, match="diverges on its own training input"):
        model = nl.fit(unstable, data).model
    with pytest.warns(nl.DivergenceWarning, match=r"at sample 6\d\d"):
        assert np.isnan(model.simulate(data)[-1])
    with pytest.raises(nl.ModelError, match="needs a model that is stable"):
        nl.fit(unstable, data, focus="simulation")


def fit_to_samples(search, **options):
    return nl.fit(search, measure(samples=50), **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: fit_to_samples(nl.Narmax(100, 100, degree=10)),
            "36,976,937,738,226,486 candidate",
        ),
        (lambda: fit_to_samples(nl.Narmax(10, 10, degree=3), method="mbls"), "1,771 candidate"),
        (lambda: fit_to_samples(nl.Narmax(49, 1, degree=1)), "too few samples"),
        (lambda: fit_to_samples(nl.Narmax(1, 1, n_terms=7)), "6 candidate process terms"),
        (lambda: fit_to_samples(nl.Narmax([[1], [2]], 1)), "2 channels, but the data have 1"),
        (lambda: fit_to_samples(nl.Narmax(1, 1), method="quasi-newton"), "'cgs'"),
        (lambda: fit_to_samples(nl.Narmax(1, 1), focus="both"), "focus"),
        (lambda: fit_to_samples(nl.Narmax(terms=["y(t)"])), "0 only for inputs"),
        (lambda: fit_to_samples(nl.Narmax(terms=["u2(t)"])), "uses u2"),
        (lambda: fit_to_samples(nl.Narmax(terms=["x(t-1)"])), "not a term"),
        (lambda: fit_to_samples(nl.Narmax(terms=["sin(u(t))"])), "needs sin"),
        (lambda: fit_to_samples(nl.Narmax(terms=[])), "at least one term"),
        (lambda: fit_to_samples(nl.Narmax(1, 1, functions=[np.log])), r"log\(y\) is not finite"),
        (lambda: fit_to_samples(nl.Narmax(1, 1)).model.simulate(nl.Data([1.0])), "u has 0 columns"),
        (lambda: fit_to_samples(nl.Narmax(1, 1)).model.predict(nl.Data(u=[1.0])), "measured y"),
        (lambda: nl.fit(nl.Narmax(1, 1), nl.Data(np.ones(9))), "no u"),
        (lambda: nl.fit(nl.Narmax(1), nl.Data(np.ones((2, 9)))), r"y\.T"),
        (lambda: nl.fit(nl.Narmax(1), nl.Data(np.ones(4), t=[0, 1, 2, 4])), "evenly spaced"),
        (lambda: nl.Narmax([0, 1]), "a lag in ny"),
        (lambda: nl.Narmax(10**9), "from 0 to 500"),
        (lambda: nl.Narmax(0, 0, 2), "needs lags"),
        (lambda: nl.Narmax(1, functions=[lambda a: a]), "pass a dict"),
    ],
)
def test_bad_requests_are_refused_with_their_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
