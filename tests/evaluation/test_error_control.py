import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import least_squares

import nlident as nl
from dynamic_cases import SPRING, experiment, position, spring
from nlident._faces import inner_of
from oracles import assert_close

HOURS = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 12, 24, 48, 72])


def compartments(x, u, p, t):
    return [p.k[1] * x[1] - (p.k[0] + p.k[2]) * x[0], p.k[0] * x[0] - p.k[1] * x[1]]


COMPARTMENTS = nl.ODEModel(
    compartments, {"k": nl.Param([2.4, 1.2, 0.12], lower=0)}, [1, 0], position
)


def central(k, t=HOURS):
    rates, modes = np.linalg.eig([[-k[0] - k[2], k[1]], [k[0], -k[1]]])
    return np.exp(np.outer(t, rates)) @ (modes[0] * np.linalg.inv(modes)[:, 0])


@pytest.mark.parametrize("t", [HOURS, np.arange(0, 72, 0.9)], ids=["sparse", "dense"])
def test_every_start_reaches_the_optimum_of_the_exact_solution(t):
    random, truth = np.random.default_rng(1), np.array([2.4, 1.2, 0.12])
    y = central(truth, t) + random.normal(0, 0.003, len(t))
    best = least_squares(lambda k: central(k, t) - y, truth, xtol=1e-14, ftol=1e-14)
    for start in truth * 10 ** random.uniform(-1.5, 0, (12, 3)):
        result = nl.fit(COMPARTMENTS.replace({"k": start}), nl.Data(y, t=t), rescue=False)
        assert 2 * best.cost == pytest.approx(
            np.sum((central(result.params["k"], t) - y) ** 2), 1e-3
        )
        [printed] = re.findall(r"cost ([-\d.e]+),", str(result))
        assert float(printed) == pytest.approx(best.cost, rel=1e-5 if t is HOURS else 3e-2)


@pytest.mark.kernels
@given(seed=st.integers(0, 10**6), dense=st.booleans())
def test_values_and_derivatives_are_right_far_from_where_the_objective_was_made(seed, dense):
    t = np.linspace(0, 6, 61) if dense else HOURS
    k = 10 ** np.random.default_rng(seed).uniform(-2, 5, 3)
    objective = nl.objective(COMPARTMENTS, nl.Data(np.zeros(len(t)), t=t))
    exact = np.transpose([central(k * (1 + 1e-20j * e), t).imag * 1e20 for e in np.eye(3)])
    np.testing.assert_allclose(objective.residuals(k), central(k, t), atol=3e-6)
    np.testing.assert_allclose(objective.jacobian(k) * k, exact, atol=3e-5)
    np.testing.assert_allclose(objective.value_and_grad(k)[1] * k, central(k, t) @ exact, atol=1e-4)


@pytest.mark.parametrize("rate", [0.3, 30, 3e6])
def test_derivatives_are_followed_while_the_states_rest(rate):
    model = nl.ODEModel(
        lambda x, u, p, t: [rate * (p.a - x[0]), x[0] - x[1]], {"a": 1.0}, [1, nl.Param(1.0)]
    )
    objective = nl.objective(model, nl.Data(np.zeros((11, 2)), t=HOURS))
    matrix = np.array([[-rate, 0, rate], [1, -1, 0], [0, 0, 0]])
    exact = np.vstack([expm(matrix * t)[:2, [2, 1]] for t in HOURS])
    assert_close(objective.jacobian(objective.start), exact, 1e-6)
    assert_close(objective.value_and_grad(objective.start)[1], exact.sum(axis=0), 1e-6)


@given(exponents=st.lists(st.integers(-8, 7), min_size=3, max_size=3))
def test_units_do_not_matter(exponents):
    a, b, second = 10.0 ** np.array(exponents)
    model = nl.ODEModel(
        lambda x, u, p, t: [-x[0] / p.s, (np.sin(20 * t / p.s) * x[0] * p.r - x[1]) / p.s],
        {"r": b / a, "s": second},
        [a, 0],
        lambda x, u, p, t: x[1],
        rtol=1e-8,
    )
    y = model.simulate(nl.Data(t=HOURS[:6] * second))
    assert_close(y / b, (np.exp(-HOURS) * (1 - np.cos(20 * HOURS)) / 20)[:6], 1e-6)


def steps_of(model, data):
    report = str(nl.fit(model, data, max_iterations=30))
    return sum(int(n.replace(",", "")) for n in re.findall(r"([\d,]+)\s+\w+\s+steps", report))


def test_reading_the_time_costs_no_steps():
    def rates(x, p, t):
        flow = p.a * np.exp(-t / 30) * x[0] - 1e4 * x[1]
        return [-flow, flow - 2 * x[1]]

    timed = nl.ODEModel(lambda x, u, p, t: rates(x, p, t), {"a": 900}, [1, 0], position)
    clock = nl.ODEModel(lambda x, u, p, t: [*rates(x, p, x[2]), 1], {"a": 900}, [1, 0, 0], position)
    data = nl.Data(timed.simulate(nl.Data(t=HOURS)) + 1e-3 * np.cos(HOURS), t=HOURS)
    assert 0 < steps_of(timed, data) < 1.2 * steps_of(clock, data) < 500


@pytest.mark.parametrize("integrator", ["auto", "rosenbrock"])
def test_a_species_that_comes_and_goes_between_samples_is_not_warned_of(integrator):
    model = nl.ODEModel(
        lambda x, u, p, t: [-x[0], x[0] - x[1] / 2, x[1] / 2], {}, [100, 0, 0], None, integrator
    )
    assert_close(model.simulate(nl.Data(t=[0, 1e3, 3e3]))[1:], np.array([[0, 0, 100]] * 2), 1e-9)


def test_a_state_that_is_only_rounding_error_takes_no_steps():
    model = nl.ODEModel(
        lambda x, u, p, t: [-p.k * x[0], -p.k * x[1], 3 * x[0] - x[1] - x[2]],
        {"k": 1},
        [0.1, 0.3, 0],
    )
    data = nl.Data(np.outer(np.exp(-0.3 * HOURS), [0.1, 0.3, 0]) + 1e-3, t=HOURS)
    assert steps_of(model, data) < 500


def test_a_densely_coupled_stiff_system():
    random = np.random.default_rng(0)
    matrix = (random.random((70, 70)) < 0.1) * 10 ** random.uniform(-2, 3, (70, 70))
    matrix -= np.diag(matrix.sum(axis=0))
    model = nl.ODEModel(lambda x, u, p, t: p.k * (matrix @ x), {"k": 1}, np.eye(70)[0], position)
    t = np.geomspace(1e-3, 60, 8) - 1e-3
    result = nl.fit(model, nl.Data([expm(0.6 * matrix * s)[0, 0] for s in t], t=t))
    assert result.params["k"] == pytest.approx(0.6, rel=1e-6)


def test_a_thousand_stiff_states():
    places = np.linspace(0, np.pi, 1002)[1:-1]
    model = nl.ODEModel(
        lambda x, u, p, t: p.d * 1e5 * np.diff(np.concatenate([[0], x, [0]]), 2),
        {"d": 1.0},
        np.sin(places) + np.sin(7 * places),
        lambda x, u, p, t: x[300],
        "rosenbrock",
    )
    rates, t = 4e5 * np.sin(np.array([1, 7]) * places[0] / 2) ** 2, HOURS[:6] / 10
    exact = np.exp(-np.outer(t, rates)) @ np.sin(np.array([1, 7]) * places[300])
    assert_close(model.simulate(nl.Data(t=t)), exact, 1e-7)


def test_tolerances_are_kept_and_a_fit_warns_if_they_matter():
    data = nl.Data(central([2.4, 1.2, 0.12]), t=HOURS)
    errors = []
    for options in ({"rtol": 1e-3}, {"rtol": 1e-12, "atol": 1e-6}, {"rtol": 1e-12}):
        model = nl.ODEModel(compartments, COMPARTMENTS.params, [1, 0], position, **options)
        errors.append(abs(model.simulate(data) - data.y).max())
    assert 1e-3 > errors[0] > 10 * errors[1] > 1e4 * errors[2]
    rough = nl.ODEModel(compartments, COMPARTMENTS.params, [1, 0], position, rtol=1e-3)
    with pytest.warns(nl.IntegrationWarning, match="Lower rtol"):
        nl.fit(rough, data)


def test_a_dense_record_keeps_equal_steps_unless_they_could_miss_something():
    assert "substeps" in str(nl.fit(SPRING, experiment(0)))

    def kicked(x, u, p, t):
        return spring(x, u + np.exp(-(((t - 3.03) / 1e-4) ** 2)), p, t)

    model = nl.ODEModel(kicked, SPRING.params, [nl.Param(0.0), 0], position)
    assert "explicit steps" in str(nl.fit(model, experiment(0)))


def test_steep_friction_converges():
    t, truth = np.arange(0, 20, 0.02), {"m": 1, "b": 0.5, "c": 1}
    u = 3 * np.sin(t) + np.sin(2.7 * t)
    model = nl.ODEModel(
        lambda x, u, p, t: (u - p.b * x - p.c * np.tanh(x / 3e-4)) / p.m, truth, [0]
    )
    y = model.simulate(nl.Data(u=u, t=t)) + np.random.default_rng(0).normal(0, 0.01, len(t))
    result = nl.fit(model.replace({"m": 2, "b": 1, "c": 0.3}), nl.Data(y, u, t=t))
    assert result.iterations < 30
    assert result.params == pytest.approx(truth, rel=0.02)


@pytest.mark.kernels
def test_a_search_has_right_costs_where_equal_steps_fail():
    objective = inner_of(nl.objective(COMPARTMENTS, nl.Data(np.full(200, 0.1), dt=0.02)))
    points = 10 ** np.random.default_rng(0).uniform(-1, 4, (21, 3))
    costs = objective.batch(objective.start, np.arange(3)).function.evaluate(points)
    exact = [np.sum((central(k, 0.02 * np.arange(200)) - 0.1) ** 2) / 2 for k in points]
    assert objective.tuning.substeps
    np.testing.assert_allclose(costs, exact, rtol=1e-3)


def test_a_hopeless_number_of_steps_is_refused_early():
    model = nl.ODEModel(lambda x, u, p, t: [1e9 * x[1], -1e9 * x[0]], {}, [1, 0])
    with pytest.warns(nl.DivergenceWarning, match="over 1,000,000 steps"):
        model.simulate(nl.Data(t=[0, 1]))
