import functools
import itertools
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nlident as nl
import robertson
from dynamic_cases import assert_same_fit
from fit_cases import NOISE, X
from oracles import assert_close

exact = functools.cache(robertson.exact)


def driven(x, u, p, t):
    return [x[1] * np.cos(t), p.b * u[0] - p.a * x[0] - x[1] ** 3]


@pytest.mark.parametrize("factors", [*itertools.product([10, 0.1], repeat=3)])
def test_robertson_from_starts_that_are_ten_times_off(factors):
    result = nl.fit(robertson.model(factors), robertson.measured(exact()))
    assert result.success
    assert result.params == pytest.approx(robertson.TRUTH, rel=0.05)
    assert "Rosenbrock steps" in str(result)


@pytest.mark.kernels
def test_the_default_simulates_a_stiff_ode_accurately():
    y = robertson.model((1, 1, 1)).simulate(nl.Data(t=robertson.TIMES))
    np.testing.assert_allclose(y / exact().max(axis=0), exact() / exact().max(axis=0), atol=1e-7)


def test_the_integrator_has_order_four_with_time_and_moving_inputs():
    t = np.array([0, 0.5, 1.2, 2])
    p = {"a": 2.0, "b": 1.0}
    expected = solve_ivp(
        lambda s, x: [x[1] * np.cos(s), s - 2 * x[0] - x[1] ** 3],
        (0, 2),
        [1, 0],
        "DOP853",
        t,
        rtol=1e-13,
        atol=1e-13,
    ).y.T
    errors = [
        abs(
            nl.ODEModel(driven, p, [1, 0], None, "rosenbrock", n, inputs="linear").simulate(
                nl.Data(u=t, t=t)
            )
            - expected
        ).max()
        for n in (16, 32)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_the_integrator_is_l_stable():
    for rate, most in ((3, 0.1), (1e3, 0.01), (1e12, 1e-10)):
        model = nl.ODEModel(
            lambda x, u, p, t: -p.k * x, {"k": rate}, [1], integrator="rosenbrock", substeps=1
        )
        assert abs(model.simulate(nl.Data(t=[0, 1]))[1]) < most


@pytest.mark.kernels
@pytest.mark.parametrize("substeps", [2, None])
def test_derivatives_are_exact_for_the_steps_that_are_taken(substeps):
    model = nl.ODEModel(
        driven,
        {"a": 2.0, "b": 1.0},
        [nl.Param(1.0), 0],
        None,
        "rosenbrock",
        substeps,
        inputs="linear",
        rtol=None if substeps else 1e-13,
    )
    data = nl.Data(
        np.where(NOISE > 1, np.nan, NOISE).reshape(30, 2), NOISE[:30], t=np.repeat(X[:15], 2) ** 2
    )
    objective = nl.objective(model, [data, data[:7]])
    theta, steps = objective.start, 1e-5 * np.eye(4)
    differences = [
        (objective.residuals(theta + h) - objective.residuals(theta - h)) / 2e-5 for h in steps
    ]
    jacobian = objective.jacobian(theta)
    assert_close(jacobian, np.transpose(differences), 1e-8)
    assert_close(objective.value_and_grad(theta)[1], objective.residuals(theta) @ jacobian, 1e-11)
    if substeps:
        reference = nl.reference.objective(model, [data, data[:7]])
        assert_close(objective.residuals(theta), reference.residuals(theta), 1e-12)
        assert_close(jacobian, reference.jacobian(theta), 1e-11)


def lagged(integrator="auto"):
    return nl.ODEModel(
        lambda x, u, p, t: [1e9 * (x[1] - x[0]), p.gain * u[0] - p.k * x[1]],
        {"k": nl.Param(1, 0.1, 9), "gain": nl.Param(1, 0.1, 9)},
        [0, nl.Param(1.0)],
        lambda x, *_: x[0],
        integrator,
    )


PUSH = np.sign(np.sin(3 * X))
LAGGED = nl.Data(
    lagged().replace({"k": 0.7, "gain": 2}).simulate(nl.Data(u=PUSH, t=X)) + 0.01 * NOISE, PUSH, t=X
)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "quasi-newton"},
        {"method": "compensation"},
        {"method": "foraging"},
        {"shooting": 10},
    ],
)
def test_every_method_fits_a_stiff_ode(options):
    expected = nl.fit(lagged(), LAGGED)
    assert expected.params == pytest.approx({"k": 0.7, "gain": 2}, rel=0.02)
    assert_same_fit(nl.fit(lagged(), LAGGED, **options), expected, 1e-4)
    assert_close(expected.model.simulate(LAGGED[5:], warmup=20), LAGGED.y[5:], 0.05)


def test_rk4_says_when_it_cannot_cope():
    with pytest.raises(nl.ModelError, match="too stiff"):
        nl.fit(lagged("rk4"), LAGGED)


def test_an_escape_to_infinity_is_not_stepped_over():
    model = nl.ODEModel(lambda x, u, p, t: 1 + x**2, {}, [0])
    with pytest.warns(nl.FitWarning, match="not stay finite"):
        model.simulate(nl.Data(t=[0, 1, 2, 3]))


@pytest.mark.parametrize("states", [1, 2])
def test_a_fast_growing_mode_is_not_damped(states):
    model = nl.ODEModel(lambda x, u, p, t: 1000 * x * (1 - x), {}, [1e-9] * states)
    np.testing.assert_allclose(model.simulate(nl.Data(t=np.arange(11.0)))[1:], 1)


def test_derivatives_that_explode_in_a_nearly_empty_tank():
    random = np.random.default_rng(1)
    u = np.maximum(np.repeat(random.normal(size=50), 20), 0)
    model = nl.ODEModel(lambda x, u, p, t: u - p.k * np.sqrt(np.maximum(x, 0)), {"k": 1}, [1])
    y = model.simulate(nl.Data(u=u, dt=0.5)) + random.normal(0, 0.02, 1000)
    result = nl.fit(model.replace({"k": 2}), nl.Data(y, u, dt=0.5))
    assert abs(result.params["k"] - 1) < 3 * result.stderr["k"] < 0.01


def test_a_profile_takes_the_steps_that_it_needs_far_from_the_optimum():
    t, starts = np.arange(13.0), {"fast": nl.Param(3, lower=0.5), "slow": 0.2}
    exact = nl.StaticModel(
        lambda u, p: p.fast / (p.fast - p.slow) * (np.exp(-p.slow * u) - np.exp(-p.fast * u)),
        starts,
    )
    ode = nl.ODEModel(
        lambda x, u, p, t: [-p.fast * x[0], p.fast * x[0] - p.slow * x[1]],
        starts,
        [1, 0],
        lambda x, *_: x[1],
    )
    data = nl.Data(exact.simulate(nl.Data(u=t)) + 0.04 * NOISE[:13], t, t=t)
    ours, theirs = (nl.fit(model, data).profile("fast")["fast"] for model in (ode, exact))
    assert ours.lower == pytest.approx(theirs.lower, rel=0.01)
    assert ours.upper == theirs.upper == np.inf


@pytest.mark.parametrize("rate", np.geomspace(1e5, 1e7, 7))
def test_steps_grow_again_after_a_fast_transient_late_in_an_interval(rate):
    model = nl.ODEModel(
        lambda x, u, p, t: p.k * (np.where(t > 1.3, p.level, 0.5) - x),
        {"k": nl.Param(rate, fixed=True), "level": 1.0},
        [0.5],
    )
    report = str(nl.fit(model, nl.Data([0.5, 2.01, 1.99], t=[0, 2, 3])))
    assert sum(map(int, re.findall(r"(\d+) \w+ step", report.replace(",", "")))) < 300
