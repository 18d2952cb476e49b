import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import hilbert
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import nlident as nl
from oracles import assert_close

pytestmark = pytest.mark.kernels
every_method = pytest.mark.parametrize("method", ["mbls", "cgs", "mgs", "householder", "givens"])


def conditioned(random, rows, columns, condition, rank=None):
    rank = rank or min(rows, columns)
    left, right = (np.linalg.qr(random.normal(size=(n, rank)))[0] for n in (rows, columns))
    return left * np.geomspace(1, 1 / condition, rank) @ right.T


@every_method
@pytest.mark.parametrize(
    ("b", "x"), [((11 / 6, 13 / 12, 47 / 60), (1, 1, 1)), ((1, 0, 0), (9, -36, 30))]
)
def test_the_papers_hilbert_example(method, b, x):
    np.testing.assert_allclose(nl.lstsq(hilbert(3), b, method).x, x, rtol=1e-12)
    np.testing.assert_allclose(nl.reference.mbls(hilbert(3), b), x, rtol=1e-11)


@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6, 1e9])
@pytest.mark.parametrize("shape", [(200, 20), (40, 40), (20, 60)])
def test_mbls_is_as_accurate_as_lsqr(condition, shape):
    random, errors = np.random.default_rng(0), []
    for _ in range(9):
        a = conditioned(random, *shape, condition)
        directions = np.linalg.svd(a, full_matrices=False)[2]
        x = random.normal(size=len(directions)) @ directions
        ours, theirs = nl.lstsq(a, a @ x), lsqr(a, a @ x, atol=0, btol=0, conlim=0, iter_lim=1000)
        assert ours.success
        assert condition / 10 < ours.condition < condition * 1.01
        errors.append(
            [np.linalg.norm(each - x) / np.linalg.norm(x) for each in (ours.x, theirs[0])]
        )
    ours, theirs = np.median(errors, axis=0)
    assert ours <= max(theirs, 20 * np.finfo(float).eps * condition)


@every_method
@given(
    seed=st.integers(0, 10**6),
    rows=st.integers(1, 70),
    columns=st.integers(1, 70),
    rank=st.integers(1, 70),
    condition=st.sampled_from([1, 1e2, 1e4]),
    consistent=st.booleans(),
)
def test_the_pseudo_inverse_at_any_rank(method, seed, rows, columns, rank, condition, consistent):
    random = np.random.default_rng(seed)
    a = conditioned(random, rows, columns, condition, min(rank, rows, columns))
    b = a @ random.normal(size=columns) if consistent else random.normal(size=rows)
    solution = nl.lstsq(a, b, method)
    assert solution.success
    assert_close(solution.x, np.linalg.pinv(a, 1e-12) @ b, 1e-8)
    assert solution.residual_norm == pytest.approx(np.linalg.norm(a @ solution.x - b), abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_mbls_does_not_run_into_the_null_space(seed):
    random = np.random.default_rng(seed)
    a = conditioned(random, 600, 200, 1e5, rank=150)
    b = a @ random.normal(size=200)
    assert_close(nl.lstsq(a, b).x, np.linalg.pinv(a, 1e-12) @ b, 1e-8)


def wide_indices(a):
    matrix = scipy.sparse.csr_array(a)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


FORMS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "part of rows": lambda a: np.hstack([a, a])[:, : a.shape[1]],
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "integers": lambda a: a.astype(np.int16),
    "csr": scipy.sparse.csr_matrix,
    "csc": lambda a: scipy.sparse.csc_array(a.astype(np.float32)),
    "coo": scipy.sparse.coo_array,
    "64-bit indices": wide_indices,
    "operator": aslinearoperator,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("shape", [(1, 1), (9, 1), (1, 9), (37, 8), (20_011, 43)])
def test_every_form_of_matrix(form, shape):
    random = np.random.default_rng(1)
    a, b = random.integers(-3, 9, shape).astype(float), random.normal(size=shape[0])
    one, two = (nl.lstsq(form(a), b, threads=n).x for n in (1, 3))
    assert_close(one, np.linalg.pinv(a) @ b, 1e-12)
    assert np.array_equal(one, two)


@pytest.mark.parametrize("order", "CF")
def test_a_dense_matrix_is_not_copied(order):
    import tracemalloc

    a = np.asarray(np.random.default_rng(0).normal(size=(2000, 100)), order=order)
    tracemalloc.start()
    nl.lstsq(a, a[:, 0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < a.nbytes / 10


@every_method
@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
def test_damping_and_warm_starts(method, shape):
    random = np.random.default_rng(0)
    a, b, start = (
        random.normal(size=shape),
        random.normal(size=shape[0]),
        random.normal(size=shape[1]),
    )
    damped = nl.lstsq(a, b, method, damp=0.7, x0=start)
    assert_close(damped.x, np.linalg.solve(a.T @ a + 0.49 * np.eye(shape[1]), a.T @ b), 1e-12)
    assert damped.residual_norm == pytest.approx(np.linalg.norm(a @ damped.x - b))
    assert_close(
        nl.lstsq(a, b, method, x0=start).x, start + np.linalg.pinv(a) @ (b - a @ start), 1e-12
    )


def test_a_good_start_saves_iterations():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(500, 200)), random.normal(size=500)
    cold = nl.lstsq(a, b, tolerance=1e-10)
    assert nl.lstsq(a, b, tolerance=1e-10, x0=cold.x + 1e-8).iterations < cold.iterations / 2


@every_method
@pytest.mark.parametrize(("a_unit", "b_unit"), [(1e-200, 1e-200), (1e200, 1e200), (1e-120, 1e120)])
def test_units_change_nothing(method, a_unit, b_unit):
    found = nl.lstsq(hilbert(3) * a_unit, [b_unit, 0, 0], method)
    np.testing.assert_allclose(found.x * a_unit / b_unit, [9, -36, 30], rtol=1e-11)


@every_method
def test_zeros(method):
    for a, b in [
        (np.zeros((3, 2)), [1, 2, 3]),
        (np.eye(3, 2), [0, 0, 0]),
        (np.eye(3, 2), [0, 0, 1]),
    ]:
        solution = nl.lstsq(a, b, method)
        assert (solution.success, solution.x.tolist()) == (True, [0, 0])


def test_the_iteration_limit_is_no_success():
    with pytest.warns(nl.ConvergenceWarning, match="limit of 2 iterations"):
        assert not nl.lstsq(hilbert(6), np.ones(6), max_iterations=2).success


def test_columns_of_very_different_sizes_are_a_warning():
    t = 1.7e9 + np.arange(1000.0)
    with pytest.warns(nl.IdentifiabilityWarning, match="differ in size"):
        nl.lstsq(np.column_stack([t**0, t]), t - t[0])


def corrupt():
    matrix = scipy.sparse.csr_array(np.eye(2))
    matrix.indices[1] = 7
    return matrix


@pytest.mark.parametrize(
    ("a", "b", "method", "message"),
    [
        ([[1, np.nan], [0, 1]], [0, 1], "mbls", r"A\[0, 1\] is not finite"),
        ([[1, 0], [np.inf, 1]], [0, 0], "givens", r"A\[1, 0\] is not finite"),
        (scipy.sparse.csr_array([[1, 0], [0, np.nan]]), [1, 1], "mbls", r"A\[1, 1\]"),
        (np.eye(2), [1, np.inf], "mbls", r"b\[1\] is not finite"),
        (np.eye(2), [1, 2, 3], "mbls", "one value for each row"),
        (np.eye(2) * 1j, [1, 2], "mbls", "complex"),
        (scipy.sparse.eye(2) * 1j, [1, 2], "mbls", "complex"),
        ([1, 2], [1, 2], "mbls", "rows and columns"),
        (np.empty((0, 2)), [], "mbls", "rows and columns"),
        (scipy.sparse.eye(2), [1, 2], "cgs", "needs a dense A"),
        (np.ones((1, 4001)), [1], "mgs", "4,000 columns"),
        (np.eye(2), [1, 2], "svd", "method must be one of"),
        (corrupt(), [1, 2], "mbls", "out of range"),
    ],
)
def test_bad_input_is_refused(a, b, method, message):
    with pytest.raises(ValueError, match=message):
        nl.lstsq(a, b, method)


def test_an_operators_exception_arrives_intact():
    operator = LinearOperator((2, 2), matvec=lambda x: x, rmatvec=lambda y: 1 / 0, dtype=float)
    with pytest.raises(ZeroDivisionError):
        nl.lstsq(operator, [1, 2])
