"""Whole fits, by every curvature model."""

import signal
import threading

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares, lsq_linear

import nlident as nl
import paper_adjoint
from fit_cases import BEST, COVARIANCE, DECAY, X, Y, every_method, values


@every_method
@pytest.mark.parametrize(("start", "published"), paper_adjoint.STARTS.items())
def test_the_papers_example(method, start, published):
    result = paper_adjoint.fit_from(start, method=method)
    assert result.success
    assert np.abs(result.params["a"] - paper_adjoint.TRUTH).max() < 1e-8
    assert result.iterations < published


@every_method
def test_estimates_and_errors_are_scipys(method):
    result = nl.fit(DECAY, nl.Data(Y, X), method)
    assert (result.success, result.warnings, result.names) == (True, [], ["a", "k", "c"])
    np.testing.assert_allclose(values(result.params), BEST, rtol=1e-7)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=1e-5)
    np.testing.assert_allclose(values(result.stderr), np.sqrt(np.diag(COVARIANCE)), rtol=1e-5)
    assert result.cost == pytest.approx(np.sum((result.model.simulate(nl.Data(u=X)) - Y) ** 2) / 2)
    assert DECAY.params["a"].value == 1


def lag(x, u, p, t):
    return [(p.gain * u[0] - x[0]) / p.tau, x[0] - x[1] - p.cubic * x[1] ** 3]


def lag_experiments(lengths=(80, 45, 60), **options):
    random, truth = np.random.default_rng(1), {"gain": 2.0, "tau": 1.5, "cubic": 0.2}
    starts, experiments = random.normal(size=(len(lengths), 2)), []
    for x0, n in zip(starts, lengths, strict=True):
        u = np.repeat(random.normal(size=n), 5)[:n]
        y = nl.ODEModel(lag, truth, x0).simulate(nl.Data(u=u, dt=0.3))
        y += 0.01 * random.normal(size=y.shape)
        y[random.random(y.shape) < 0.2] = np.nan
        experiments.append(nl.Data(y, u, dt=0.3))
    params = {"gain": 1, "tau": nl.Param(1, lower=0.01), "cubic": nl.Param(0, lower=0)}
    return nl.ODEModel(lag, params, nl.Param([0, 0]), **options), experiments, truth, starts


@every_method
def test_several_experiments_with_gaps(method):
    model, experiments, truth, starts = lag_experiments()
    result = nl.fit(model, experiments, method)
    assert result.success
    assert np.all(abs(values(result.params) - values(truth)) < 4 * values(result.stderr))
    np.testing.assert_allclose(result.model.x0, starts, atol=0.05)
    runs = zip(result.model.simulate(experiments), experiments, strict=True)
    assert result.cost == pytest.approx(sum(np.nansum((y - data.y) ** 2) for y, data in runs) / 2)


@every_method
def test_the_driver_gives_the_same_fit_on_the_reference(method):
    model, experiments, *_ = lag_experiments((25, 15), substeps=2)
    compiled, reference = (
        nl.fit(model, experiments, method, backend=b) for b in ("compiled", "reference")
    )
    np.testing.assert_allclose(values(compiled.params), values(reference.params), rtol=1e-7)
    np.testing.assert_allclose(values(compiled.stderr), values(reference.stderr), rtol=1e-6)


def test_another_optimiser_can_use_the_objective():
    model, experiments, *_ = lag_experiments()
    objective = nl.objective(model, experiments)
    bounds = objective.lower, objective.upper
    found = least_squares(objective.residuals, objective.start, objective.jacobian, bounds)
    np.testing.assert_allclose(found.x[:3], values(nl.fit(model, experiments).params), rtol=1e-3)
    with pytest.raises(ValueError, match="length 9"):
        objective.value_and_grad([1.0])


@every_method
@pytest.mark.filterwarnings("ignore::nlident.IdentifiabilityWarning")  # some are nearly singular
@given(seed=st.integers(0, 10**6))
def test_bounded_linear_problems_match_scipy(method, seed):
    random = np.random.default_rng(seed)
    matrix = (
        random.normal(size=(30, 6)) @ random.normal(size=(6, 6)) * 10 ** random.uniform(-3, 3, 6)
    )
    y, size = random.normal(size=30), 1 / np.linalg.norm(matrix, axis=0)
    lower, upper = -random.random(6) * size, random.random(6) * size
    start = np.choose(random.integers(3, size=6), [lower, 0, upper])
    model = nl.StaticModel(lambda u, p: u @ p.b, {"b": nl.Param(start, lower, upper)})
    result = nl.fit(model, nl.Data(y, matrix), method)
    expected = lsq_linear(matrix * size, y, (lower / size, upper / size), method="bvls", tol=1e-14)
    assert result.success
    assert result.cost == pytest.approx(expected.cost, rel=1e-10)
    assert np.all((lower <= result.params["b"]) & (result.params["b"] <= upper))


@every_method
def test_an_active_bound_is_met_exactly_and_reported(method):
    result = nl.fit(
        DECAY.replace(params={"k": nl.Param(0, lower=0, upper=1.1)}), nl.Data(Y, X), method
    )
    held = nl.fit(DECAY.replace(params={"k": nl.Param(1.1, fixed=True)}), nl.Data(Y, X))
    assert (result.success, result.params["k"], held.stderr["k"]) == (True, 1.1, 0)
    assert result.params["a"] == pytest.approx(held.params["a"])
    assert "at upper bound" in str(result)
    assert "fixed" in str(held)
    assert held.stderr["a"] <= result.stderr["a"] < 2 * held.stderr["a"]


@every_method
@pytest.mark.parametrize(("y_unit", "x_unit"), [(1e8, 1e12), (1e-12, 1e-8), (1e-12, 1e12)])
@pytest.mark.parametrize("bounded", [False, True])
def test_units_and_idle_bounds_change_nothing(method, y_unit, x_unit, bounded):
    units = np.array([y_unit, 1 / x_unit, y_unit])
    limit = 1e3 if bounded else np.inf
    params = {
        n: nl.Param(s * unit, -limit * unit, limit * unit)
        for n, s, unit in zip("akc", (1, 1, 0), units, strict=True)
    }
    result = nl.fit(DECAY.replace(params=params), nl.Data(Y * y_unit, X * x_unit), method)
    np.testing.assert_allclose(values(result.params) / units, BEST, rtol=1e-7)
    np.testing.assert_allclose(
        values(result.stderr) / units, np.sqrt(np.diag(COVARIANCE)), rtol=1e-5
    )


def test_limited_memory_quasi_newton_on_many_parameters():
    random = np.random.default_rng(0)
    u, truth = random.normal(size=(2000, 250)), random.normal(size=250) / 20
    model = nl.StaticModel(
        lambda u, p: np.tanh(u @ p.w), {"w": nl.Param(np.zeros(250), lower=-0.1)}
    )
    data = nl.Data(np.tanh(u @ truth), u)
    result = nl.fit(model, data, "quasi-newton")
    assert result.success
    np.testing.assert_allclose(
        result.params["w"], nl.fit(model, data, "gauss-newton").params["w"], atol=1e-7
    )
    assert "at lower bound" in str(result)
    assert "and 190 more" in str(result)


def test_more_unknowns_than_gauss_newton_takes():
    levels = np.random.default_rng(0).normal(size=2100)
    model = nl.DiscreteModel(lambda x, u, p, t: p.a * x, {"a": 0.9}, [nl.Param(0)])
    data = [nl.Data(level * 0.5 ** np.arange(4)) for level in levels]
    with pytest.raises(nl.ModelError, match="up to 2,000 unknowns"):
        nl.fit(model, data, "gauss-newton")
    with pytest.warns(nl.FitWarning, match="standard errors are not computed"):
        result = nl.fit(model, data)
    assert result.params["a"] == pytest.approx(0.5)


@every_method
def test_the_iteration_limit_is_no_success(method):
    with pytest.warns(nl.ConvergenceWarning, match="iteration limit"):
        result = nl.fit(DECAY, nl.Data(Y, X), method, max_iterations=2)
    assert (result.success, result.iterations, len(result.warnings)) == (False, 2, 1)


def test_names_stay_text():
    names = ["lambda", "T (K)", "μ\n\x1b[2J"]
    model = nl.StaticModel(
        lambda u, p: p[names[0]] * np.exp(-p[names[1]] * u[0]) + p[names[2]],
        dict.fromkeys(names, 1),
    )
    result = nl.fit(model, nl.Data(pd.Series(Y, name="level (m)"), X))
    assert list(result.params) == names
    assert all(text in str(result) for text in ("T (K)", "μ\\n\\x1b[2J", "level (m)"))


def test_a_callback_sees_every_step_and_can_stop_the_fit():
    seen = []
    with pytest.warns(nl.ConvergenceWarning, match="stopped by the callback"):
        result = nl.fit(
            DECAY, nl.Data(Y, X), callback=lambda at: seen.append(at) or at.iteration == 2
        )
    assert [at.iteration for at in seen] == [1, 2]
    assert (seen[-1].params, seen[-1].cost) == (result.params, result.cost)


def test_an_exception_arrives_intact_with_the_best_point():
    error = ZeroDivisionError("mine")

    def callback(at):
        if at.iteration == 2:
            raise error

    with pytest.raises(ZeroDivisionError) as caught:
        nl.fit(DECAY, nl.Data(Y, X), callback=callback)
    assert caught.value is error
    assert "stopped by ZeroDivisionError" in str(error.partial_result)
    assert nl.fit(error.partial_result.model, nl.Data(Y, X)).params["k"] == pytest.approx(BEST[1])


@pytest.mark.parametrize("experiments", [1, 32])
def test_ctrl_c_stops_a_kernel_that_would_run_for_minutes(experiments):
    model = nl.ODEModel(lambda x, u, p, t: np.sin(np.exp(-p.k * x)), {"k": 1}, [0], substeps=4096)
    objective = nl.objective(model, [nl.Data(np.zeros(200_000), dt=1e-3)] * experiments)
    nl.objective(model, [nl.Data([0.0], dt=1)] * experiments).value([1.0])
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        objective.value_and_grad([1.0])


def test_progress_is_shown_only_when_wanted(capsys):
    nl.fit(DECAY, nl.Data(Y, X))
    assert capsys.readouterr() == ("", "")
    nl.fit(DECAY, nl.Data(Y, X), progress=True)
    assert "steps" in capsys.readouterr().err


@pytest.mark.parametrize(
    "option",
    [
        {"method": "lm"},
        {"threads": 0},
        {"max_iterations": -1},
        {"tolerance": np.nan},
        {"backend": "c"},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        nl.fit(DECAY, nl.Data(Y, X), **option)
