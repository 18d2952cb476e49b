"""The selection kernel against explicit orthogonalisation of the whole candidate matrix."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, lfilter

import nlident as nl
from nlident import _core

pytestmark = pytest.mark.kernels


def compare(variables, target, weight, degree, count, tolerance):
    factors = np.array(
        list(itertools.combinations_with_replacement(range(-1, len(variables)), degree))
    )
    matrix = (
        np.prod(np.vstack([variables, np.ones(len(target))])[factors], axis=1).T * weight[:, None]
    )
    regression = _core.Regression(list(variables), target, weight, factors)
    states = []
    for threads in (1, 3):
        selector = _core.Selector(regression, threads)
        selector.select(count, -1, 0, count + 1)
        states.append(selector.state())
    chosen, ratios = nl.reference.forward_regression(matrix, target * weight, count)
    assert states[0][0] == chosen
    np.testing.assert_allclose(
        states[0][2] ** 2 / np.sum((target * weight) ** 2), ratios, rtol=tolerance
    )
    assert all(np.array_equal(a, b) for a, b in zip(*states, strict=True))
    whole, factor = np.column_stack([matrix, target * weight]), regression.reduced(2)
    np.testing.assert_allclose(factor.T @ factor, whole.T @ whole, atol=1e-12 * np.sum(whole**2))


@given(
    seed=st.integers(0, 10**6),
    rows=st.sampled_from([40, 127, 129, 2049, 9000]),
    count=st.integers(1, 4),
    degree=st.integers(1, 4),
)
def test_random_regressions(seed, rows, count, degree):
    random = np.random.default_rng(seed)
    weight = random.uniform(0.5, 2, rows) * (random.random(rows) < 0.9)
    compare(random.normal(size=(count, rows)), random.normal(size=rows), weight, degree, 8, 1e-7)


@pytest.mark.parametrize(("bandwidth", "offset"), [(0.002, 0), (0.02, 300), (0.5, 1000)])
def test_oversampled_signals_and_offsets(bandwidth, offset):
    random = np.random.default_rng(0)
    u = lfilter(*butter(2, bandwidth), random.normal(size=9000))
    y = (
        lfilter(*butter(2, bandwidth), np.tanh(u / u.std()))
        + 1e-6 * random.normal(size=9000)
        + offset
    )
    u = u / u.std() + offset
    compare(
        np.array([y[2:-1], y[1:-2], y[:-3], u[2:-1], u[1:-2]]), y[3:], np.ones(8997), 3, 12, 1e-3
    )
