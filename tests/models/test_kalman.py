"""The Kalman filter, against statsmodels and against the textbook's matrix form."""

import ctypes
import pickle
import shutil
import subprocess

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import approx_fprime

import nlident as nl
from nlident._faces import inner_of


def random_linear(seed, states, outputs):
    random = np.random.default_rng(seed)
    a = random.normal(size=(states, states))
    params = {
        "A": 1.02 * a / abs(np.linalg.eigvals(a)).max(),
        "B": random.normal(size=states),
        "C": random.normal(size=(outputs, states)),
        "q": random.uniform(0.1, 1, states) * (np.arange(states) != 1),
        "r": random.uniform(0.1, 1, outputs),
    }
    model = nl.DiscreteModel(
        lambda x, u, p, t: p.A @ x + p.B * u[0],
        params,
        random.normal(size=states),
        lambda x, u, p, t: p.C @ x,
        sigma=lambda y, p: p.r,
        process_noise=lambda p: p.q,
        x0_sigma=seed % 2 * 0.7,
    )
    y = random.normal(size=(61, outputs))
    y[random.random(y.shape) < 0.25] = np.nan
    return model, params, nl.Data(y, random.normal(size=61))


@pytest.mark.parametrize(
    ("seed", "states", "outputs"), [(0, 1, 1), (1, 3, 2), (2, 3, 2), (3, 4, 1)]
)
def test_linear_models_agree_with_statsmodels(seed, states, outputs):
    smoother = pytest.importorskip("statsmodels.tsa.statespace.kalman_smoother")
    model, p, data = random_linear(seed, states, outputs)
    peer = smoother.KalmanSmoother(outputs, states, tolerance=0)
    peer.bind(np.array(data.y))
    peer["transition"], peer["design"], peer["selection"] = p["A"], p["C"], np.eye(states)
    peer["state_cov"], peer["obs_cov"] = np.diag(p["q"] ** 2), np.diag(p["r"] ** 2)
    peer["state_intercept"] = np.outer(p["B"], data.u)
    peer.initialize_known(np.array(model.x0), (seed % 2 * 0.7) ** 2 * np.eye(states))
    expected, objective = peer.smooth(), nl.objective(model, data)
    assert objective.value(objective.start) == pytest.approx(-expected.llf, rel=1e-11)
    np.testing.assert_allclose(model.predict(data), expected.forecasts.T, atol=1e-9)
    for found, x, covariance in (
        (model.states(data), expected.filtered_state, expected.filtered_state_cov),
        (model.states(data, smooth=True), expected.smoothed_state, expected.smoothed_state_cov),
    ):
        np.testing.assert_allclose(found.x, x.T, atol=1e-9)
        np.testing.assert_allclose(found.std**2, np.diagonal(covariance), atol=1e-9)


def pendulum(kind, **options):
    def rate(x, u, p, t):
        return np.array([x[1], u[0] - p.k * np.sin(x[0]) - 0.3 * x[1] + 0.1 * np.cos(t)])

    return kind(
        rate if kind is nl.ODEModel else lambda x, u, p, t: x + 0.2 * rate(x, u, p, t),
        {"k": 2.0, "q": nl.Param(0.3, log=True), "r": 0.1},
        [0.5, nl.Param(0.1)],
        lambda x, u, p, t: [x[0], np.cos(x[0]) * x[1]],
        sigma=lambda y, p: np.sqrt(p.r**2 + (0.1 * y) ** 2),
        process_noise=lambda p: [0.02, p.q],
        **options,
    )


STEPPED, SWINGING = pendulum(nl.DiscreteModel), pendulum(nl.ODEModel, inputs="linear")


def swings(seed, samples=25, is_regular=True, is_weighted=True):
    random = np.random.default_rng(seed)
    y = np.cumsum(random.normal(0, 0.1, (samples, 2)), axis=0)
    y[random.random(y.shape) < 0.2] = np.nan
    t = np.cumsum(np.full(samples, 0.2) if is_regular else random.uniform(0, 0.5, samples))
    weights = random.uniform(0.5, 2, y.shape) if is_weighted else None
    return nl.Data(y, random.normal(size=samples), t=t - t[0], weights=weights)


@pytest.mark.kernels
@pytest.mark.parametrize("model", [STEPPED, SWINGING], ids=["discrete", "ode"])
def test_nonlinear_models_agree_with_the_reference(model):
    data = [swings(seed, 15 + 9 * seed, model is STEPPED) for seed in range(2)]
    expected, objective = nl.reference.kalman_filter(model, data), nl.objective(model, data)
    cost, gradient = objective.value_and_grad(theta := objective.start)
    assert cost == pytest.approx(-sum(each.log_likelihood for each in expected), rel=1e-6)
    np.testing.assert_allclose(gradient, approx_fprime(theta, objective.value, 1e-6), 1e-3, 1e-3)
    np.testing.assert_allclose(
        objective.residuals(theta) @ objective.jacobian(theta), gradient, 1e-6
    )
    for own, predicted, states in zip(
        expected, model.predict(data), model.states(data), strict=True
    ):
        np.testing.assert_allclose(predicted, own.predictions, atol=1e-6)
        np.testing.assert_allclose(states.x, own.x, atol=1e-6)
        np.testing.assert_allclose(states.std**2, np.diagonal(own.covariance, 0, 1, 2), atol=1e-7)
    slow = nl.reference.objective(model, data[0])
    assert slow.value(slow.start) == pytest.approx(-expected[0].log_likelihood, rel=1e-6)


def test_a_stiff_ode_is_its_exact_discrete_form():
    a, q = np.array([[-1e4, 1e4], [0.5, -1.0]]), np.diag([0.0, 0.09])
    model = nl.ODEModel(
        lambda x, u, p, t: a @ x,
        {},
        [1, 1],
        lambda x, *_: x[0],
        sigma=lambda y, p: 0.1,
        process_noise=lambda p: [0, 0.3],
    )
    step = np.linalg.matrix_power(expm(0.5 * a / 1024), 1024)  # older SciPy overflows on the whole
    y = np.random.default_rng(0).normal(0, 0.3, 12)
    steady = np.linalg.solve(np.kron(a, np.eye(2)) + np.kron(np.eye(2), a), -q.ravel()).reshape(
        2, 2
    )
    # The states of all samples are jointly normal, so one regression smooths them.
    powers = [np.linalg.matrix_power(step, k) for k in range(12)]
    own = [steady - power @ steady @ power.T for power in powers]
    joint = np.block(
        [
            [powers[i - j] @ own[j] if i >= j else own[i] @ powers[j - i].T for j in range(12)]
            for i in range(12)
        ]
    )
    mean = np.concatenate([power @ [1, 1] for power in powers])
    gain = joint[:, ::2] @ np.linalg.inv(joint[::2, ::2] + 0.01 * np.eye(12))
    found = model.states(nl.Data(y, dt=0.5), smooth=True)
    np.testing.assert_allclose(found.x.ravel(), mean + gain @ (y - mean[::2]), atol=1e-6)
    np.testing.assert_allclose(
        found.std.ravel() ** 2, np.diag(joint - gain @ joint[::2]), atol=1e-7
    )


@pytest.mark.parametrize("model", [STEPPED, SWINGING], ids=["discrete", "ode"])
def test_a_forecast_reads_nothing_within_its_horizon(model):
    data = swings(0, 12, is_weighted=False)
    found = model.predict(data, steps=4)
    for sample in (0, 2, 3, 4, 11):
        known = np.where(np.arange(12)[:, None] <= sample - 4, data.y, np.nan)
        expected = model.predict(nl.Data(known, data.u, t=data.t))[sample]
        np.testing.assert_allclose(found[sample], expected, atol=1e-6)
    np.testing.assert_allclose(model.predict(data, steps=99), model.simulate(data), atol=1e-6)


def test_the_covariance_stays_positive_over_a_million_samples():
    model = nl.DiscreteModel(
        lambda x, u, p, t: [x[0] + x[1], 1.001 * x[1]],
        {},
        [0, 0],
        lambda x, *_: x[0] + 1e-3 * x[1],
        sigma=lambda y, p: 1e-7,
        process_noise=lambda p: [0, 1e-3],
        x0_sigma=1e3,
    )
    whole = inner_of(nl.objective(model, nl.Data(np.zeros(1_000_000))))
    [(_, states)] = whole.map(lambda on, point: on.engine.simulate(point, True), whole.start)
    first, both, second = states[5:, 2:].T
    assert np.all((first >= 0) & (second > 0) & (first * second >= both**2))
    assert states[-1] == pytest.approx(states[100], rel=1e-9)


@pytest.mark.parametrize("model", [STEPPED, SWINGING], ids=["discrete", "ode"])
def test_an_observer_gives_the_filtered_states_in_python_and_c(model, tmp_path):
    data, observer = swings(1, is_weighted=False), model.observer(dt=0.2)
    expected = model.states(data)
    for _ in range(2):
        found = [observer.update(y, u) for y, u in zip(data.y, data.u, strict=True)]
        np.testing.assert_allclose(found, expected.x, atol=1e-6)
        np.testing.assert_allclose(observer.std, expected.std[-1], atol=1e-6)
        observer.reset()
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    (tmp_path / "o.c").write_text(observer.to_c("o"))
    flags = ["-std=c99", "-Wall", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "o.c", "-lm", "-o", "o.so"], cwd=tmp_path, check=True)
    library, number = ctypes.CDLL(str(tmp_path / "o.so")), ctypes.c_double
    state, estimate = np.array((number * 5).in_dll(library, "o_initial_state")), np.empty(4)
    for k in range(len(data) - 1):
        arrays = (each.ctypes for each in (state, data.y[k], data.u[k:]))
        library.o_update(
            *arrays, library.o_parameters, number(0.2 * k), number(0.2), estimate.ctypes
        )
        np.testing.assert_allclose(estimate, [*expected.x[k], *expected.std[k] ** 2], atol=1e-6)


def test_an_observer_follows_a_parameter_that_drifts():
    random, x, gains = np.random.default_rng(0), 0.0, np.linspace(1, 2, 1500)
    model = nl.DiscreteModel(
        lambda x, u, p, t: p.a * x + p.gain * u[0],
        {"a": 0.8, "gain": 1.0},
        [0],
        sigma=lambda y, p: 0.05,
        process_noise=lambda p: 0.02,
    )
    observer = model.observer(track={"gain": 0.005})
    for gain in gains:
        observer.update(x + random.normal(0, 0.05), u := random.normal())
        x = 0.8 * x + gain * u + random.normal(0, 0.02)
    assert observer.params == pytest.approx({"a": 0.8, "gain": 2}, abs=0.05)
    before = observer.x
    for y, u in ((np.inf, 0.0), (1.0, np.nan), ([1, 2], 0.0), (1.0, None), ("a", 0.0)):
        with pytest.raises(ValueError, match=r"\b[uy]\b"):
            observer.update(y, u)
    assert observer.x == before
    assert np.isfinite(observer.update(None, 1))
    with pytest.raises(nl.ModelError, match="did you mean 'gain'"):
        model.observer(track={"gian": 1})


@pytest.mark.parametrize("model", [pendulum(nl.DiscreteModel, x0_sigma=[0.3, 0]), SWINGING])
def test_a_model_keeps_its_noise_in_files(model, tmp_path):
    data = swings(0)
    nl.save(model, tmp_path / "model.json")
    for copy in (nl.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.states(data).std, model.states(data).std, atol=1e-9)


def test_what_a_filter_cannot_do_is_explained():
    def lag(states=1, **options):
        return nl.ODEModel(lambda x, u, p, t: -p.k * x, {"k": 1}, np.ones(states), **options)

    data, noise = nl.Data(np.ones(9), dt=1), {"sigma": lambda y, p: 1, "process_noise": lambda p: 1}
    reset = nl.Event(lambda x, u, p, t: 2 * x, at=[3])
    for call, message in (
        (lambda: lag().predict(data), "process_noise and sigma"),
        (lambda: lag(process_noise=lambda p: [1, 2]).simulate(data), "returns 2 values"),
        (lambda: lag(x0_sigma=-1), "x0_sigma"),
        (lambda: lag(25, **noise).states(nl.Data(np.ones((9, 25)), dt=1)), "up to 24 states"),
        (lambda: lag(events=[reset], **noise).states(data), "no events"),
        (lambda: lag(**noise).states(nl.Data(np.ones((9, 2)), dt=1)), "1 output"),
        (lambda: nl.fit(lag(**noise), data, shooting=True), "no shooting"),
        (lambda: nl.fit(lag(), data, focus="prediction", loss="huber"), "normal noise"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
