import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlident as nl
from fit_cases import NOISE
from ode_cases import CASES, T, first, lag_response
from oracles import assert_close

every_case = pytest.mark.parametrize("name", CASES)


@pytest.mark.kernels
@every_case
def test_values_and_derivatives_agree_with_the_closed_form(name):
    case = CASES[name]
    data = case.data()
    objective = nl.objective(case.model(), nl.Data(data.y + 1, data.u, t=data.t))
    expected = case.jacobian()
    assert_close(objective.value_and_grad(objective.start)[1], -expected.sum(axis=0), 1e-6)
    assert_close(objective.residuals(objective.start) + 1 + data.y.ravel(), data.y.ravel(), 1e-7)
    for column, exact in zip(objective.jacobian(objective.start).T, expected.T, strict=True):
        assert_close(column, exact, 1e-6)


@pytest.mark.parametrize("name", ["threshold", "friction", "ball", "linear delay"])
@pytest.mark.parametrize("options", [{"integrator": "rosenbrock"}, {"integrator": "rk4"}])
def test_every_method_steps_to_switches(name, options):
    case = CASES[name]
    data = case.data()
    objective = nl.objective(case.model(**options), nl.Data(data.y + 1, data.u, t=data.t))
    assert_close(objective.value_and_grad(objective.start)[1], -case.jacobian().sum(axis=0), 1e-6)
    assert_close(objective.jacobian(objective.start), case.jacobian(), 1e-6)


@pytest.mark.parametrize("name", ["ball", "doses", "held delay"])
def test_equal_steps_end_at_events_and_delays_too(name):
    case = CASES[name]
    objective = nl.objective(case.model(substeps=32), case.data())
    assert_close(objective.jacobian(objective.start), case.jacobian(), 1e-6)


@pytest.mark.parametrize(
    "name", ["threshold", "ball", "reset", "doses", "held delay", "linear delay"]
)
def test_the_reference_agrees(name):
    case = CASES[name]
    assert_close(nl.reference.simulate(case.model(), case.data()), case.data().y, 1e-8)


@given(on=st.floats(0, 8), exponent=st.integers(-6, 0), origin=st.sampled_from([0, 1000]))
def test_a_pulse_of_any_width_delivers_its_area(on, exponent, origin):
    model = nl.ODEModel(
        lambda x, u, p, t: np.where((t >= p.on) & (t < p.on + p.width), 1 / p.width, 0),
        {"on": origin + on, "width": 10.0**exponent},
        [0],
    )
    assert model.simulate(nl.Data(t=origin + np.append(T, 10)))[-1] == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t: np.exp(-(((t - 3.3) / 1e-3) ** 2)), 1e-3 * np.sqrt(np.pi)),
        (lambda t: np.tanh(1e4 * (t - 3.3)) - np.tanh(1e4 * (t - 3.301)), 2e-3),
        (lambda t: np.maximum(0, 1 - abs(t - 3.3) / 1e-3), 1e-3),
        (lambda t: np.interp(t, [3.3, 3.301, 3.302], [0, 1, 0]), 1e-3),
        (lambda t: np.heaviside(t - 3.3, 0.5) - np.heaviside(t - 3.301, 0.5), 1e-3),
    ],
)
def test_pulses_as_people_write_them_are_not_missed(pulse, area):
    model = nl.ODEModel(lambda x, u, p, t: pulse(t), {}, [0])
    assert model.simulate(nl.Data(t=T))[-1] == pytest.approx(area, rel=1e-6)


def test_lags_are_fitted_from_starts_that_are_equal_and_at_a_sample():
    t, lags = np.linspace(0, 10, 21), np.linspace(1.3, 2.7, 24)
    model = nl.ODEModel(
        lambda x, u, p, t: np.where(t > u @ p.lag, 1, 0) - p.k * x, {"lag": [1.0] * 24, "k": 1}, [0]
    )
    data = [
        nl.Data(lag_response(0.6, lag, t), np.tile(row, (21, 1)), t=t)
        for lag, row in zip(lags, np.eye(24), strict=True)
    ]
    np.testing.assert_allclose(nl.fit(model, data).params["lag"], lags, rtol=1e-6)


def test_a_lag_leaves_a_start_at_zero():
    case = CASES["lag"]
    result = nl.fit(case.model().replace({"lag": nl.Param(0.0, lower=0)}), case.data())
    assert result.params == pytest.approx(case.params, rel=1e-6)


def test_coulomb_friction_is_fitted_on_a_dense_record():
    t = np.arange(0, 20, 0.02)
    u, truth = 3 * np.sin(t) + np.sin(2.7 * t), {"m": 1, "b": 0.5, "c": 1.6}
    model = nl.ODEModel(lambda x, u, p, t: (u - p.b * x - p.c * np.sign(x)) / p.m, truth, [0])
    clean = model.simulate(nl.Data(u=u, t=t))
    assert np.mean(abs(clean) < 1e-9) > 0.05  # it sticks
    y = clean + np.random.default_rng(0).normal(0, 0.01, len(t))
    result = nl.fit(model.replace({"m": 2, "b": 1, "c": 0.3}), nl.Data(y, u, t=t))
    assert result.iterations < 30
    for name, value in truth.items():
        assert abs(result.params[name] - value) < 4 * result.stderr[name] < 0.02


def test_a_sliding_state_is_let_go_when_its_surface_moves():
    relay = nl.ODEModel(lambda x, u, p, t: np.sign(u - x) + 0.5, {}, [0])
    y = relay.simulate(nl.Data(u=[1, 1, 4, 4, 3, 3, 3], dt=1))
    np.testing.assert_allclose(y, [0, 1, 1, 2.5, 4, 3.5, 3], atol=1e-9)


def test_a_comparison_at_exactly_zero_has_numpys_value():
    model = nl.ODEModel(
        lambda x, u, p, t: [
            np.where(t < 1, -1.0, 0),
            np.maximum(x[0], 0) > 0,
            np.maximum(x[0], 0) >= 0,
            np.sign(x[4]),
            0,
            np.floor(x[4] + 2),
        ],
        {},
        [0.5, 0, 0, 0, 0, 0],
    )
    np.testing.assert_allclose(
        model.simulate(nl.Data(t=[0, 3]))[1], [-0.5, 0.5, 3, 0, 0, 6], atol=1e-9
    )


@pytest.mark.parametrize(
    "model",
    [
        CASES["ball"].model(),
        nl.ODEModel(
            lambda x, u, p, t: [x[1], -np.sign(x[0]) - p.b * x[1]], {"b": 2}, [1, 0], first
        ),
    ],
)
def test_endless_chatter_is_named(model):
    data = nl.Data(NOISE[:4], dt=20)
    with pytest.warns(nl.DivergenceWarning, match="chatters"):
        model.simulate(data)


def test_a_fit_that_starts_in_chatter_says_so():
    with pytest.raises(nl.ModelError, match="chatters"):
        nl.fit(CASES["ball"].model(), nl.Data(NOISE[:4], dt=20), rescue=False)
