"""Fits by search, and of simulators that cannot be traced."""

import math

import numpy as np
import pytest

import nlident as nl
from nlident._faces import inner_of
from oracles import assert_close

T = np.linspace(0, 30, 400)
NOISE = np.random.default_rng(0).normal(size=400)
RINGING = nl.Data(np.exp(-0.03 * T) * np.cos(7.3 * T) + 0.05 * NOISE, t=T)
DECAYING = nl.Data(2 * np.exp(-0.3 * T) + 0.02 * NOISE, T, t=T)


def spring(x, u, p, t):
    return [x[1], -(p.frequency**2) * x[0] - p.damping * x[1]]


OSCILLATOR = nl.ODEModel(
    spring,
    {"frequency": nl.Param(None, 1, 10), "damping": nl.Param(None, 0, 1)},
    [1, 0],
    lambda x, *_: x[0],
)
PARAMS = {"a": nl.Param(1, 0, 5), "k": nl.Param(1, 0.01, 3)}
MODELS = {
    "static": nl.StaticModel(lambda u, p: p.a * np.exp(-p.k * u[0]), PARAMS),
    "discrete": nl.DiscreteModel(
        lambda x, u, p, t: x * np.exp(-p.k * T[1]), PARAMS, [1], lambda x, u, p, t: p.a * x
    ),
    "ode": nl.ODEModel(lambda x, u, p, t: -p.k * x, PARAMS, [1], lambda x, u, p, t: p.a * x),
    "external": nl.ExternalModel(
        lambda p, data: [p.a * math.exp(-p.k * t) for t in data.t], PARAMS
    ),
}
EXPECTED = nl.fit(MODELS["static"], DECAYING)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize(
    "method", ["gauss-newton", "quasi-newton", "orthogonal", "foraging", "multistart"]
)
def test_every_method_on_every_model(model, method):
    result = nl.fit(model, DECAYING, method)
    assert (result.success, result.method) == (True, method)
    assert result.params == pytest.approx(EXPECTED.params, rel=1e-5)
    assert result.stderr == pytest.approx(EXPECTED.stderr, rel=1e-4)
    assert len(result.optima) == (method in ("foraging", "multistart"))


def test_a_frequency_known_only_within_a_decade():
    lightly_damped = OSCILLATOR.replace({"damping": nl.Param(None, 0, 0.1)})
    with pytest.warns(nl.ConvergenceWarning, match="given start"):
        assert abs(nl.fit(lightly_damped, RINGING, rescue=False).params["frequency"] - 7.3) > 1
    results = [nl.fit(lightly_damped, RINGING, "foraging", seed=seed) for seed in range(20)]
    best = nl.fit(OSCILLATOR.replace({"frequency": 7.3, "damping": 0.06}), RINGING).cost
    assert sum(result.cost < 1.01 * best for result in results) >= 19


def test_distinct_optima_are_reported_best_first():
    result = nl.fit(OSCILLATOR.replace({"damping": nl.Param(None, 0, 0.1)}), RINGING, "multistart")
    costs = [optimum.cost for optimum in result.optima]
    assert len(costs) > 1
    assert costs == sorted(costs)
    assert result.optima[0].params == result.params
    assert "Distinct optima" in str(result)


@pytest.mark.parametrize("method", ["foraging", "multistart"])
def test_equally_good_optima_are_a_warning(method):
    model = nl.StaticModel(lambda u, p: p.a**2 * np.exp(-0.3 * u[0]), {"a": nl.Param(1, -3, 3)})
    with pytest.warns(nl.IdentifiabilityWarning, match="2 distinct optima"):
        result = nl.fit(model, DECAYING, method)
    assert sorted(each.params["a"] for each in result.optima) == pytest.approx(
        [-(2**0.5), 2**0.5], rel=0.01
    )


@pytest.mark.kernels
def test_members_in_lanes_have_the_objectives_costs():
    model = nl.ODEModel(
        lambda x, u, p, t: [p.a * x[0] ** 2 + u[0], x[0] - x[1]],
        {"a": 0.0},
        [nl.Param(0.1), 0],
        substeps=2,
    )
    y = np.where(NOISE > 1, np.nan, NOISE).reshape(-1, 2)
    experiments = [nl.Data(y[:n], NOISE[:n], dt=0.05, weights=[1, 3]) for n in (200, 33, 1)]
    objective, points = (
        nl.objective(model, experiments),
        np.random.default_rng(0).normal(size=(21, 4)),
    )
    costs = inner_of(objective).batch(objective.start, np.arange(4)).function.evaluate(points)
    expected = np.array([objective.value(point) for point in points])
    finite = np.isfinite(expected)
    assert 0 < finite.sum() < 21
    assert np.array_equal(np.isfinite(costs), finite)
    np.testing.assert_allclose(costs[finite], expected[finite], rtol=1e-12)


@pytest.mark.parametrize("method", ["orthogonal", "foraging", "multistart"])
def test_a_seed_gives_one_result_on_any_threads(method):
    one, three = (nl.fit(OSCILLATOR, RINGING, method, seed=5, threads=n) for n in (1, 3))
    assert (one.params, one.iterations) == (three.params, three.iterations)


@pytest.mark.filterwarnings("ignore::nlident.ConvergenceWarning")
@pytest.mark.parametrize("method", ["gauss-newton", "orthogonal", "foraging", "multistart"])
@pytest.mark.parametrize("budget", [1, 7, 60, 500])
def test_a_simulator_is_called_within_its_bounds_and_budget(method, budget):
    calls = []

    def simulate(p, data):
        calls.append((p.a, p.k))
        return p.a * np.exp(-p.k * data.t)

    model = nl.ExternalModel(simulate, {"a": nl.Param(1.5, 0, 1.5), "k": nl.Param(0.5, 0.5, 2)})
    result = nl.fit(model, DECAYING, method, max_evals=budget)
    assert np.all((np.array(calls) >= [0, 0.5]) & (np.array(calls) <= [1.5, 2]))
    assert len(calls) <= budget
    assert result.cost == pytest.approx(
        np.sum((result.model.simulate(DECAYING) - DECAYING.y) ** 2) / 2
    )


def test_numerical_derivatives_inside_and_at_bounds():
    ours, exact = (
        nl.objective(MODELS[kind], [DECAYING, DECAYING[:9]]) for kind in ("external", "static")
    )
    for theta in ([1.0, 1.0], [0.0, 3.0], [5.0, 0.01]):
        assert_close(ours.jacobian(theta), exact.jacobian(theta), 1e-7)
        assert_close(ours.value_and_grad(theta)[1], exact.value_and_grad(theta)[1], 1e-7)


@pytest.mark.parametrize("offset", [2e4, 1e6])
def test_numerical_derivatives_of_a_parameter_with_a_large_offset(offset):
    def peak(t, p):
        return np.exp(-(((t - p.at) / 0.5) ** 2))

    data = nl.Data(np.exp(-(((T - 12) / 0.5) ** 2)) + 0.02 * NOISE, T + offset)
    ours = nl.fit(nl.ExternalModel(lambda p, data: peak(data.u, p), {"at": offset + 12.2}), data)
    exact = nl.fit(nl.StaticModel(peak, {"at": offset + 12.2}), data)
    assert ours.params["at"] == pytest.approx(exact.params["at"], abs=1e-5)
    assert ours.stderr == pytest.approx(exact.stderr, rel=1e-3)


def test_a_small_budget_makes_fewer_starts():
    result = nl.fit(MODELS["external"], DECAYING, "multistart", max_evals=400)
    assert result.stderr == pytest.approx(EXPECTED.stderr, rel=1e-4)


def test_a_simulator_that_fails_in_places_or_raises():
    patchy = nl.ExternalModel(
        lambda p, data: np.nan if p.k > 0.5 else p.a * np.exp(-p.k * data.t), PARAMS
    )
    for method in ("foraging", "multistart", "orthogonal"):
        assert nl.fit(patchy, DECAYING, method).params == pytest.approx(EXPECTED.params, rel=1e-5)
    with pytest.raises(nl.ModelError, match="not finite at the start: output y is NaN at sample 0"):
        nl.fit(patchy, DECAYING)
    calls = iter(range(200))
    tiring = nl.ExternalModel(
        lambda p, data: p.a * np.exp(-p.k * data.t) + 0 / (199 - next(calls)), PARAMS
    )
    with pytest.raises(ZeroDivisionError) as caught:
        nl.fit(tiring, DECAYING, "foraging")
    assert caught.value.partial_result.cost < 5


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (nl.ExternalModel(lambda p, data: [1, 2], PARAMS), {}, r"shape \(2,\), but 400 samples"),
        (nl.ExternalModel(lambda p, data: None, PARAMS), {}, "returned nothing"),
        (nl.ExternalModel(lambda p, data: p.kk, PARAMS), {}, "did you mean 'k'"),
        (
            MODELS["static"].replace({"a": nl.Param(1), "k": nl.Param(1, 0)}),
            {"method": "foraging"},
            "no parameter has both",
        ),
        (
            nl.StaticModel(lambda u, p: np.log(-p.k), PARAMS),
            {"method": "foraging"},
            "not finite at any of",
        ),
        (
            nl.StaticModel(lambda u, p: np.log(-p.k), PARAMS),
            {"method": "multistart"},
            "not finite at any of",
        ),
        (MODELS["static"], {"starts": 3}, "starts is an option of"),
    ],
)
def test_bad_requests_are_refused_with_their_cause(model, options, message):
    with pytest.raises(ValueError, match=message):
        nl.fit(model, DECAYING, **options)


def test_unknowns_without_bounds_are_left_to_the_trust_region():
    result = nl.fit(OSCILLATOR.replace(x0=[nl.Param(0.5), 0]), RINGING, "foraging")
    assert result.model.x0[0] == pytest.approx(1, abs=0.03)
    assert "1 without bounds not searched" in " ".join(str(result).split())
