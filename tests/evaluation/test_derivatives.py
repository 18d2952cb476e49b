"""The kernels against the reference and complex-step derivatives, in every layout."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlident as nl
from nlident._faces import inner_of
from oracles import assert_close, complex_step, free_run, namespace

pytestmark = pytest.mark.kernels

UNARY = [
    np.sin,
    np.cos,
    np.tanh,
    np.arctan,
    np.arcsinh,
    lambda a: np.exp(-(a**2)),
    lambda a: np.log(1.5 + np.sin(a)),
    lambda a: np.sqrt(1 + a * a) - 1,
    lambda a: np.tan(np.tanh(a)),
    lambda a: np.sinh(np.cos(a)) - np.cosh(np.sin(a)),
    lambda a: np.arcsin(np.sin(a) / 2) + np.arctanh(np.cos(a) / 3),
    lambda a: np.arccos(np.tanh(a) / 2) - np.arccosh(2.5 + np.sin(a)),
    lambda a: np.log10(2 + np.cos(a)) + np.log2(2 + np.sin(a)),
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + np.cos(b)),
    lambda a, b: (1.5 + np.sin(a)) ** np.cos(b),
]


def random_function(random, states, count):
    def tree(depth):
        kind, index = random.integers(4), random.integers(100)
        if depth == 0:
            return [
                lambda x, u, p, t: x[index % states] if states else u[0],
                lambda x, u, p, t: p.a[index % 3] * u[index % 2],
                lambda x, u, p, t: p.b * (x[index % states] if states else u[1]),
                lambda x, u, p, t: np.sin(t + p.a[index % 3]),
            ][kind]
        left, right = tree(depth - 1), tree(depth - 1)
        if kind == 0:
            return lambda *args: UNARY[index % len(UNARY)](left(*args))
        return lambda *args: BINARY[index % len(BINARY)](left(*args), right(*args))

    trees = [tree(2) for _ in range(count)]
    return lambda *args: np.array([0.3 * np.tanh(each(*args)) for each in trees])


def random_experiments(random, lengths, outputs, irregular=False):
    experiments = []
    for n in lengths:
        y = random.normal(size=(n, outputs))
        y[1:][random.random((n - 1, outputs)) < 0.15] = np.nan
        t = np.cumsum(random.choice([0, 0.1, 0.25], n)) if irregular else 0.2 * np.arange(n)
        weights = random.uniform(0.5, 2, (n, outputs))
        experiments.append(nl.Data(y, random.normal(size=(n, 2)), t=t, weights=weights))
    return experiments


def check(model, experiments, residuals=None):
    compiled = nl.objective(model, experiments)
    reference = nl.reference.objective(model, experiments)
    theta = compiled.start + 0.01 * np.sin(np.arange(len(compiled.start)))
    r = reference.residuals(theta)
    jacobian = reference.jacobian(theta)
    if residuals:
        assert_close(r, residuals(theta), 1e-12)
        assert_close(jacobian, complex_step(residuals, theta), 1e-11)
    assert_close(reference.value_and_grad(theta)[1], jacobian.T @ r, 1e-11)

    cost, gradient = compiled.value_and_grad(theta)
    assert cost == pytest.approx(r @ r / 2, rel=1e-12)
    assert compiled.value(theta) == cost
    assert_close(gradient, jacobian.T @ r, 1e-11)
    assert_close(compiled.residuals(theta), r, 1e-12)
    assert_close(compiled.jacobian(theta), jacobian, 1e-11)
    whole = np.column_stack([jacobian, r])
    for objective in (compiled, reference):
        factor = inner_of(objective).factor(theta)
        assert_close(factor.T @ factor, whole.T @ whole, 1e-11)
    other = inner_of(compiled).factor(theta, residuals_at=compiled.start)
    expected = jacobian.T @ reference.residuals(compiled.start)
    assert_close(other[:, :-1].T @ other[:, -1], expected, 1e-11)


def stacked(experiments, outputs):
    parts = [
        (data.weights * (y - np.nan_to_num(data.y)))[~np.isnan(data.y)]
        for data, y in zip(experiments, outputs, strict=True)
    ]
    return np.concatenate(parts)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    states=st.integers(1, 3),
    outputs=st.integers(1, 2),
    lengths=st.lists(st.integers(2, 20), min_size=1, max_size=3),
    integrator=st.sampled_from([None, "euler", "rk4"]),
    substeps=st.integers(1, 3),
    linear=st.booleans(),
)
def test_random_dynamic_models(seed, states, outputs, lengths, integrator, substeps, linear):
    random = np.random.default_rng(seed)
    f, readout = random_function(random, states, states), random_function(random, states, outputs)

    def output(x, u, p, t):
        return readout(x, u, p, t) + p.b * x[0]

    params = {"a": random.normal(size=3), "b": 0.7}
    x0 = [nl.Param(0.1)] * (states - 1) + [0.3]
    if integrator:
        inputs = "linear" if linear else "hold"
        model = nl.ODEModel(f, params, x0, output, integrator, substeps, inputs=inputs)
    else:
        model = nl.DiscreteModel(f, params, x0, output)
    experiments = random_experiments(random, lengths, outputs, irregular=bool(integrator))

    def residuals(theta):
        p, rest = namespace({"a": (3,), "b": ()}, theta)
        starts = rest.reshape(len(lengths), states - 1)
        runs = [
            free_run(f, output, p, [*start, 0.3], data, integrator, substeps, linear)
            for start, data in zip(starts, experiments, strict=True)
        ]
        return stacked(experiments, runs)

    check(model, experiments, residuals)


@given(seed=st.integers(0, 10**6), outputs=st.integers(1, 3), samples=st.integers(1, 40))
def test_random_static_models(seed, outputs, samples):
    random = np.random.default_rng(seed)
    g = random_function(random, 0, outputs)

    def f(u, p):
        return g(None, u, p, u[0]) + p.b

    experiments = random_experiments(random, [samples], outputs)

    def residuals(theta):
        p = namespace({"a": (3,), "b": ()}, theta)[0]
        return stacked(experiments, [np.array([f(u, p) for u in experiments[0].u])])

    check(nl.StaticModel(f, {"a": random.normal(size=3), "b": 0.7}), experiments, residuals)


def oscillator(x, u, p, t):
    return [x[1], u[0] - p.c * x[1] - p.k * x[0] - p.cubic * x[0] ** 3 + 0.1 * u[1]]


@pytest.mark.parametrize(
    "lengths",
    [
        [1],
        [7],
        [8],
        [9],
        [511],
        [512],
        [513],
        [1100],
        [64] * 8,
        [65, 64, 63, 1, 2, 128, 129, 30, 31],
        [900, 3, 2],
        [20] * 19,
    ],
    ids=str,
)
@pytest.mark.parametrize("substeps", [1, 2])
def test_lengths_around_the_edges_of_lanes_and_tiles(lengths, substeps):
    params = {"c": 0.1, "k": nl.Param(1.0, fixed=True), "cubic": 0.2}
    model = nl.ODEModel(oscillator, params, [nl.Param(0.1), nl.Param(0.0)], substeps=substeps)
    check(model, random_experiments(np.random.default_rng(0), lengths, 2))


def test_states_that_are_free_in_some_experiments_only():
    x0 = [[nl.Param(0.1), 0.2], [0.3, nl.Param(0.4)], [0.5, 0.6]]
    model = nl.ODEModel(oscillator, {"c": 0.1, "k": 1.0, "cubic": 0.2}, x0, substeps=1)
    experiments = random_experiments(np.random.default_rng(0), [30, 31, 32], 2)
    assert nl.objective(model, experiments).names[3:] == ["x0[0, 0]", "x0[1, 1]"]
    check(model, experiments)


def network(random, sizes, kind=nl.DiscreteModel, **options):
    params = {}
    for i, (n, m) in enumerate(itertools.pairwise(sizes)):
        params |= {f"w{i}": random.normal(size=(m, n)) / n, f"b{i}": random.normal(size=m)}

    def f(x, u, p, t):
        z = np.concatenate([x, u])
        for i in range(len(sizes) - 1):
            z = np.tanh(p[f"w{i}"] @ z + p[f"b{i}"])
        return z - 0.5 * x

    return kind(f, params, [nl.Param(0.1)] * sizes[-1], lambda x, *_: x[:2], **options)


@pytest.mark.parametrize("sizes", [(6, 48, 4), (5, 21, 3), (4, 13, 10, 2), (11, 17, 9)], ids=str)
def test_networks_that_are_packed_into_vectors(sizes):
    random = np.random.default_rng(0)
    check(network(random, sizes), random_experiments(random, [40, 7], 2))


def test_neural_ode():
    random = np.random.default_rng(0)
    model = network(random, (4, 20, 2), nl.ODEModel, substeps=2)
    check(model, random_experiments(random, [30], 2))


@pytest.mark.parametrize("cells", [9, 43])
def test_many_states_and_few_parameters(cells):
    def rod(x, u, p, t):
        padded = np.concatenate([u[:1], x, u[1:]])
        return p.diffusion * np.diff(padded, 2) - p.loss * np.where(x > 0, x**2, np.exp(x) - 1)

    x0 = [nl.Param(0.1), *np.linspace(-1, 1, cells - 1)]
    model = nl.ODEModel(
        rod, {"diffusion": 0.5, "loss": 0.1}, x0, lambda x, *_: x[[1, -1]], substeps=2
    )
    check(model, random_experiments(np.random.default_rng(0), [70, 9], 2))


def test_a_large_static_model():
    random = np.random.default_rng(0)
    params = {name: random.uniform(0.2, 1, 70) for name in "abc"}
    model = nl.StaticModel(lambda u, p: np.sum(p.a * u[:70] ** p.b * u[70:] ** p.c), params)
    check(model, [nl.Data(random.normal(size=300), random.uniform(0.5, 5, (300, 140)))])


@pytest.mark.parametrize("static", [False, True])
def test_threads_change_no_bit(static):
    random = np.random.default_rng(0)
    experiments = random_experiments(random, random.integers(500, 900, 40), 2)
    params = {"c": 0.1, "k": 1.0, "cubic": 0.2}
    model = nl.ODEModel(oscillator, params, [nl.Param(0.1), 0], substeps=1)
    if static:
        model = nl.StaticModel(lambda u, p: [np.sin(p.c * u[0]), p.k * u[1] + p.cubic], params)
    one, *others = (nl.objective(model, experiments, threads=n) for n in (1, 2, 5))
    for other in others:
        assert other.value(one.start) == one.value(one.start)
        assert np.array_equal(other.value_and_grad(one.start)[1], one.value_and_grad(one.start)[1])
        assert np.array_equal(inner_of(other).factor(one.start), inner_of(one).factor(one.start))


def test_a_short_experiment_is_not_spoilt_by_what_would_follow_it():
    """Lanes keep computing after their experiment ends, and here that overflows."""
    model = nl.DiscreteModel(lambda x, u, p, t: p.a * x**2, {"a": 1.0}, [[0.5], [0.6], [3.0]])
    experiments = [nl.Data(np.zeros(n)) for n in (200, 200, 3)]
    check(model, experiments)
    check(model.replace(x0=[3.0]), [nl.Data(np.zeros(9) + 1e121)[:6]])
