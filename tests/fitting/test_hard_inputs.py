"""Awkward but ordinary input, crossed with every kind of model and every method."""

import math

import numpy as np
import pandas as pd
import pytest

import nlident as nl
from fit_cases import NOISE, values

T = np.arange(60) * 0.125
Y = np.round(256 * (2 * np.exp(-0.5 * T) + 0.01 * NOISE)) / 256  # exact in float32
KINDS = ["static", "discrete", "ode", "stiff", "external"]
METHODS = ["gauss-newton", "quasi-newton", "compensation", "orthogonal", "foraging", "multistart"]
PAIRS = [(kind, "gauss-newton") for kind in KINDS[1:]] + [("static", method) for method in METHODS]
PAIRS += [
    ("ode", "quasi-newton"),
    ("ode", "compensation"),
    ("ode", "foraging"),
    ("ode", "shooting"),
]
PAIRS += [("discrete", "orthogonal"), ("discrete", "shooting"), ("external", "orthogonal")]
every_pair = pytest.mark.parametrize(("kind", "method"), PAIRS)


def decay(kind, params=None, size=lambda p: p["a"], rate=lambda p: p["lambda"]):
    """y = size exp(-rate t), with the time as input too."""
    params = {"a": nl.Param(1, 0, 9), "lambda": nl.Param(1, 0, 3), **(params or {})}
    if kind == "static":
        return nl.StaticModel(lambda u, p: size(p) * np.exp(-rate(p) * u[0]), params)
    if kind == "external":
        return nl.ExternalModel(lambda p, data: size(p) * np.exp(-rate(p) * data.u), params)
    output = lambda x, u, p, t: size(p) * x  # noqa: E731
    if kind == "discrete":
        return nl.DiscreteModel(lambda x, u, p, t: x * np.exp(-rate(p) / 8), params, [1], output)
    integrator = "rosenbrock" if kind == "stiff" else "rk4"
    return nl.ODEModel(lambda x, u, p, t: -rate(p) * x, params, [1], output, integrator)


def fit(model, data, method, **options):
    options |= {"shooting": True} if method == "shooting" else {"method": method}
    options |= {"starts": 3} if method in ("foraging", "multistart") else {}
    return nl.fit(
        model,
        nl.Data(data, T, dt=0.125) if isinstance(data, np.ndarray) else data,
        noise="white",
        **options,
    )


def assert_as_static(result, data, scale=1):
    expected = fit(decay("static"), data, "gauss-newton")
    assert result.success
    np.testing.assert_allclose(
        values(result.params)[:2] / scale, values(expected.params), rtol=1e-4
    )
    np.testing.assert_allclose(
        values(result.stderr)[:2] / scale, values(expected.stderr), rtol=1e-2
    )


@every_pair
def test_other_types_names_and_times(kind, method):
    frame = pd.DataFrame({"level": Y}).astype("Float32")
    times = pd.Timestamp("2020-02-29") + pd.to_timedelta(T, "s")
    data = nl.Data(frame, np.repeat(T, 2).astype(">f4")[::2], t=times)
    result = fit(decay(kind), data, method)
    assert_as_static(result, Y)
    assert result.model.simulate(data).shape == (60, 1)
    assert "level" in str(result)


@every_pair
def test_gaps_and_experiments_of_different_lengths(kind, method):
    gappy = np.where((T > 1) & (T < 3), np.nan, Y)
    data = [nl.Data(y, T[: len(y)], dt=0.125) for y in (gappy, Y[:1], Y[:23])]
    assert_as_static(fit(decay(kind), data, method), data)


@every_pair
def test_sizes_from_1e_12_to_1e8(kind, method):
    params = {"a": nl.Param(1e8, 0, 9e8), "lambda": nl.Param(1e-12, 0, 3e-12)}
    model = decay(kind, params, rate=lambda p: 1e12 * p["lambda"])
    assert_as_static(fit(model, 1e8 * Y, method), Y, [1e8, 1e-12])


@every_pair
def test_from_one_bound_to_another(kind, method):
    result = fit(decay(kind, {"a": nl.Param(0, 0, 1.9), "lambda": nl.Param(0, 0, 3)}), Y, method)
    held = fit(decay("static", {"a": nl.Param(1.9, fixed=True)}), Y, "gauss-newton")
    assert result.params == pytest.approx(held.params, rel=1e-3)
    assert "at upper bound" in str(result)


@pytest.mark.parametrize(("kind", "method"), [pair for pair in PAIRS if pair[1] != "orthogonal"])
def test_a_bound_at_which_the_model_is_undefined(kind, method):
    params = {"b": nl.Param(0.5, 0, 1), "a": nl.Param(2.1, fixed=True)}
    model = decay(kind, params, size=lambda p: p.a * (1 + p.b) + 1e-300 * np.log(p.b))
    with np.errstate(divide="ignore", invalid="ignore"):
        result = fit(model, Y, method)
    held = fit(decay("static", {"a": params["a"]}), Y, "gauss-newton")
    assert result.cost == pytest.approx(held.cost, rel=2e-3)


@every_pair
def test_a_product_and_a_parameter_without_effect(kind, method):
    model = decay(kind, {"b": nl.Param(1, 0.5, 2), "idle": nl.Param(1, 0, 2)}, lambda p: p.a * p.b)
    with pytest.warns(nl.IdentifiabilityWarning) as caught:
        result = fit(model, Y, method)
    assert result.undetermined == ["a", "b", "idle"]
    assert "does not depend on idle" in str(caught[0].message)
    assert "do not determine a, b" in str(caught[1].message)
    assert result.stderr["lambda"] == pytest.approx(
        fit(decay(kind), Y, method).stderr["lambda"], rel=0.02
    )


@every_pair
def test_a_model_that_is_nowhere_finite(kind, method):
    with (
        np.errstate(invalid="ignore"),
        pytest.raises(nl.ModelError, match="output y is NaN at sample 0"),
    ):
        fit(decay(kind, size=lambda p: np.sqrt(-1 - p.a)), Y, method)


@every_pair
def test_a_misspelt_parameter_or_a_wrong_number_of_outputs(kind, method):
    with pytest.raises(nl.ModelError, match="did you mean 'lambda'"):
        fit(decay(kind, rate=lambda p: p.lamda), Y, method)
    with pytest.raises(
        nl.ModelError, match=r"1 output, but y has 2 columns|\(60,\), but 60 samples of 2"
    ):
        fit(decay(kind), np.column_stack([Y, Y]), method)


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_what_cannot_be_traced_is_quoted(kind):
    with pytest.raises(nl.ModelError, match=r"(?s)math\.exp\(p\.a\).*use np\.exp"):
        fit(decay(kind, size=lambda p: math.exp(p.a)), Y, "auto")


@every_pair
def test_a_limit_is_no_success(kind, method):
    options = {"max_evals": 20} if method == "orthogonal" else {"max_iterations": 0}
    with pytest.warns(nl.ConvergenceWarning, match="limit|max_evals"):
        assert not fit(decay(kind), Y, method, **options).success


@every_pair
def test_an_exception_in_a_callback_leaves_the_best_point(kind, method):
    seen, mine = [], LookupError("mine")

    def callback(state):
        seen.append(state)
        if len(seen) == 2:
            raise mine

    with pytest.raises(LookupError) as caught:
        fit(decay(kind), Y, method, callback=callback)
    assert caught.value is mine
    assert mine.partial_result.params == seen[-1].params
