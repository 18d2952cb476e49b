"""The pieces that starts are made from, against plain loops."""

import tracemalloc

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nlident.parameters import Namespace
from nlident.statespace import matrices
from nlident.statespace.linear import recurrence, stabilised
from nlident.statespace.subspace import Moesp, Signals, Windows

SEEDS = st.integers(0, 1000)


@given(SEEDS, st.integers(1, 60), st.integers(1, 4))
def test_the_blocked_recurrence_is_the_plain_one(seed, samples, size):
    random = np.random.default_rng(seed)
    a, x = random.normal(size=(size, size)) / size, random.normal(size=(2, size))
    drive = random.normal(size=(samples, 2, size))
    for found, step in zip(recurrence(a, x, drive), drive, strict=True):
        np.testing.assert_allclose(found, x, rtol=1e-8, atol=1e-9)
        x = x @ a + step


@given(SEEDS, st.integers(1, 6))
def test_only_unstable_poles_are_reflected(seed, size):
    a = np.random.default_rng(seed).normal(size=(size, size))
    before, after = (abs(np.linalg.eigvals(each)) for each in (a, stabilised(a, reflect=True)))
    np.testing.assert_allclose(np.sort(after), np.sort(np.minimum(before, 1 / before)), rtol=1e-6)


@given(SEEDS)
def test_whitening_changes_no_output(seed):
    random, sizes = np.random.default_rng(seed), {"x": 3, "u": 2, "y": 2, "h": 4}
    old = {n: random.normal(size=[sizes[a] for a in axes]) for n, axes in matrices.AXES.items()}
    x, u = random.normal(2, [1, 10, 0.1], (50, 3)), random.normal(size=(50, 2))
    new, z = matrices.whitened(old, x, x)
    np.testing.assert_allclose(z.T @ z / 50, np.eye(3), atol=1e-9)

    def next_output(values, states):
        p = Namespace(values)
        return matrices.output(matrices.next_state(states, u, p, 0), u, p, 0)

    np.testing.assert_allclose(next_output(new, z), next_output(old, x), atol=1e-8)


def test_the_windows_of_a_long_record_are_never_held_together():
    u = np.random.default_rng(0).normal(size=(100_000, 1))
    y = recurrence(np.array([[0.8]]), np.zeros((1, 1)), u[:, None])[:, 0]
    tracemalloc.start()
    windows = Windows([Signals(u, y, np.isfinite(y))], 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * u.nbytes
    np.testing.assert_allclose(Moesp(windows, 10, True).of_order(1)["A"], 0.8)
