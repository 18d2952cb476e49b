"""State-space black boxes, against known plants and SciPy."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import dlsim, lfilter, lfiltic

import nlident as nl
from linear_cases import BOTTOM, POLES, TOP, closed_loop, record, reported, rmse

SECOND_ORDER = nl.StateSpace(2)


@pytest.fixture(scope="module")
def linear():
    return nl.fit(nl.StateSpace(), record())


def saturated(seed):
    return record(400, 0.01, seed, distort=lambda v: np.tanh(v / 2))


@pytest.fixture(scope="module")
def neural():
    return nl.fit(nl.StateSpace(2, hidden=2), saturated(0), threads=1)


def assert_poles(result, poles=POLES, tolerance=0.01):
    np.testing.assert_allclose(*map(np.sort_complex, (result.model.poles, poles)), atol=tolerance)


def test_the_order_and_poles_are_found_and_reported(linear):
    assert_poles(linear)
    assert linear.success
    assert rmse(linear.model, record(seed=1), 20) < 0.055
    assert reported(linear, "free run") == pytest.approx(rmse(linear.model, record()), rel=1e-3)
    assert all(words in str(linear) for words in ("order 2", "poles", "stable", "held out"))
    assert "std. error" not in str(linear)


def test_the_cost_is_that_of_scipy_s_output_error_fit(linear):
    data = record()

    def errors(v):
        return lfilter(v[:3], [1, *v[3:5]], data.u, zi=v[5:7])[0] + v[7] - data.y

    peer = least_squares(errors, [*TOP, *BOTTOM[1:], 0, 0, 0])
    assert linear.cost == pytest.approx(peer.cost, rel=1e-4)


def test_several_inputs_outputs_and_experiments_with_gaps_offsets_and_units():
    random = np.random.default_rng(0)
    a = [[0.9, 0.2, 0], [-0.2, 0.9, 0], [0, 0, -0.5]]
    plant = (a, *(random.normal(size=shape) for shape in ((3, 2), (2, 3), (2, 2))), 1)

    def experiment(samples, missing=0.15):
        u = random.normal(size=(samples, 2))
        y = dlsim(plant, u, x0=3 * random.normal(size=3))[1] + random.normal(0, 0.02, (samples, 2))
        y[random.random(y.shape) < missing] = np.nan
        return nl.Data(y * [1e-6, 1e4] + [1e-3, -1e7], u * [1e3, 1e-3] + [5e5, 0], dt=0.1)

    result = nl.fit(nl.StateSpace(), [experiment(samples) for samples in (300, 150, 220)])
    assert_poles(result, np.linalg.eigvals(a))
    test = experiment(200, missing=0)
    errors = (result.model.simulate(test, warmup=10) - test.y)[10:] / [1e-6, 1e4]
    assert np.sqrt(np.mean(errors**2)) < 0.025
    assert result.model.x0.shape == (3, 3)


def test_a_long_record_that_is_mostly_at_rest():
    random, u = np.random.default_rng(0), np.zeros(40_000)
    u[6_500:7_000] = u[32_000:32_500] = random.normal(size=500)
    y = lfilter(TOP, BOTTOM, u) + random.normal(0, 0.01, len(u))
    assert_poles(nl.fit(SECOND_ORDER, nl.Data(y, u)))


def test_many_short_experiments():
    assert_poles(nl.fit(SECOND_ORDER, [record(25, seed=seed) for seed in range(24)]))


@pytest.mark.parametrize("pole", [1.0, 1.01])
def test_the_data_may_say_that_the_plant_is_not_stable(pole):
    random = np.random.default_rng(0)
    u = random.normal(size=400)
    y = lfilter([0, 1], [1, -pole], u) + random.normal(0, 0.05, 400)
    result = nl.fit(nl.StateSpace(1), nl.Data(y, u))
    assert_poles(result, [pole], 2e-4)
    assert reported(result, "free run") < 0.06


@pytest.mark.parametrize("seed", range(3))
def test_a_drift_does_not_make_the_model_unstable(seed):
    drift = np.cumsum(np.random.default_rng(seed).normal(0.01, 0.05, 300))
    data = record(300, seed=seed)
    assert abs(nl.fit(nl.StateSpace(4), nl.Data(data.y + drift, data.u)).model.poles[0]) < 1


@pytest.mark.parametrize("u", [None, np.ones(80), np.arange(80) >= 10])
def test_a_free_response_or_a_step(u):
    y = lfilter(TOP, BOTTOM, np.zeros(80) if u is None else u, zi=lfiltic(TOP, BOTTOM, [1, 1]))[0]
    assert_poles(nl.fit(nl.StateSpace(), nl.Data(y, u)), tolerance=1e-5)


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_a_constant_output(level):
    data = nl.Data(np.full(100, level), record(100).u)
    assert rmse(nl.fit(nl.StateSpace(), data).model, data, 5) < 1e-9


def test_a_warm_up_sets_no_wild_state():
    model = nl.fit(nl.StateSpace(8), record(noise=0.3)).model
    assert max(rmse(model, record(200, 0.3, seed), 8) for seed in range(1, 6)) < 0.45


def test_a_predictor_is_right_under_feedback():
    data = closed_loop()
    with pytest.warns(nl.DivergenceWarning, match="for predictions only"):
        result = nl.fit(nl.StateSpace(), data, focus="prediction")
    assert_poles(result, [1.05], 0.04)
    assert (result.params["C"] @ result.params["B"]).item() == pytest.approx(0.1, abs=0.01)
    assert np.std((result.model.predict(data) - data.y)[5:]) == pytest.approx(0.1, rel=0.03)
    with pytest.warns(nl.FitWarning, match='feedback.*focus="prediction"'):
        nl.fit(SECOND_ORDER, data)


def test_predictions_are_those_of_the_matrices():
    random, clean = np.random.default_rng(3), record(600, 0)
    y = clean.y + lfilter([1], BOTTOM, random.normal(0, 0.1, 600))
    y[100:103] = np.nan
    data = nl.Data(y, clean.u)
    result = nl.fit(SECOND_ORDER, data, focus="prediction")
    p = {name: np.squeeze(values) for name, values in result.params.items()}
    v, x, one, two = data.u - p["u_offset"], np.zeros(2), [], []
    for k in range(599):
        one.append(p["C"] @ x + p["D"] * v[k] + p["y_offset"])
        x = p["A"] @ x + p["B"] * v[k] + p["drift"]
        two.append(p["C"] @ x + p["D"] * v[k + 1] + p["y_offset"])
        x = x + p["K"] * np.nan_to_num(y[k] - one[-1])
    np.testing.assert_allclose(result.model.predict(data)[:-1], one, atol=1e-10)
    np.testing.assert_allclose(result.model.predict(data, steps=2)[1:], two, atol=1e-10)
    assert reported(result, "one step ahead") == pytest.approx(0.1, rel=0.1)
    assert nl.correlation_tests(result.model, data).passed


def test_a_network_learns_a_saturation(neural):
    plain = nl.fit(SECOND_ORDER, saturated(0))
    assert rmse(neural.model, saturated(1), 20) < 0.015 < rmse(plain.model, saturated(1), 20) / 5


def test_threads_change_nothing(neural):
    with ThreadPoolExecutor(2) as pool:
        assert nl.fit(nl.StateSpace(2, hidden=2), saturated(0), executor=pool).cost == neural.cost


def test_the_fitted_model_is_an_ordinary_one(neural, linear, tmp_path):
    data = saturated(1)
    nl.save(neural, tmp_path / "a.json")
    for other in (nl.load(tmp_path / "a.json"), pickle.loads(pickle.dumps(neural))):
        assert str(other) == str(neural)
        np.testing.assert_allclose(other.model.simulate(data, 9), neural.model.simulate(data, 9))
    stepper = neural.model.stepper()
    np.testing.assert_allclose([stepper.step(u) for u in data.u], neural.model.simulate(data))
    assert "tanh" in neural.model.to_c()
    np.testing.assert_allclose(linear.model.linearize().A, linear.params["A"])
    assert nl.fit(linear.model, record()).cost == pytest.approx(linear.cost, rel=1e-3)
    objective = nl.objective(linear.model, record())
    assert objective.value(objective.start) == pytest.approx(linear.cost)


def test_a_file_with_the_wrong_matrices_is_refused(linear, tmp_path):
    nl.save(linear.model, path := tmp_path / "a.json")
    document = json.loads(path.read_text())
    document["model"]["params"][0]["name"] = "Z"
    path.write_text(json.dumps(document))
    with pytest.raises(nl.DataError, match="has the parameters A, B"):
        nl.load(path)


def test_columns_are_matched_by_name():
    data, other = record(200), record(200, seed=1).u
    named = nl.Data(data.y, {"a": data.u, "b": other})
    swapped = nl.Data(data.y, {"b": other, "a": data.u})
    result = nl.fit(SECOND_ORDER, named, validation=swapped)
    assert reported(result, "validation") == pytest.approx(rmse(result.model, named, 40), rel=1e-3)
    np.testing.assert_array_equal(result.model.predict(swapped), result.model.predict(named))


def test_gradients_and_a_robust_loss():
    assert_poles(nl.fit(SECOND_ORDER, record(), "quasi-newton"))
    y = record().y.copy()
    y[7::25] += 10
    result = nl.fit(SECOND_ORDER, nl.Data(y, record().u), loss="cauchy", validation=record(seed=1))
    assert reported(result, "validation") < 0.06


def test_a_fit_can_be_stopped_and_recovered():
    with pytest.warns(nl.ConvergenceWarning, match="callback"):
        assert not nl.fit(SECOND_ORDER, record(), callback=lambda s: s.iteration > 2).success
    with pytest.warns(nl.ConvergenceWarning, match="iteration limit"):
        nl.fit(SECOND_ORDER, record(), max_iterations=2)

    def interrupt(state):
        if state.iteration == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        nl.fit(SECOND_ORDER, record(), callback=interrupt)
    assert_poles(caught.value.partial_result)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: nl.StateSpace(0), "order must be from 1 to 50"),
        (lambda: nl.StateSpace(hidden=10**6), "hidden must be"),
        (lambda: nl.fit(SECOND_ORDER, record(10)), "10 measurements"),
        (lambda: nl.fit(nl.StateSpace(30), record(60)), "too few for a state-space model of order"),
        (lambda: nl.fit(SECOND_ORDER, nl.Data(u=np.ones(50))), "no y"),
        (lambda: nl.fit(SECOND_ORDER, nl.Data(np.ones(99), np.ones((99, 60)))), "50 inputs and"),
        (lambda: nl.fit(SECOND_ORDER, nl.Data(np.ones(50), t=np.arange(50) ** 2)), "evenly"),
        (lambda: nl.fit(SECOND_ORDER, record(), shooting=True), "takes no shooting"),
        (lambda: nl.fit(SECOND_ORDER, record(), validation=nl.Data(np.ones(50))), "0 inputs"),
        (lambda: nl.fit(nl.StateSpace(hidden=200, order=9), record(), "gauss-newton"), "2,000"),
    ],
)
def test_bad_requests_are_refused_with_their_cause(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
