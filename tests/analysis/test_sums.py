"""The kernels' sums over residuals, against NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

import nlident as nl
from nlident import _core
from nlident._faces import inner_of
from nlident.analysis.residuals import MOST_LAGS, residuals_at

SEEDS = st.integers(0, 2**32 - 1)
LINES = nl.StaticModel(lambda u, p: p.slopes * u[0], {"slopes": [1.0, -2.0]})


def lagged_products(series, lags):
    padded = np.append(series, np.zeros(lags))
    return np.array([series @ padded[lag : lag + len(series)] for lag in range(lags + 1)])


@given(SEEDS, st.lists(st.integers(2, 70), min_size=1, max_size=3))
def test_the_sums_skip_gaps_and_stay_within_experiments(seed, lengths):
    random, data, errors = np.random.default_rng(seed), [], []
    for length in lengths:
        u, y = random.normal(size=length), random.normal(size=(length, 2))
        y[1:][random.random((length - 1, 2)) < 0.2] = np.nan
        weights = random.uniform(0.5, 2, (length, 2))
        data.append(nl.Data(y, u, weights=weights))
        errors.append(weights * (np.outer(u, [1, -2]) - y))
    objective = nl.objective(LINES, data)
    found = residuals_at(inner_of(objective), objective.start)
    for j in range(2):
        series = [each[~np.isnan(each[:, j]), j] for each in errors]
        lagged = sum(lagged_products(each, MOST_LAGS) for each in series)
        steps = np.concatenate([np.diff(each)[::2] for each in series])
        measured = np.concatenate([each.y[:, j] for each in data])
        assert found.sums.counts[j] == found.sums.bins[j, 0].sum() == sum(map(len, series))
        assert found.sums.lagged[j] == pytest.approx(lagged)
        assert found.sums.squares[j] == pytest.approx(lagged[0])
        assert found.sums.details[j, 0] == pytest.approx(steps @ steps / 2)
        assert found.sums.detail_counts[j, 0] == len(steps)
        assert found.measured.squares[j] == pytest.approx(
            np.nansum((measured - np.nanmean(measured)) ** 2)
        )


@given(SEEDS, st.integers(1, MOST_LAGS))
def test_an_autoregression_solves_the_yule_walker_equations(seed, order):
    series = lfilter([1], [1, -1.2, 0.5], np.random.default_rng(seed).normal(size=200))
    lagged = lagged_products(series, order)
    coefficients, shares = _core.levinson(lagged)
    expected = solve_toeplitz(lagged[:-1], lagged[1:])
    assert coefficients == pytest.approx(expected, abs=1e-10)
    assert shares[-1] == pytest.approx(1 - expected @ lagged[1:] / lagged[0])
