"""SciPy's special functions and splines, and NumPy's values at the edges."""

import itertools

import numpy as np
import pytest
from scipy import interpolate, special
from scipy.integrate import solve_ivp

import nlident as nl

X = np.array([-30.5, -2.5, -0.4, 1e-9, 0.3, 0.999, 1.4616, 7.0, 26.0, 900.0])
BELL = 2 / np.sqrt(np.pi) * np.exp(-(X**2))
SLOPES = {
    special.erf: BELL,
    special.erfc: -BELL,
    special.ndtr: np.exp(-(X**2) / 2) / np.sqrt(2 * np.pi),
    special.expit: special.expit(X) * special.expit(-X),
    special.logit: 1 / (X * (1 - X)),
    special.gammaln: special.digamma(X),
}


@pytest.mark.parametrize("function", SLOPES, ids=lambda function: function.__name__)
def test_special_functions_and_their_slopes(function):
    inside = (X > 0) & (X < 1) if function is special.logit else np.isfinite(X)
    model = nl.StaticModel(lambda u, p: function([u[0] + p.a]), {"a": 0.0})
    data = nl.Data(function(X[inside]), X[inside])
    np.testing.assert_allclose(model.simulate(data), data.y, rtol=1e-12, atol=1e-15)
    slopes = nl.objective(model, data).jacobian([0.0])[:, 0]
    np.testing.assert_allclose(slopes, SLOPES[function][inside], rtol=1e-12, atol=1e-14)


def test_xlogy_has_a_finite_slope_at_zero():
    u = np.array([[0, 0], [0, 2], [3, 0.5]])
    model = nl.StaticModel(lambda u, p: special.xlogy(u[0] + p.a, u[1] + p.b), {"a": 0, "b": 0})
    slopes = nl.objective(model, nl.Data(np.zeros(3), u)).jacobian([0, 0])
    np.testing.assert_allclose(slopes, [[0, 0], [np.log(2), 0], [np.log(0.5), 6]])


@pytest.mark.filterwarnings("ignore::nlident.DivergenceWarning")
def test_values_at_the_edges():
    edges = [0.0, 1.0, -1.0, 0.1, -7.0, 1e200, -1e-200, np.inf, -np.inf, np.nan]
    functions = [np.hypot, np.floor_divide, np.remainder, np.logaddexp, special.xlogy]
    pairs = np.array(list(itertools.product(edges, edges))).T
    model = nl.StaticModel(
        lambda u, p: [f(u[0] / u[1], u[2] / u[3]) for f in functions], {}
    )  # as u must be finite
    tops, bottoms = (
        np.where(np.isfinite(pairs), pairs, np.sign(np.nan_to_num(pairs))),
        np.isfinite(pairs),
    )
    y = model.simulate(nl.Data(u=np.column_stack([tops[0], bottoms[0], tops[1], bottoms[1]])))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(y.T, [f(*pairs) for f in functions], rtol=1e-14)


KNOTS = np.array([-1.0, -0.3, 0.2, 0.4, 1.1, 2.0])
VALUES = np.array([0.5, 0.0, 1.0, 1.2, 3.0, 0.5])
SPLINES = {
    "cubic": interpolate.CubicSpline(KNOTS, VALUES),
    "periodic": interpolate.CubicSpline(KNOTS, VALUES, bc_type="periodic"),
    "monotone": interpolate.PchipInterpolator(KNOTS, VALUES),
    "two values": interpolate.PchipInterpolator(KNOTS, np.column_stack([VALUES, KNOTS**2])),
    "quintic": interpolate.make_interp_spline(KNOTS, VALUES, k=5),
    "quadratic": interpolate.make_interp_spline(KNOTS, VALUES, k=2),
}
POINTS = np.r_[KNOTS[:-1], -1.7, 0.0, 0.9, 2.5]


@pytest.mark.parametrize("spline", SPLINES.values(), ids=SPLINES)
def test_splines_and_their_slopes(spline):
    def f(u, p):
        return [spline(u + p.a), spline(u[0] + p.a, 1), spline.derivative()(u[0] + p.a)]

    def expected(order):
        return np.column_stack([spline(POINTS, order + n) for n in (0, 1, 1)])

    model, data = nl.StaticModel(f, {"a": 0.0}), nl.Data(expected(0), POINTS)
    np.testing.assert_allclose(model.simulate(data), data.y, atol=1e-11)
    slopes = nl.objective(model, data).jacobian([0.0])[:, 0]
    np.testing.assert_allclose(slopes, expected(1).ravel(), atol=1e-10)


def test_a_spline_that_does_not_extrapolate():
    def f(u, p):
        return interpolate.Akima1DInterpolator(np.array(KNOTS), VALUES)(u[0])

    with pytest.warns(nl.DivergenceWarning):
        y = nl.StaticModel(f, {}).simulate(nl.Data(u=POINTS))
    np.testing.assert_allclose(y, [f([u], None) for u in POINTS], atol=1e-14)


def test_a_splines_values_are_estimated():
    u = np.linspace(-1, 2, 30)
    model = nl.StaticModel(
        lambda u, p: interpolate.CubicSpline(KNOTS, p.values)(u[0]), {"values": np.zeros(6)}
    )
    result = nl.fit(model, nl.Data(SPLINES["cubic"](u), u))
    np.testing.assert_allclose(result.params["values"], VALUES, atol=1e-9)
    with pytest.raises(nl.ModelError, match="only CubicSpline"):
        nl.StaticModel(
            lambda u, p: interpolate.PchipInterpolator(KNOTS, p.values)(u[0]), model.params
        ).simulate(nl.Data(u=u))


def test_they_serve_in_a_stiff_ode_and_in_a_file(tmp_path):
    def f(x, u, p, t):
        return -p.k * special.gammaln(x + 2) + SPLINES["cubic"](x) * special.ndtr(x) / 9

    t = np.linspace(0, 2, 9)
    p = type("p", (), {"k": 2.0})
    y = solve_ivp(lambda t, x: f(x, None, p, t), (0, 2), [1.5], t_eval=t, rtol=1e-10, atol=1e-12).y
    nl.save(nl.ODEModel(f, {"k": 1.0}, [1.5], integrator="rosenbrock"), tmp_path / "model.json")
    result = nl.fit(nl.load(tmp_path / "model.json"), nl.Data(y[0], t=t))
    assert result.params["k"] == pytest.approx(2, rel=1e-5)
