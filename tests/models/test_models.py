import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nlident as nl


def spring(x, u, p, t):
    return [x[1], u[0] - p.c * x[1] - p.k * np.sin(x[0]) + 0.2 * np.cos(t)]


def position(x, u, p, t):
    return x[0]


SPRING = nl.ODEModel(spring, {"c": 0.3, "k": 4.0}, [1.0, 0.0], position)
U = np.random.default_rng(0).normal(size=60)


@pytest.mark.parametrize("inputs", ["hold", "linear"])
def test_simulation_matches_scipy_on_irregular_and_repeated_times(inputs):
    t = 3 + np.cumsum(np.random.default_rng(1).choice([0, 0.01, 0.3, 1.5], len(U)))
    model = nl.ODEModel(spring, SPRING.params, [1.0, 0.0], inputs=inputs)
    p = type("P", (), {"c": 0.3, "k": 4.0})
    states = [np.array([1.0, 0.0])]
    for k in range(len(t) - 1):
        ends = (U[k], U[k + (inputs == "linear")])

        def f(time, x, span=t[k : k + 2], ends=ends):
            return spring(x, [np.interp(time, span, ends)], p, time)

        moves = t[k + 1] > t[k]
        run = solve_ivp(f, t[k : k + 2], states[-1], rtol=1e-11, atol=1e-12) if moves else None
        states.append(run.y[:, -1] if moves else states[-1])
    np.testing.assert_allclose(model.simulate(nl.Data(u=U, t=t)), states, atol=1e-6)


def test_a_discrete_model_is_told_the_time():
    clock = nl.DiscreteModel(lambda x, u, p, t: t, {}, [-1], lambda x, u, p, t: [x[0], t])
    assert clock.simulate(nl.Data(u=[0, 0, 0])).tolist() == [[-1, 0], [0, 1], [1, 2]]
    assert clock.simulate(nl.Data(u=[0, 0], dt=0.5)).tolist() == [[-1, 0], [0, 0.5]]
    assert clock.simulate(nl.Data(t=[7, 9])).tolist() == [[-1, 7], [7, 9]]


def test_a_one_sample_pulse_is_felt():
    u = np.zeros(1000)
    u[700] = 5
    y = nl.ODEModel(lambda x, u, p, t: u, {}, 0.0).simulate(nl.Data(u=u, dt=0.1))
    assert (y[700], y[701], y[-1]) == (0, pytest.approx(0.5), pytest.approx(0.5))


def test_warmup_finds_the_state_and_reads_nothing_later():
    y = SPRING.replace(x0=[-0.4, 1.2]).simulate(nl.Data(u=U, dt=0.2))
    simulated = SPRING.simulate(nl.Data(y, U, dt=0.2), warmup=10)
    np.testing.assert_allclose(simulated, y, atol=1e-6)
    spoilt = np.r_[y[:10], np.full(25, np.nan), np.full(25, 1e6)]
    assert np.array_equal(SPRING.simulate(nl.Data(spoilt, U, dt=0.2), warmup=10), simulated)


def test_warmup_needs_measurements():
    with pytest.raises(nl.DataError, match="needs a measured y"):
        SPRING.simulate(nl.Data(u=U, dt=1), warmup=5)
    with pytest.raises(nl.DataError, match="has 60 samples"):
        SPRING.simulate(nl.Data(U, U, dt=1), warmup=61)
    with pytest.raises(ValueError, match="warmup must be at least 0"):
        SPRING.simulate(nl.Data(U, U, dt=1), warmup=-1)


def test_each_experiment_has_its_own_initial_state():
    data = [nl.Data(u=U, dt=0.2), nl.Data(u=U[:9], dt=0.1)]
    both = SPRING.replace(x0=[[1, 0], [2, 0]])
    assert [y[0] for y in both.simulate(data)] == [1, 2]
    with pytest.raises(nl.ModelError, match="known states for 2 experiments"):
        both.simulate(data[1])
    estimated = SPRING.replace(x0=[[nl.Param(1), 0], [nl.Param(2), 0]])
    with pytest.warns(nl.FitWarning, match="the first is used"):
        assert estimated.simulate(data[1])[0] == 1


def test_a_run_that_diverges_says_where_and_is_not_zeros():
    model = nl.DiscreteModel(
        lambda x, u, p, t: [x[0], 1e100 * x[1]], {}, [1, 1], lambda x, *_: x[1] > 0
    )
    with pytest.warns(
        nl.DivergenceWarning, match=r"state x\[1\] is infinite at sample 4"
    ) as caught:
        y = model.simulate(nl.Data(u=np.zeros(3000)))
    assert caught[0].filename == __file__
    assert np.all(y[:4] == 1)
    assert np.isnan(y[4:]).all()


def test_an_ode_that_escapes_to_infinity():
    with pytest.warns(nl.DivergenceWarning, match=r"at sample 4 \(t = 1.2\)"):
        y = nl.ODEModel(lambda x, u, p, t: x**2, {}, [1]).simulate(nl.Data(u=np.zeros(9), dt=0.3))
    np.testing.assert_allclose(y[:4], 1 / (1 - 0.3 * np.arange(4)), rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nl.Param(2, upper=1), "outside its bounds"),
        (lambda: nl.Param(0, lower=1, upper=-1), "lower bound above"),
        (lambda: nl.Param([1, np.nan]), r"value\[1\] is not finite"),
        (lambda: nl.Param([1, 2], lower=[0, 0, 0]), "shape"),
        (lambda: nl.StaticModel(lambda u, p: u, {"k": "1"}), "parameter 'k'.*text"),
        (lambda: nl.StaticModel(lambda u, p: u, {"k": np.zeros(20_001)}), "20,000"),
        (lambda: nl.StaticModel(lambda u: u, {}), r"called as f\(u, p\)"),
        (lambda: nl.ODEModel(lambda t, x: x, {}, [1]), r"called as f\(x, u, p, t\)"),
        (lambda: nl.ODEModel(spring, {}, []), "at least one state"),
        (lambda: nl.ODEModel(spring, {}, [1, np.inf]), "x0.*not finite"),
        (lambda: nl.ODEModel(spring, {}, [1], integrator="rk45"), "'auto', 'rk4'"),
        (lambda: nl.ODEModel(spring, {}, [1], substeps=0), "from 1 to 4,096"),
        (lambda: SPRING.replace(params={"kk": 1}), "did you mean 'k'"),
        (lambda: SPRING.replace(params={"k": [1, 2]}), "keep its shape"),
        (lambda: SPRING.replace(x0=[1]), "1 state, but the model has 2"),
        (
            lambda: nl.ODEModel(spring, SPRING.params, [1, 2, 3]).simulate(nl.Data(u=U, dt=1)),
            "returns 2 values, but x0 has 3 states",
        ),
    ],
)
def test_a_bad_definition_is_refused_with_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_models_are_immutable_and_pickle():
    data = nl.Data(u=U, dt=0.1)
    before = SPRING.simulate(data)
    assert SPRING.replace(params={"k": 1}).params["k"].value == 1
    with pytest.raises(AttributeError):
        SPRING.params = {}
    with pytest.raises(TypeError):
        SPRING.params["k"] = 1
    assert np.array_equal(pickle.loads(pickle.dumps(SPRING)).simulate(data), before)


def test_a_step_in_time_at_a_sample_is_exact():
    model, data = (
        nl.ODEModel(lambda x, u, p, t: (t > 2) & (t <= 5), {}, [0], substeps=1),
        nl.Data(t=range(8)),
    )
    for y in (model.simulate(data), nl.reference.simulate(model, data)):
        np.testing.assert_allclose(y, [0, 0, 0, 1, 2, 3, 3, 3], atol=1e-14)


def test_warmup_from_an_empty_tank():
    model = nl.ODEModel(
        lambda x, u, p, t: -0.1 * np.sqrt(x), {}, [0], lambda x, *_: 0.1 * np.sqrt(x)
    )
    y = 0.1 * (2 - 0.05 * np.arange(30))
    np.testing.assert_allclose(model.simulate(nl.Data(y, dt=1), warmup=20), y, rtol=1e-6)


def test_a_warmup_that_is_too_short_says_so():
    with pytest.warns(nl.IdentifiabilityWarning, match="too short"):
        SPRING.simulate(nl.Data(U, U, dt=0.2), warmup=1)
    hidden = nl.ODEModel(lambda x, u, p, t: -x, {}, [1, 1], position)
    assert hidden.simulate(nl.Data([3, 0, 0], dt=1), warmup=1)[0] == pytest.approx(3)
