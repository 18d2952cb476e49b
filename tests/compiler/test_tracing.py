"""What people write must give NumPy's own result."""

import contextlib
import functools
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy import array, zeros
from numpy.linalg import solve

import nlident as nl
from tracing_cases import KNOTS, MATRIX, PARAMS


def filled(u, p):
    out = np.zeros(4)
    out[0] = p.a * u[0]
    out[1:3] = p.m @ u[:2]
    out[3] = u[0] * 2
    out += 1
    out[out < 0] = 0
    out[:2] *= p.a
    return out


def mass_matrix(u, p):
    q, *_ = u
    m = np.array([[p.a + np.cos(q), 0.5 * u[1]], [0.5 * u[1], 3]])
    return np.linalg.solve(m, np.array([u[2], -p.a]))


def helper(a, b):
    return solve(array([[a, 1], [1, 0]]), [b, 1]) + zeros(2)


def edited_identity(u, p):
    m = 2 * np.eye(3)
    m[0, 1] = p.a
    np.fill_diagonal(m[1:, 1:], 5.0)
    total = 0
    for value in m @ u:
        total += value
    return total


def with_constant_scipy(u, p):
    return scipy.linalg.expm(np.array([[0.0, 1.0], [-1.0, 0.0]])) @ u[:2] * p.a


GAIN = 1.0


def amplified(value):
    return GAIN * value


def sets_a_global(u, p):
    global GAIN
    GAIN = p.a
    return amplified(u[0])


def counts_switches(u, p):
    on = np.zeros(2)
    on[:] = u[:2] > 0
    mixed, cast = np.array([u[0] > 0, 1.5]), np.array([u[0] > 0, u[1] > 0], dtype=float)
    joined = np.concatenate([u > 0, [p.a]])
    return [
        p.a * (on[0] + on[1]),
        mixed + mixed,
        cast + cast,
        joined + joined,
        np.cumsum(u > 0),
        np.dot(u > 0, u > 0),
    ]


def changes_in_place(u, p):
    values = np.zeros(3)
    np.asarray(values, dtype=float)[0] = 5
    np.putmask(values, np.arange(3) == 2, 7.0)
    np.clip(values * u, -1, p.a, out=values)
    return values


class Reactor:
    def rates(self, u, p):
        rates = np.zeros(2)
        rates[0] = p.a * u[0]
        return np.exp(np.array([p.a, 1.0])) + rates


REACTOR = Reactor()


class Plant:
    def matrix(self, u):
        return np.array([[2 + u[0] ** 2, 1], [0, 1]])

    def __call__(self, u, p):
        return np.linalg.solve(self.matrix(u), np.exp(np.array([p.a, 1.0])))


WRITTEN = {
    "arithmetic": lambda u, p: [
        1 - u[0] / p.a + 2 / (3 + u[1]) * -u[2],
        +u[0],
        2 ** u[0],
        p.a ** u[1],
    ],
    "powers": lambda u, p: [
        abs(u * p.a) ** n for n in (0, 1, 2, 5, -1, -2, 0.5, 1.5, -0.5, 0.3, 40)
    ],
    "negative base": lambda u, p: [(u * p.a) ** 3, (u * p.a) ** -2, np.square(u), np.cbrt(p.a * u)],
    "two arguments": lambda u, p: [
        f(u, p.v) for f in (np.arctan2, np.hypot, np.logaddexp, np.copysign)
    ],
    "near one": lambda u, p: [np.expm1(p.a * u), np.log1p(p.a * u**2), np.exp2(u), np.deg2rad(u)],
    "staircases": lambda u, p: [
        p.a * f(u) for f in (np.floor, np.ceil, np.trunc, np.rint, np.sign)
    ],
    "remainders": lambda u, p: [u % p.a, u // 0.3, np.fmod(u, p.a), u % -0.4, np.round(u, 1)],
    "where": lambda u, p: np.where((u > 0) & ~(u >= 1) | (u < -1), p.v * u, -p.a),
    "select": lambda u, p: np.select([u[0] < -1, u[0] < 0], [p.a, u[1]], default=p.a * u[2]),
    "truth as number": lambda u, p: [
        p.a * (u[0] > 0),
        (u[0] > 0) + (u[1] > 0),
        np.sum(u > 0),
        (u > 0).astype(float),
    ],
    "any and all": lambda u, p: [np.where(np.any(u > 1), p.a, 0), np.where((u > -1).all(), p.a, 0)],
    "limits": lambda u, p: [
        np.minimum(u, p.a),
        np.maximum(0, p.v * u),
        np.clip(u, -p.a, 1),
        np.clip(u[0], None, p.a),
        u.clip(0, 1),
    ],
    "heaviside": lambda u, p: p.a * np.heaviside(u, 0.5) + np.fmax(u, p.v),
    "reductions": lambda u, p: [
        np.max(u * p.v),
        (u * p.v).min(),
        np.prod(u * p.a),
        u.mean(),
        np.mean(p.m),
        np.cumsum(u * p.v),
        sum(u),
    ],
    "axes": lambda u, p: [
        p.m.sum(axis=0),
        np.sum(p.m * u[0], axis=-1, keepdims=True),
        p.m.max(axis=1),
        p.m.sum(),
    ],
    "short table": lambda u, p: np.interp(p.a * u, [-1, 0, 0.5], [2, -1, 4]),
    "long table": lambda u, p: [
        np.interp(p.a * u, KNOTS, np.sin(KNOTS)),
        np.interp(u[0], KNOTS, KNOTS**2, left=-1, right=7),
    ],
    "estimated table": lambda u, p: np.interp(u[0], [-1, 0, 1], p.v),
    "joining": lambda u, p: [
        np.concatenate([u, [p.a, 1]]),
        np.stack([u, p.v]).T,
        np.hstack([p.a, u]),
        np.append(u, p.a),
        np.r_[u, p.a],
    ],
    "lists": lambda u, p: [
        np.exp([u[0], 1.0]),
        np.sum([u[0], p.a]),
        np.linalg.norm([u[0], p.a]),
        np.stack([u[0], p.a]),
        np.maximum(np.array([u[0], p.a]), 0),
    ],
    "indexing": lambda u, p: [
        u[::-1] * p.v,
        u[[0, 2]],
        p.m[:, 0],
        p.m.reshape(-1),
        np.roll(u, 1),
        np.diff(u),
        u[MATRIX[0] > 0],
    ],
    "products": lambda u, p: [
        MATRIX @ u,
        u @ MATRIX,
        u @ p.v,
        p.m @ p.m.T,
        np.dot(p.m, u[:2]),
        u.dot(p.v),
        MATRIX.dot(u),
        np.outer(u, p.v),
        np.cross(u, p.v),
    ],
    "more products": lambda u, p: [
        np.einsum("ij,j", p.m, u[:2]),
        np.trace(p.m),
        np.polyval(p.v, u[0]),
        np.diag(p.v) @ u,
    ],
    "norms": lambda u, p: (
        [np.linalg.norm(u * p.v, n) for n in (None, 1, 2, 3, np.inf)]
        + [np.linalg.norm(p.m), np.linalg.norm(p.m, axis=0)]
    ),
    "inverse": lambda u, p: [
        np.linalg.inv(p.m + u[0] ** 2),
        np.linalg.det(MATRIX * u + p.a),
        np.linalg.solve(MATRIX, u * p.v),
    ],
    "pivoting": lambda u, p: np.linalg.solve(
        np.array([[0, u[0], 1], [p.a, 0, u[1]], [1, 4, 0]]), np.eye(3)
    ),
    "like": lambda u, p: (
        np.zeros_like(u) + np.ones_like(u) * p.a + np.full(3, p.a) + np.asarray(u, dtype=float)
    ),
    "mass matrix": mass_matrix,
    "filling an array": filled,
    "helpers and imported names": lambda u, p: helper(u[0] * p.a, u[1]),
    "editing a matrix": edited_identity,
    "SciPy on constants": with_constant_scipy,
    "an object": Plant(),
    "a method": lambda u, p: REACTOR.rates(u, p),
    "a global": sets_a_global,
    "truth among numbers": counts_switches,
    "in place": changes_in_place,
    "type tests": lambda u, p: [np.isscalar(u[0]) * p.a, isinstance(p.a, float) * p.a],
    "statistics": lambda u, p: [
        np.std(u * p.v),
        np.var(p.m, axis=0),
        np.average(u, weights=p.v),
        np.sinc(p.a * u),
    ],
    "piecewise": lambda u, p: np.piecewise(
        u, [u < 0, u < -1], [lambda z: p.a * z, 2, lambda z: z**2]
    ),
    "a ufunc's method": lambda u, p: [np.maximum.reduce([u, p.v, 0 * u]), (p.a * u[0]).clip(0, 1)],
    "chosen truths": lambda u, p: p.a * (np.where(u > 1, u > 1.5, u > 0) & (u < 1.8)),
    "a partial": functools.partial(lambda k, u, p: np.linalg.norm([k, p.a * u[0]]), 2.0),
}


def flattened(result):
    if isinstance(result, list):
        return np.concatenate([np.ravel(item) for item in result]).astype(float)
    return np.ravel(result)


@pytest.mark.parametrize("f", WRITTEN.values(), ids=WRITTEN)
def test_values_and_derivatives_are_numpys(f):
    u = np.random.default_rng(0).uniform(-2, 2, (21, 3))

    def plain(theta):
        p = SimpleNamespace(a=theta[0], v=theta[1:4], m=theta[4:].reshape(2, 2))
        return np.array([flattened(f(row.copy(), p)) for row in u])

    theta = np.r_[PARAMS["a"], PARAMS["v"], PARAMS["m"].ravel()]
    model, data = nl.StaticModel(f, PARAMS), nl.Data(plain(theta), u)
    np.testing.assert_allclose(model.simulate(data), data.y, rtol=1e-12, atol=1e-14)

    differences = np.array(
        [(plain(theta + d) - plain(theta - d)).ravel() / 2e-7 for d in 1e-7 * np.eye(8)]
    )
    for objective in (nl.objective(model, data), nl.reference.objective(model, data)):
        np.testing.assert_allclose(objective.jacobian(theta), differences.T, rtol=1e-5, atol=1e-6)


def test_last_bits_that_decide_something_are_kept():
    def f(u, p):
        return [
            np.floor(u[0] / p.n),
            u[0] / p.n >= 1,
            np.sqrt(u[1] * p.g - u[2] * p.g),
            (u[3] - p.t0) + p.lag,
        ]

    model = nl.StaticModel(f, {"n": 49.0, "g": 9.81, "t0": 1.7e9, "lag": 1e-9})
    assert model.simulate(nl.Data(u=[[49, 0.1, 0.1, 1.7e9]])).tolist() == [[1, 1, 0, 1e-9]]


@pytest.mark.filterwarnings("ignore:.*If the plant is disturbed")
def test_a_model_is_traced_and_compiled_once(monkeypatch):
    from nlident.compiler import assembly

    calls, compiled = [], []
    monkeypatch.setattr(
        assembly,
        "MachineCode",
        lambda text, real=assembly.MachineCode: compiled.append(text) or real(text),
    )

    def f(x, u, p, t):
        calls.append(t)
        return -p.k * x + 0.123456 * u

    model = nl.ODEModel(f, {"k": 1.0}, [1.0])
    u = np.sin(np.arange(50))
    data = nl.Data(np.exp(-0.05 * np.arange(50)), u, dt=0.1)
    fitted = nl.fit(model, data).model
    nl.fit(model.replace(params={"k": nl.Param(2, lower=0)}, x0=[nl.Param(1)]), [data[:20], data])
    fitted.simulate(nl.Data(u=u, t=np.sqrt(np.arange(50))))
    assert (len(calls), len(compiled)) == (1, 2)  # for equal steps, and for the integrator
    nl.fit(nl.ODEModel(f, {"k": nl.Param(3, upper=5)}, [2.0]), data)
    assert len(compiled) == 2


def test_a_changed_constant_is_seen_by_a_new_model():
    gain = [2.0]

    def f(u, p):
        return gain[0] * u

    assert nl.StaticModel(f, {}).simulate(nl.Data(u=[1.0])) == 2
    gain[0] = 3.0
    assert nl.StaticModel(f, {}).simulate(nl.Data(u=[1.0])) == 3


def test_numpy_is_itself_again_after_a_trace():
    for f in (filled, lambda u, p: np.zeros(1) + float(u[0]), lambda u, p: helper(u[0], u[1])):
        with contextlib.suppress(nl.ModelError):
            nl.StaticModel(f, PARAMS).simulate(nl.Data(u=np.ones((2, 3))))
    assert np is sys.modules["numpy"]
    assert (array, zeros, solve) == (np.array, np.zeros, np.linalg.solve)
