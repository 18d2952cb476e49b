"""What cannot be traced gets an error that says what to write instead."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.special

import nlident as nl
from tracing_cases import KNOTS, MATRIX, PARAMS


def branches(u, p):
    if u[0] > 0:
        return p.a
    return 0.0


def swallows(u, p):
    try:
        return math.exp(u[0])
    except Exception:
        return 0.0


def assigns_outside(u, p):
    out = MATRIX.copy()
    out[0, 0] = p.a
    return out


def adds_outside(u, p):
    out = KNOTS[:3] * 2
    out += u
    return out


REFUSED = [
    (branches, r"(?s)line \d+ of .*test_tracing_errors.py.*if u\[0\] > 0:.*np\.where"),
    (lambda u, p: math.exp(u[0]), r"use np\.exp"),
    (lambda u, p: math.atan(u[0]), r"use np\.arctan"),
    (lambda u, p: max(u[0], 0), r"np\.maximum"),
    (lambda u, p: min(u), r"np\.minimum"),
    (lambda u, p: 1 if 0 < u[0] < 1 else 0, r"np\.where"),
    (lambda u, p: scipy.special.gamma(u[0]), "(?s)scipy.special.gamma.*SciPy"),
    (lambda u, p: scipy.linalg.expm(p.m), "SciPy cannot take traced values"),
    (lambda u, p: float(u[0]), r"float\(\)"),
    (lambda u, p: KNOTS[int(u[0])], "index"),
    (lambda u, p: u[u > 0], "index"),
    (lambda u, p: np.sort(u), "np.sort cannot be traced"),
    (lambda u, p: u[0] * 1j, "real numbers"),
    (lambda u, p: p.aa, "no parameter 'aa'; did you mean 'a'"),
    (lambda u, p: p["k"], "no parameter 'k'"),
    (lambda u, p: u[3], "columns of u"),
    (lambda u, p: None, "return"),
    (lambda u, p: "text", "real numbers"),
    (lambda u, p: [], "no output"),
    (lambda u, p: p.m @ u, r"\(2, 2\) and \(3,\)"),
    (lambda u, p: np.interp(u[0], [1, 0], [0, 1]), "increasing"),
    (lambda u, p: np.linalg.inv(np.eye(13) * p.a), "12 x 12"),
    (lambda u, p: p.a * np.asarray(MATRIX).view(np.matrix), "np.matrix"),
    (lambda u, p: np.vectorize(abs)(u), "np.vectorize"),
    (lambda u, p: math.erf(u[0]), r"(?s)use scipy\.special\.erf.*ExternalModel"),
    (lambda u, p: u[:, 0], "one sample at a time"),
    (swallows, r"np\.exp"),
    (assigns_outside, r"np\.zeros or np\.array"),
    (adds_outside, r"a = a \+ b"),
]


@pytest.mark.parametrize(("f", "message"), REFUSED)
def test_what_cannot_be_traced_is_explained(f, message):
    with pytest.raises(nl.ModelError, match=message):
        nl.StaticModel(f, PARAMS).simulate(nl.Data(u=np.ones((2, 3))))


def test_an_endless_function_is_refused():
    def endless(u, p):
        value = u[0]
        while True:
            value = np.sin(value)

    with pytest.raises(nl.ModelError, match="at most 100,000 operations"):
        nl.StaticModel(endless, {}).simulate(nl.Data(u=[1.0]))


LINKS = np.random.default_rng(0).integers(0, 2, (1500, 1500)) * 1.0


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: LINKS @ x, "at once"),
        (lambda x: np.sum(LINKS * x, axis=1), "at once"),
        (lambda x: np.einsum("ij,j", LINKS, x), "at once"),
        (lambda x: np.outer(x, x), "at once"),
        (lambda x: [np.sum(x[i:]) for i in range(len(x))], "300,000 terms"),
        (lambda x: np.zeros(10**6), "the limit is 100,000"),
    ],
)
def test_too_much_work_is_refused_before_it_is_done(f, message):
    model = nl.DiscreteModel(lambda x, u, p, t: f(x), {}, np.ones(len(LINKS)))
    with pytest.raises(nl.ModelError, match=message):
        model.simulate(nl.Data(t=[0, 1]))


def test_so_is_a_large_dense_jacobian_but_not_a_sparse_one():
    dense = nl.ODEModel(lambda x, u, p, t: -x * np.sum(x * x), {}, np.ones(1100))
    with pytest.raises(nl.ModelError, match="Jacobian"):
        dense.linearize()
    band = np.eye(400, k=1) - 2 * np.eye(400)
    sparse = nl.ODEModel(lambda x, u, p, t: band @ x + np.sum(band * x, axis=1), {}, np.ones(400))
    assert np.array_equal(sparse.linearize().A, 2 * band)


def test_a_symbol_kept_between_calls_is_refused():
    kept = []

    def f(x, u, p, t):
        kept.append(x[0])
        return x

    model = nl.DiscreteModel(f, {}, [1.0], lambda x, u, p, t: x[0] + kept[0])
    with pytest.raises(nl.ModelError, match="earlier call"):
        model.simulate(nl.Data(u=[1.0]))
