"""NARMAX fits on awkward records."""

import numpy as np
import pytest
from scipy.signal import lfilter

import nlident as nl
from narmax_cases import TRUTH, assert_found, measure, ratio


def test_noisy_first_samples_do_not_bias_a_simulation_focus():
    def ringing(seed):
        u, e = np.random.default_rng(seed).normal(size=(2, 100))
        return nl.Data(lfilter([0, 0.05], [1, -1.9, 0.92], u) + 0.2 * e, u)

    truth = {"y(t-1)": 1.9, "y(t-2)": -0.92, "u(t-1)": 0.05}
    assert_found(
        nl.fit(nl.Narmax(terms=list(truth)), [ringing(s) for s in range(40)], focus="simulation"),
        truth,
    )


def two_lags(samples=1000):
    u, *noise = np.random.default_rng(0).normal(size=(3, samples))
    return np.column_stack([lfilter([0, 1], [1, -a], u) for a in (0.5, 0.8)]) + 0.01 * np.transpose(
        noise
    ), u


SEPARATE = nl.Narmax(terms=[["y1(t-1)", "u(t-1)"], ["y2(t-1)", "u(t-1)"]])


def test_the_units_of_one_output_do_not_affect_another():
    y, u = two_lags()
    plain, scaled = (
        nl.fit(SEPARATE, nl.Data(y * [1, unit], u), focus="simulation") for unit in (1, 1e6)
    )
    assert scaled.stderr["y1: y1(t-1)"] == pytest.approx(plain.stderr["y1: y1(t-1)"])
    assert scaled.params["y2: u(t-1)"] == pytest.approx(1e6 * plain.params["y2: u(t-1)"])


def test_gaps_in_one_output_leave_another_its_rows():
    y, u = two_lags()
    y[:500, 0] = y[500:, 1] = np.nan
    assert "998 measurements" in str(nl.fit(SEPARATE, nl.Data(y, u)))


def test_a_dropped_sample_is_not_used_as_a_lag():
    clean, kept = measure(), np.arange(600) != 200
    data = nl.Data(np.where(kept, clean.y, -999), clean.u, weights=kept)
    result = nl.fit(nl.Narmax(2, 2), data)
    assert_found(result, TRUTH)
    assert abs(result.model.predict(data) - clean.y).max() < 0.1


def test_a_prediction_never_uses_a_later_sample():
    data = measure()
    model, y = nl.fit(nl.Narmax(2, 2), data).model, np.where(np.arange(600) < 50, np.nan, data.y)
    before, after = (model.predict(nl.Data(y + shift, data.u))[:51] for shift in (0, 100))
    assert np.array_equal(before, after)


def test_a_rational_model_with_an_offset():
    data = measure(ratio, 2000)
    shifted = nl.Data(data.y + 10, data.u)
    model = nl.fit(nl.Narmax(1, 2, denominator_degree=2), shifted).model
    assert np.std(model.predict(shifted) - shifted.y) < 0.021


def test_another_sample_interval_is_refused():
    data = measure()
    model = nl.fit(nl.Narmax(2, 2), nl.Data(data.y, data.u, dt=0.1)).model
    with pytest.raises(nl.DataError, match="dt=5"):
        model.simulate(nl.Data(u=data.u, dt=5))
