"""A long record is worked on in stretches, which must give what one serial run does."""

import numpy as np
import pytest
from scipy.signal import lfilter

import nlident as nl

pytestmark = pytest.mark.kernels

LENGTHS = [1_100, 4_203, 9_001, 70_001]
# Forgets at once, within a stretch, over several stretches, never, and grows.
POLES = [0.0, 0.9, 0.9995, 1.0, 1.0001]


def record(length):
    random = np.random.default_rng(length)
    return nl.Data(random.normal(size=length), random.normal(size=length))


def two_lags(pole):
    return nl.DiscreteModel(
        lambda x, u, p, t: [p.a * x[0] + p.b * u[0], 0.5 * x[1] + x[0]],
        {"a": pole, "b": 0.7},
        [nl.Param(2.0), 0.0],
        lambda x, u, p, t: x[1],
    )


def by_scipy(theta, data):
    a, b, start = theta
    first = lfilter([1], [1, -a], np.append(start, b * data.u[:-1]))
    return lfilter([0, 1], [1, -0.5], first)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("pole", POLES)
def test_outputs_and_gradient_are_those_of_a_serial_filter(pole, length):
    data, model = record(length), two_lags(pole)
    objective = nl.objective(model, data)
    expected = by_scipy(objective.start, data)
    slopes = [by_scipy(objective.start + 1e-30j * way, data).imag / 1e-30 for way in np.eye(3)]
    np.testing.assert_allclose(model.simulate(data), expected, 0, 1e-11 * abs(expected).max())
    cost, gradient = objective.value_and_grad(objective.start)
    assert cost == pytest.approx(np.sum((expected - data.y) ** 2) / 2, rel=1e-10)
    np.testing.assert_allclose(gradient, slopes @ (expected - data.y), 1e-8)


@pytest.mark.parametrize("pole", POLES)
def test_threads_change_no_bit(pole):
    data, model = record(140_000), two_lags(pole)
    objectives = [nl.objective(model, data, threads=threads) for threads in (1, 2, 5)]
    answers = {np.append(*each.value_and_grad(each.start)).tobytes() for each in objectives}
    assert len(answers) == 1


def serial(step, x, inputs):
    return np.array([x, *((x := step(x, u)) for u in inputs[:-1])])


def test_a_system_that_remembers_which_well_it_fell_into():
    def step(x, u):
        return x + 0.3 * (x - x**3) + u

    inputs = np.zeros(40_000)
    inputs[[7_000, 23_456, 31_000]] = -1.5, 1.5, -1.5
    model = nl.DiscreteModel(lambda x, u, p, t: step(x, p.b * u), {"b": 1.0}, [0.9])
    np.testing.assert_allclose(model.simulate(nl.Data(u=inputs)), serial(step, 0.9, inputs), 1e-13)


def test_every_step_of_a_chaotic_run_follows_from_the_one_before():
    model = nl.DiscreteModel(lambda x, u, p, t: p.r * x * (1 - x), {"r": 3.9}, [0.3])
    x = model.simulate(nl.Data(t=np.arange(40_000)))
    np.testing.assert_allclose(x[1:], 3.9 * x[:-1] * (1 - x[:-1]), 1e-13)


def test_a_stretch_may_diverge_from_a_state_that_the_true_run_never_has_there():
    def step(x, u):
        return 0.9 * x + 0.1 * u + 0 * np.sqrt(x - u + 20)

    ramp = np.linspace(0, 500, 40_000)
    model = nl.DiscreteModel(
        lambda x, u, p, t: p.a * x + 0.1 * u + 1e-30 * np.sqrt(x - u + 20), {"a": 0.9}, [0.0]
    )
    np.testing.assert_allclose(
        model.simulate(nl.Data(u=ramp)), serial(step, 0.0, ramp), 1e-12, 1e-20
    )


def test_a_late_divergence_is_found_at_its_sample():
    inputs = np.ones(40_000)
    inputs[25_000] = -1
    model = nl.DiscreteModel(lambda x, u, p, t: p.a * x + np.sqrt(u), {"a": 0.5}, [0.0])
    with pytest.warns(nl.DivergenceWarning, match="25001"):
        y = model.simulate(nl.Data(u=inputs))
    assert np.array_equal(np.isnan(y), np.arange(len(y)) > 25_000)
