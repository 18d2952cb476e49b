"""Forward regression among polynomial terms, and the free run of the chosen model.

Every selection starts from the signals, always includes the constant, estimates the coefficients,
and returns half the sum of the squared one-step errors.
"""

import itertools
import re

import numba
import numpy as np
from fastcan import FastCan
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dsyrk

TILE = 256  # rows


def _lagged(data, lags):
    return np.array([s[lags - lag : -lag] for s in (data.y, data.u) for lag in range(1, lags + 1)])


def _recipe(variables, degree):
    """After the constant, each term is an earlier term times a variable."""
    degrees = range(degree + 1)
    terms = [
        t for d in degrees for t in itertools.combinations_with_replacement(range(variables), d)
    ]
    place = {term: index for index, term in enumerate(terms)}
    return np.array([(place[term[:-1]], term[-1]) for term in terms[1:]])


@numba.njit(fastmath=True)
def _build(lagged, first, recipe, out):
    out[0] = 1
    for term in range(len(recipe)):
        row, earlier = out[term + 1], out[recipe[term, 0]]
        variable = lagged[recipe[term, 1], first:]
        for i in range(len(row)):
            row[i] = earlier[i] * variable[i]


def by_fastcan(data, lags, degree, size):
    """Only fastcan's selection is used. Its own ways to build the candidates and to estimate the
    coefficients check and copy more than the job needs."""
    lagged, y = _lagged(data, lags), data.y[lags:]
    recipe = _recipe(len(lagged), degree)
    terms = np.empty((len(recipe) + 1, len(y)))
    _build(lagged, 0, recipe, terms)
    chosen = FastCan(size - 1, verbose=0).fit(terms[1:].T, y).indices_
    return np.linalg.lstsq(terms[np.append(0, chosen + 1)].T, y, rcond=None)[1][0] / 2


def by_gram_matrix(data, lags, degree, size):
    """A pivoted Cholesky factorisation of the Gram matrix, which BLAS forms a tile at a time.

    This squares the condition number, and its time grows with the square of the candidates.
    """
    lagged, y = _lagged(data, lags), data.y[lags:]
    recipe = _recipe(len(lagged), degree)
    gram = np.zeros((len(recipe) + 2,) * 2, order="F")
    for first in range(0, len(y), TILE):
        tile = np.empty((len(gram), min(TILE, len(y) - first)))
        _build(lagged, first, recipe, tile)
        tile[-1] = y[first : first + TILE]
        dsyrk(1.0, tile.T, 1.0, gram, trans=1, overwrite_c=True)
    gram += np.triu(gram, 1).T
    floor, chosen, factor = 1e-12 * np.diag(gram)[:-1], [], []
    for _ in range(size):
        outside = np.diag(gram)[:-1]
        gains = gram[-1, :-1] ** 2 / np.where(outside > floor, outside, np.inf)
        chosen.append(best := gains.argmax() if chosen else 0)
        factor.append(gram[best] / np.sqrt(gram[best, best]))
        gram -= np.outer(factor[-1], factor[-1])
    solve_triangular(np.array(factor)[:, chosen], np.array(factor)[:, -1])
    return gram[-1, -1] / 2


def by_sysidentpy(data, lags, degree, size):
    """It cannot be made to include the constant, so its terms may differ a little."""
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    model = FROLS(
        order_selection=False,
        n_terms=size,
        ylag=lags,
        xlag=lags,
        estimator=LeastSquares(),
        basis_function=Polynomial(degree),
    )
    model.fit(X=data.u[:, None].copy(), y=data.y[:, None].copy())
    return (1 - model.err[:size].sum()) * np.sum(data.y[lags:] ** 2) / 2


_LOOP = """
def run(u, measured):
    y = np.empty(len(u))
    y[:{lags}] = measured[:{lags}]
    {past} = y[:{lags}][::-1]
    for t in range({lags}, len(u)):
        new = {equation}
        y[t] = new
        {past} = new, {shifted}
    return y
"""


def numba_free_run(coefficients, lags):
    """The model's equation written out in a loop, with the past outputs in local variables."""
    past = [f"y{lag}" for lag in range(1, lags + 1)]
    equation = " + ".join(f"{float(value)!r} * {term}" for term, value in coefficients.items())
    equation = re.sub(r"y\(t-(\d+)\)", r"y\1", equation).replace("^", "**")
    equation = re.sub(r"u\(t-(\d+)\)", r"u[np.uint64(t - \1)]", equation)
    names = {"np": np}
    parts = {"past": ", ".join(past), "shifted": ", ".join(past[:-1])}
    exec(_LOOP.format(lags=lags, equation=equation, **parts), names)
    return numba.njit(names["run"], fastmath=True)
