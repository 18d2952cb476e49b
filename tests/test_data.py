import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import nlident as nl

U = np.array([0, 1, 2, 3, 5, 8, 13, 21])
Y = np.array([1, 3, 4, 8, 10, 17, 28, 42])
LINE = nl.StaticModel(lambda u, p: p.a * u[0] + p.b, {"a": 1, "b": 0})
DECAY = nl.ODEModel(lambda x, u, p, t: -p.k * x, {"k": 1}, [1])


def read_only(values):
    array = values.astype(float)
    array.flags.writeable = False
    return array


FORMS = {
    "integer": lambda a: a.astype(np.uint8),
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "strided": lambda a: np.repeat(a.astype(float)[::-1], 2)[::-2],
    "read-only": read_only,
    "list": lambda a: a.tolist(),
    "objects": lambda a: a.astype(object),
    "column": lambda a: a[:, None],
    "series": pd.Series,
    "frame": lambda a: pd.DataFrame({"level": a}),
    "nullable": lambda a: pd.Series(a, dtype="Int64"),
    "masked": np.ma.array,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_numbers_gives_the_float64_fit(form):
    data = nl.Data(form(Y), form(U))
    result = nl.fit(LINE, data)
    assert list(result.params.values()) == pytest.approx(np.polyfit(U, Y, 1), rel=1e-10)
    assert result.model.simulate(data).shape == np.shape(form(Y))


@pytest.mark.parametrize(
    "y",
    [
        np.where(U == 3, np.nan, Y),
        np.ma.masked_where(U == 3, np.where(U == 3, np.inf, Y)),
        pd.Series(Y, dtype="Int64").mask(U == 3),
        pd.DataFrame({"y": pd.Series(Y, dtype="Float64").mask(U == 3)}),
        [None if u == 3 else y for u, y in zip(U, Y, strict=True)],
    ],
)
def test_any_form_of_missing_value_is_left_out(y):
    result = nl.fit(LINE, nl.Data(y, U))
    assert list(result.params.values()) == pytest.approx(np.polyfit(U[U != 3], Y[U != 3], 1))
    assert "7 measurements" in str(result)


START = datetime.datetime(2020, 3, 29, 0, 59, 59)
SECONDS = [0, 0.5, 2, 3600]


@pytest.mark.parametrize(
    "t",
    [
        [START + datetime.timedelta(seconds=s) for s in SECONDS],
        [datetime.timedelta(seconds=s + 5) for s in SECONDS],
        np.datetime64(START, "ms") + (1000 * np.array(SECONDS)).astype("m8[ms]"),
        pd.to_timedelta(SECONDS, unit="s"),
        pd.Series(START + pd.to_timedelta(SECONDS, unit="s")),
        (START + pd.to_timedelta(SECONDS, unit="s")).tz_localize("UTC").tz_convert("CET"),
    ],
)
def test_dates_and_durations_are_seconds_from_the_first(t):
    assert nl.Data(t=t).t.tolist() == SECONDS


@pytest.mark.parametrize(
    "dt", [datetime.timedelta(minutes=1), np.timedelta64(1, "m"), pd.Timedelta("1min"), 60]
)
def test_an_interval_may_be_a_duration(dt):
    assert nl.Data(Y, dt=dt).dt == 60


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y, "u": np.stack([U, U])}, r"u has 2 rows but y has 8.*u\.T"),
        ({"y": Y[:-1], "u": U}, "y has 7 rows but u has 8"),
        ({"y": Y, "t": U[1:]}, "t has 7 rows"),
        (
            {"y": pd.DataFrame({"a": [1.0], "note": ["ok"]})},
            r"y\[0, 1\], in the column 'note', is text",
        ),
        ({"y": ["1.5", "2"]}, r"y\[0\] is text"),
        ({"y": [1, 2 + 1j]}, r"complex, first at y\[1\]"),
        ({"y": [[1, 2], [3, np.inf]]}, r"y\[1, 1\] is infinite"),
        ({"y": [1, 2], "u": [0, np.nan]}, r"u\[1\] is missing"),
        ({"y": []}, "y has no rows"),
        ({"y": np.empty((3, 0))}, "no columns"),
        ({"y": 1.0}, "a row for each sample"),
        ({"y": np.ones((2, 2, 2))}, "list of Data"),
        ({"y": [[1, 2], [3]]}, "different lengths"),
        ({"y": pd.Series(Y), "u": pd.Series(U)[::-1]}, "different orders"),
        (
            {"y": pd.DataFrame({"a": Y, "b": U}), "weights": pd.Series({"b": 9, "a": 1})},
            "y and weights",
        ),
        ({}, "at least one"),
        ({"t": [0, 2, 1]}, r"decreases from t\[1\] = 2 to t\[2\] = 1"),
        ({"t": [0, np.nan]}, r"t\[1\] is not finite"),
        ({"t": pd.to_datetime(["2020-01-01", None])}, r"t\[1\] is not finite"),
        ({"y": Y, "t": 0.1}, "passed as dt"),
        ({"y": Y, "dt": U}, "passed as t"),
        ({"y": Y, "dt": 0}, "positive"),
        ({"y": Y, "dt": "1s"}, "dt is text"),
        ({"y": Y, "dt": 1, "t": U}, "not both"),
        ({"y": Y, "weights": -U}, r"weight of y\[1\]"),
        ({"y": Y, "weights": [1, 2]}, "do not match"),
        ({"y": np.eye(2), "weights": [1, 2]}, "for samples or for outputs"),
    ],
)
def test_bad_data_is_refused_with_its_cause(arguments, message):
    with pytest.raises(nl.DataError, match=message):
        nl.Data(**arguments)


def test_data_that_do_not_suit_the_model():
    pair = nl.ODEModel(lambda x, u, p, t: -p.k * x, {"k": 1}, [1, 2])
    lag = nl.DiscreteModel(lambda x, u, p, t: p.k * x, {"k": 1}, [1])
    frame = pd.DataFrame({"a": Y, "b": U})
    for model, data, message in [
        (pair, nl.Data(np.stack([Y, Y]), dt=1), r"pass y\.T"),
        (pair, nl.Data(Y, dt=1), "2 outputs, but y has 1 column"),
        (
            pair,
            [nl.Data(frame, dt=1), nl.Data(frame[["b", "a"]], dt=1)],
            "outputs have the same labels",
        ),
        (LINE, [nl.Data(Y, frame), nl.Data(Y, frame[["b", "a"]])], "inputs have the same labels"),
        (DECAY, nl.Data(Y), "dt or a t"),
        (DECAY, nl.Data(Y)[2:], "dt or a t"),
        (DECAY, nl.Data(t=U), "no y"),
        (DECAY, nl.Data(Y * np.nan, dt=1), "nothing to fit"),
        (DECAY, [], "empty"),
        (DECAY, [nl.Data(Y, dt=1), nl.Data(Y, U, dt=1)], "experiment 1 has 1 input"),
        (lag, nl.Data(Y, t=[0, 1, 2, 3, 5, 6, 7, 8]), r"evenly spaced.*t\[4\] - t\[3\] is 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            nl.fit(model, data)
    with pytest.raises(TypeError, match=r"Data\(y=y"):
        nl.fit(DECAY, (Y, U))


def test_data_are_a_frozen_copy():
    y = Y.astype(float)
    data = nl.Data(y, dt=1)
    y[0] = 100
    assert data.y[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        data.y[0] = 2
    with pytest.raises(AttributeError, match="cannot be changed"):
        data.dt = 2
    assert np.array_equal(pickle.loads(pickle.dumps(data)).y, Y)


def test_a_slice_keeps_its_times():
    part = nl.Data(Y, U, dt=0.5, weights=U)[2:5]
    assert (part.t.tolist(), part.dt, part.weights.tolist()) == ([1, 1.5, 2], 0.5, [2, 3, 5])


def test_weights_multiply_the_residuals():
    result = nl.fit(LINE, nl.Data(Y, U, weights=1 / (1 + U)))
    expected, covariance = np.polyfit(U, Y, 1, w=1 / (1 + U), cov=True)
    assert list(result.params.values()) == pytest.approx(expected)
    np.testing.assert_allclose(result.covariance, covariance)
