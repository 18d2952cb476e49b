"""Random NumPy programs give NumPy's values, and the complex step's derivatives."""

from types import SimpleNamespace

import numpy as np
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import nlident as nl

MATRIX = np.array([[0.5, 0.0, 1.0], [-1.0, 0.3, 0.0], [0.2, 1.0, -0.7]])
KNOTS = np.linspace(-2, 2, 12)


def assigned(a, b):
    values = np.zeros_like(a + b)
    values[::2], values[1] = a[:2], b[2]
    values += a
    return values


# Each makes a vector of three from two such.
ANALYTIC = [
    np.add,
    np.subtract,
    np.multiply,
    assigned,
    np.cross,
    lambda a, b: a / (2 + np.sin(b)),
    lambda a, b: np.tanh(a) ** 3 - 0.3 * np.cos(b),
    lambda a, b: (1.5 + np.cos(a)) ** np.sin(b),
    lambda a, b: np.sqrt(1 + a * a) + np.log(2 + np.tanh(b)),
    lambda a, b: np.exp(-a * a) + scipy.special.erf(np.sin(b)),
    lambda a, b: MATRIX @ a + b @ MATRIX,
    lambda a, b: np.cumsum(a) - np.mean(b),
    lambda a, b: np.concatenate([a[1:], [a @ b]])[::-1],
    lambda a, b: np.outer(a, b).sum(axis=0) / 3,
    lambda a, b: np.linalg.solve(MATRIX + np.diag(4 + np.sin(a)), b),
    lambda a, b: np.polyval([0.1, -1, 2], np.roll(a, 1)) + b.prod() / 9,
]
PIECEWISE = [
    np.maximum,
    np.hypot,
    np.logaddexp,
    lambda a, b: np.where(a > b + 0.1234, abs(a), -b),
    lambda a, b: np.clip(a, -0.5, 1) * np.sign(b + 0.1234),
    lambda a, b: (a + 0.1234) // 0.7 + (b + 0.1234) % 0.9,
    lambda a, b: np.interp(a, KNOTS, np.sin(KNOTS)) + np.max(b),
    lambda a, b: np.sum(a > 0.1234) + np.round(b + 0.01234, 1),
    lambda a, b: np.linalg.norm(a) * scipy.special.expit(b),
]
U = np.random.default_rng(0).uniform(-1.5, 1.5, (9, 3))
START = np.array([0.4, -0.9, 1.3])


def programs(operations):
    step = st.tuples(st.sampled_from(operations), st.integers(1, 6), st.integers(1, 6))
    return st.lists(step, min_size=2, max_size=6).map(as_function)


def as_function(steps):
    def f(u, p):
        values = [np.array([0.0, 1.0, -0.6]), u, p.v]
        for operation, *back in steps:
            values.append(operation(*(values[-min(each, len(values))] for each in back)))
        return values[-1] + values[-2]

    return f


def plain(f, v):
    return np.array([f(u.copy(), SimpleNamespace(v=v.copy())) for u in U])


@settings(max_examples=40)
@given(programs(ANALYTIC + PIECEWISE))
def test_values(f):
    y = nl.StaticModel(f, {"v": START}).simulate(nl.Data(u=U))
    np.testing.assert_allclose(y, plain(f, START), rtol=1e-9, atol=1e-11)


@settings(max_examples=15)
@given(programs(ANALYTIC))
def test_derivatives(f):
    objective = nl.objective(nl.StaticModel(f, {"v": START}), nl.Data(np.zeros_like(U), U))
    slopes = [plain(f, START + 1e-30j * step).imag.ravel() * 1e30 for step in np.eye(3)]
    np.testing.assert_allclose(objective.jacobian(START), np.transpose(slopes), 1e-8, 1e-10)
