"""Fits of awkward models, which must come out right or say why not."""

import numpy as np
import pytest

import nlident as nl
from fit_cases import BEST, DECAY, NOISE, X, Y, every_method, values


@every_method
def test_starts_and_optima_at_zero(method):
    model = DECAY.replace(params={"a": 0, "c": 0})
    result = nl.fit(model, nl.Data(2.5 * np.exp(-1.3 * X), X), method)
    assert result.success
    np.testing.assert_allclose(values(result.params), [2.5, 1.3, 0], atol=1e-10)
    assert nl.fit(nl.StaticModel(lambda u, p: p.a * u, {"a": 1}), nl.Data(0 * X, X), method).params[
        "a"
    ] == pytest.approx(0, abs=1e-14)


@every_method
def test_a_parameter_with_a_large_offset(method):
    model = nl.StaticModel(lambda u, p: np.tanh(u[0] - p.t0), {"t0": 1.7e9 + 1})
    result = nl.fit(model, nl.Data(np.tanh(X - 2.25), X + 1.7e9), method)
    assert result.success
    assert result.params["t0"] - 1.7e9 == pytest.approx(2.25, abs=1e-5)


@every_method
@pytest.mark.parametrize("start", [1e-15, 1e4])
def test_a_start_of_the_wrong_size(method, start):
    result = nl.fit(DECAY.replace(params={"a": start}), nl.Data(Y, X), method)
    np.testing.assert_allclose(values(result.params), BEST, rtol=1e-6)


@every_method
def test_an_optimum_at_a_kink(method):
    model = nl.StaticModel(
        lambda u, p: [1 + np.maximum(p.a - p.b, p.b - p.a), p.a + p.b - 2], {"a": 3, "b": -0.5}
    )
    result = nl.fit(model, nl.Data(NOISE[:50, None] * [0, 0.1], X[:50]), method)
    assert result.success
    assert values(result.params) == pytest.approx(1 + NOISE[:50].mean() / 20, abs=0.01)


@every_method
def test_a_stall_is_no_success(method):
    model = nl.StaticModel(lambda u, p: p.a + 10 * (p.a > 1), {"a": 0})
    with pytest.warns(nl.ConvergenceWarning, match="stalled"):
        result = nl.fit(model, nl.Data(2 + 0.01 * NOISE), method)
    assert not result.success
    assert "NOT CONVERGED" in str(result)


@every_method
def test_a_trial_step_that_diverges_is_counted_and_survived(method):
    model = nl.StaticModel(lambda u, p: np.log(p.a - 99), {"a": 110})
    result = nl.fit(model, nl.Data(np.full(5, -3.0)), method)
    assert result.params["a"] == pytest.approx(99 + np.exp(-3))
    assert "diverged" in str(result)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (nl.StaticModel(lambda u, p: np.log(p.a - u[0]), {"a": 1}), "output y is NaN at sample 15"),
        (
            nl.DiscreteModel(lambda x, u, p, t: x / (t - p.a), {"a": 0.5}, [1]),
            r"state x\[0\] is infinite at sample 2 \(t = 1\)",
        ),
        (
            nl.ODEModel(lambda x, u, p, t: np.sqrt(x - p.a), {"a": 2}, [1]),
            r"x\[0\] is NaN at sample 1",
        ),
        (nl.StaticModel(lambda u, p: (u[0] - 1) ** p.n, {"n": 2}), "derivative with respect to n"),
        (nl.StaticModel(lambda u, p: p.a, {"a": 1e200}), "overflows"),
        (nl.StaticModel(lambda u, p: p.a, {"a": nl.Param(1, 1, 1)}), "nothing to estimate"),
    ],
)
@every_method
def test_a_bad_start_is_explained(model, message, method):
    with pytest.raises(nl.ModelError, match=message):
        nl.fit(model, nl.Data(Y, X, dt=0.5), method)


SINGULAR = {
    "sqrt": lambda v, p: np.sqrt(p.a * v),
    "power": lambda v, p: v**p.a,
    "scaled power": lambda v, p: (p.a * v) ** 0.3,
    "abs": lambda v, p: abs(p.a * v),
    "norm": lambda v, p: np.linalg.norm([p.a * v, v]),
    "untaken branch": lambda v, p: np.where(v > 1, np.log(p.a * (v - 1)) ** 2, p.a),
    "Hill curve": lambda v, p: 1 / (1 + (p.a / v) ** (2 * p.a)),
    "steep logistic": lambda v, p: p.a / (1 + np.exp(1000 * (p.a - v))) + p.a * v,
}


@every_method
@pytest.mark.parametrize("f", SINGULAR.values(), ids=SINGULAR)
def test_a_singular_slope_at_zero_does_not_stop_a_fit(f, method):
    static = nl.StaticModel(lambda u, p: f(u[0], p), {"a": 0.7})
    dynamic = nl.DiscreteModel(lambda x, u, p, t: [u[0], f(x[0], p)], {"a": 0.7}, [0, 0])
    for model in (static, dynamic):
        data = nl.Data(model.simulate(nl.Data(u=X)), X)
        assert nl.fit(model.replace(params={"a": 0.9}), data, method).params["a"] == pytest.approx(
            0.7
        )


@every_method
def test_a_tank_that_starts_and_ends_empty(method):
    model = nl.ODEModel(
        lambda x, u, p, t: p.pump * u - p.k * np.sqrt(np.maximum(x, 0)), {"pump": 1, "k": 0.5}, [0]
    )
    u = (X > 0.5) & (X < 2)
    data = nl.Data(model.simulate(nl.Data(u=u, dt=0.1)[:45]) + 0.002 * NOISE[:45], u[:45], dt=0.1)
    result = nl.fit(model.replace(params={"pump": 2, "k": 0.3}), data, method)
    assert values(result.params) == pytest.approx([1, 0.5], rel=0.02)


@every_method
def test_undetermined_parameters_are_named(method):
    model = nl.StaticModel(
        lambda u, p: p.a * p.b * u[0] + p.c, {"a": 1e-6, "b": -3e6, "c": 0, "idle": 1}
    )
    with pytest.warns(nl.IdentifiabilityWarning) as caught:
        result = nl.fit(model, nl.Data(Y, X), method)
    assert "not depend on idle" in str(caught[0].message)
    assert "not determine a, b," in str(caught[1].message)
    line, covariance = np.polyfit(X, Y, 1, cov=True)
    assert result.params["a"] * result.params["b"] == pytest.approx(line[0])
    assert values(result.stderr) == pytest.approx([np.inf, np.inf, covariance[1, 1] ** 0.5, np.inf])


@pytest.mark.parametrize("samples", [2, 3])
def test_too_few_samples_give_no_errors(samples):
    with pytest.warns(nl.IdentifiabilityWarning):
        result = nl.fit(DECAY, nl.Data(Y[::25][:samples], X[::25][:samples]))
    assert np.isinf(values(result.stderr)).all()


def ringing(**options):
    t = np.arange(40) * 0.5
    y = np.exp(-0.1 * t) * (np.cos(3 * t) + np.sin(3 * t) / 30)

    def f(x, u, p, t):
        return [x[1], -p.k * x[0] - p.c * x[1]]

    return nl.ODEModel(f, {"k": 8.8, "c": 0.3}, [1, 0], lambda x, *_: x[0], **options), nl.Data(
        y, t=t
    )


def test_coarse_steps_are_refined_at_the_solution():
    assert values(nl.fit(*ringing()).params) == pytest.approx([9.01, 0.2], rel=1e-6)


@pytest.mark.parametrize("options", [{"substeps": 1}, {"integrator": "euler", "substeps": 50}])
def test_coarse_steps_that_were_asked_for_are_kept_and_reported(options):
    with pytest.warns(nl.IntegrationWarning, match="may bias the estimates"):
        result = nl.fit(*ringing(**options))
    assert f"{options['substeps']} substep" in str(result)


@every_method
@pytest.mark.parametrize("start", [0, 0.1, 1, 5])
def test_a_root_does_not_trap_its_parameter_at_zero(method, start):
    model = nl.StaticModel(
        lambda u, p: np.sqrt(p.d * u[0]) + p.c * u[0], {"d": nl.Param(start, lower=0), "c": 1}
    )
    result = nl.fit(model, nl.Data(np.sqrt(0.01 * X) + X, X), method)
    assert values(result.params) == pytest.approx([0.01, 1])


def test_a_dose_between_sparse_samples_is_not_missed():
    t = np.array([0, 1, 2, 4, 8, 12, 24, 36, 48.0])
    y = 10 * np.exp(-0.05 * t) + (t > 13.5) * 80 * (1 - np.exp(-0.025)) * np.exp(-0.05 * (t - 13.5))
    model = nl.ODEModel(
        lambda x, u, p, t: 4 * ((t >= 13) & (t < 13.5)) - p.k * x, {"k": 0.05}, [10]
    )
    assert nl.fit(model, nl.Data(y + 0.02 * NOISE[:9], t=t)).params["k"] == pytest.approx(
        0.05, rel=5e-3
    )


@pytest.mark.filterwarnings("ignore:.*If the plant is disturbed")
def test_a_switch_that_derivatives_miss_is_reported():
    t = np.linspace(0, 10, 41)
    y = np.minimum(2.1 * t, 5 + 0.3 * (t - 5 / 2.1)) + 0.05 * NOISE[:41]
    parts = lambda x, u, p, t: np.where(x < 5, p.a, p.b), {"a": 2, "b": 0.5}, [0]
    assert nl.fit(nl.ODEModel(*parts), nl.Data(y, t=t)).params["a"] == pytest.approx(2.1, rel=0.01)
    model = nl.ODEModel(*parts, substeps=4)
    with pytest.warns(nl.FitWarning) as caught:
        assert not nl.fit(model, nl.Data(y, t=t)).success
    assert "switch that depends on a" in str(caught[-1].message)
    continuous = nl.ODEModel(
        lambda x, u, p, t: p.a - np.where(x > 4, p.b * (x - 4), 0),
        {"a": 2, "b": 0.5},
        [0],
        substeps=4,
    )
    assert nl.fit(continuous, nl.Data(y, t=t)).success


def test_an_optimum_on_a_bound_at_which_the_model_is_not_finite_is_closed_in_on():
    u = np.arange(6.0)
    y = np.array([0, 1.02, 1.0, 0.95, 1.05, 0.97])
    model = nl.StaticModel(
        lambda u, p: p.top * u / (p.half + u), {"top": 2, "half": nl.Param(20, 0)}
    )
    result = nl.fit(model, nl.Data(y, u))
    assert result.cost == pytest.approx(np.sum((y[1:] - y[1:].mean()) ** 2) / 2, rel=1e-6)
