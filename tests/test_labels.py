"""Names, dates, indexes and units, as people's data come with them."""

import datetime
import pickle
import zoneinfo
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import nlident as nl

RANDOM = np.random.default_rng(0)
U = pd.DataFrame(RANDOM.normal(size=(60, 3)), columns=["flow", "heat", "wind"])


def rooms(x, u, p, t):
    return [p.a * x[0] + u[0] - 0.3 * u[2], 0.5 * x[1] + p.b * u[1], 0.2 * x[2] + u[0] + u[1]]


ROOMS = nl.DiscreteModel(rooms, {"a": 0.7, "b": 5.0}, [0, 0, 0])
Y = pd.DataFrame(ROOMS.simulate(nl.Data(u=U.to_numpy())), columns=["hall", "loft", "shed"])
Y += RANDOM.normal(size=Y.shape) * [0.01, 0.1, 0.03]
TRAIN = nl.Data(Y, U)
TURNED = nl.Data(Y[["loft", "shed", "hall"]], U[["wind", "flow", "heat"]])
TURN = [1, 2, 0]


def outside(p, data):
    return ROOMS.replace(vars(p)).simulate(nl.Data(u=data.u))


MODELS = {
    "traced": ROOMS,
    "external": nl.ExternalModel(outside, ROOMS.params),
    "narmax": nl.Narmax(1, 1, degree=1),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_fitted_model_matches_columns_by_name(kind, tmp_path):
    result = nl.fit(MODELS[kind], TRAIN)
    models = [result.model, pickle.loads(pickle.dumps(result.model))]
    if kind != "external":
        nl.save(result, tmp_path / "fit.json")
        models.append(nl.load(tmp_path / "fit.json").model)
    expected = result.model.simulate(TRAIN, warmup=3)
    for model in models:
        same, turned = model.simulate([TRAIN, TURNED], warmup=3)
        np.testing.assert_allclose([same[:, TURN], turned], [expected[:, TURN]] * 2, atol=1e-12)
        wider = nl.Data(Y, U.assign(note=1.0).iloc[:, ::-1])
        renamed = nl.Data(Y.add_prefix("new "), U.add_prefix("new "))
        for data in (wider, renamed, nl.Data(Y.to_numpy(), U.to_numpy())):
            assert np.array_equal(model.simulate(data, warmup=3), expected)
        with pytest.raises(nl.DataError, match="has the columns 'flow', 'heat', 'wind'"):
            model.simulate(nl.Data(u=U.set_axis(["heat", "rain", "wind"], axis=1)))
    assert nl.fit(result.model, TURNED).params == pytest.approx(result.params, rel=1e-6)
    objectives = [nl.objective(result.model, data) for data in (TRAIN, TURNED)]
    assert len({each.value(each.start) for each in objectives}) == 1


def test_bands_shooting_and_executors_follow_the_names():
    result = nl.fit(ROOMS, TRAIN)
    assert np.array_equal(result.band(TURNED).upper, result.band(TRAIN).upper[:, TURN])
    assert np.array_equal(
        nl.reference.simulate(result.model, TURNED),
        nl.reference.simulate(result.model, TRAIN)[:, TURN],
    )
    with ThreadPoolExecutor(2) as pool:
        for options in ({"shooting": 10}, {"executor": pool}):
            again = nl.fit(result.model, [TURNED, TRAIN], **options)
            assert again.params == pytest.approx(result.params, rel=1e-3)
            assert np.allclose(again.model.simulate(TURNED), TURNED.y, atol=0.5)


def by_name():
    return nl.DiscreteModel(
        lambda x, u, p, t: p.a * x + u["flow"], {"a": 0.5}, [0], lambda x, u, p, t: x - u["wind"]
    )


def test_inputs_are_read_by_name(tmp_path):
    by_place = nl.DiscreteModel(
        lambda x, u, p, t: p.a * x + u[0], {"a": 0.5}, [0], lambda x, u, p, t: x - u[2]
    )
    y = by_place.simulate(nl.Data(u=U))
    nl.save(by_name(), tmp_path / "unused.json")
    for model in (
        by_name(),
        nl.load(tmp_path / "unused.json"),
        pickle.loads(pickle.dumps(by_name())),
    ):
        few = U[["wind", "flow"]]
        for u in (U, few, dict(few.items()), few.to_records(index=False)):
            assert np.array_equal(model.simulate(nl.Data(u=u)), y)
            assert np.allclose(nl.reference.simulate(model, nl.Data(u=u)), y)
    fitted = nl.fit(by_name().replace({"a": 0.1}), nl.Data(y, U)).model
    assert np.allclose(fitted.simulate(nl.Data(u=U.to_numpy())), y)
    stepper = fitted.stepper()
    assert np.allclose([stepper.step(row) for row in U.to_numpy()], y)
    assert by_name().stepper().step([0.0, 2.0]) == -2
    for model in (by_name(), fitted):
        with pytest.raises(ValueError, match=r"u\['wind'\], but the columns of u are 'flow'"):
            model.simulate(nl.Data(u=U[["flow"]]))
    with pytest.raises(nl.ModelError, match="have no names"):
        by_name().simulate(nl.Data(u=U.to_numpy()))


DAY = pd.date_range("2024-01-01", periods=48, freq="60min")


@pytest.mark.parametrize(
    ("t", "origin", "expected"),
    [
        (DAY[2:4], DAY[0], [7200, 10800]),
        (DAY[2:4], "2024-01-01T03:00", [-3600, 0]),
        (DAY[2:4].to_numpy(), datetime.date(2024, 1, 1), [7200, 10800]),
        (DAY[:1].as_unit("ns"), datetime.date(1024, 1, 1), [365243 * 86400]),
        (DAY[:2].tz_localize("CET"), DAY[0].tz_localize("UTC"), [-3600, 0]),
        (DAY[:2].to_period(), None, [0, 3600]),
        (pd.to_timedelta([10, 20], "s"), 0, [10, 20]),
        (pd.to_timedelta([10, 20], "ns"), np.timedelta64(5, "ns"), [5e-9, 15e-9]),
        ([datetime.timedelta(1)], pd.Timedelta(0), [86400]),
    ],
)
def test_times_count_from_the_origin(t, origin, expected):
    assert nl.Data(t=t, origin=origin).t.tolist() == expected


@pytest.mark.parametrize("start", ["2024-03-30T23:00+00:00", "2024-10-26T23:00+00:00"])
def test_intervals_are_true_across_a_change_of_the_clocks(start):
    first, paris = datetime.datetime.fromisoformat(start), zoneinfo.ZoneInfo("Europe/Paris")
    t = [(first + datetime.timedelta(hours=hours)).astimezone(paris) for hours in range(5)]
    assert (nl.Data(t=t).t / 3600).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": [1, 2], "origin": DAY[0]}, "origin needs dates"),
        ({"y": [1, 2], "dt": 1, "origin": DAY[0]}, "origin needs dates"),
        ({"t": DAY, "origin": 0}, "holds dates, so origin"),
        ({"t": DAY, "origin": DAY}, "holds dates, so origin"),
        ({"t": DAY, "origin": pd.NaT}, "holds dates, so origin"),
        ({"t": DAY, "origin": "noon"}, "not an ISO date"),
        ({"t": DAY.tz_localize("UTC"), "origin": DAY[0]}, "with a time zone"),
        ({"t": [DAY[0], DAY[1].tz_localize("UTC")]}, "dates and dates with a time zone"),
        ({"t": [DAY[0], 3.0]}, "other values"),
        ({"t": [DAY[0], None]}, r"t\[1\] is not finite"),
        ({"y": [1], "dt": DAY[0]}, "not a date"),
        ({"y": [1], "dt": np.timedelta64(1, "M")}, "no fixed length"),
        ({"u": {"a": [1, 2], "b": [1]}}, r"u\['b'\] has 1 row"),
        ({"u": {"a": 1}}, "one column"),
    ],
)
def test_unclear_times_and_tables_are_refused(arguments, message):
    with pytest.raises(nl.DataError, match=message):
        nl.Data(**arguments)


def test_clocks_that_differ_unasked_are_warned_of(tmp_path):
    model = nl.DiscreteModel(lambda x, u, p, t: p.a * np.sin(t / 2e4) + x / 2, {"a": 2.0}, [0])
    y = model.simulate(nl.Data(t=DAY))
    first, second = nl.Data(y[:30], t=DAY[:30]), nl.Data(y[30:], t=DAY[30:])
    nl.save(nl.fit(model, first).model, tmp_path / "fit.json")
    fitted = nl.load(tmp_path / "fit.json")
    with pytest.warns(nl.FitWarning, match="2024-01-02T06:00:00 in these data.*origin="):
        fitted.simulate(second)
    with pytest.warns(nl.FitWarning):
        assert "origin=" in nl.fit(model, [first, second]).warnings[0]
    for data in (nl.Data(y[30:], t=DAY[30:], origin=DAY[0]), nl.Data(y, t=DAY)[30:]):
        np.testing.assert_allclose(fitted.simulate(data, warmup=2), y[30:], atol=1e-7)
    model.simulate([nl.Data(t=part, origin=part[0]) for part in (DAY[:9], DAY[9:])])
    dosed = nl.ODEModel(lambda x, *_: 0, {}, [0], events=[nl.Event(lambda x, *_: x + 1, at=[60])])
    with pytest.warns(nl.FitWarning, match="origin="):
        dosed.simulate([first, second])
    ROOMS.simulate([nl.Data(u=U[:9], t=part) for part in (DAY[:9], DAY[9:18])])


HOURLY = pd.Series(np.sin(np.arange(48)), DAY)
COUNTED = HOURLY.reset_index(drop=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": HOURLY.drop(DAY[5]), "dt": 3600}, "evenly spaced.*at row 5"),
        ({"y": COUNTED.drop(7), "dt": 0.1}, "from 6 to 8"),
        ({"y": HOURLY, "dt": 1800}, "3600 s apart"),
        ({"y": HOURLY, "dt": pd.Timedelta("1min")}, "contradicts"),
        ({"y": COUNTED.set_axis(np.arange(48) * 0.2), "dt": 0.5}, "0.2 apart"),
        ({"y": HOURLY[::-1], "dt": 1}, "backwards"),
        ({"y": HOURLY[1:], "u": HOURLY[:-1]}, "y and u have different indexes, first in row 0"),
        ({"y": COUNTED.drop(3), "u": {"a": COUNTED.drop(47)}}, "first in row 3"),
    ],
)
def test_an_index_that_says_otherwise_is_warned_of(arguments, message):
    with pytest.warns(nl.FitWarning, match=message) as caught:
        data = nl.Data(**arguments)
    result = nl.fit(nl.StaticModel(lambda u, p: p.mean, {"mean": 0}), data)
    assert str(caught[0].message) in result.warnings


def test_an_index_that_agrees_is_quiet():
    months = COUNTED.set_axis(pd.date_range("2020", periods=48, freq="MS"))
    cases = [(HOURLY, dt) for dt in (3600, 60, 1, 1 / 24, datetime.timedelta(hours=1))]
    cases += [(months, 1), (months, 1 / 12), (COUNTED[::4], 0.3), (COUNTED.add_prefix("row"), 2)]
    for y, dt in cases:
        assert not nl.fit(nl.StaticModel(lambda u, p: p.m, {"m": 0}), nl.Data(y, dt=dt)).warnings
    nl.Data(HOURLY, COUNTED)
    nl.Data(HOURLY.tz_localize("UTC"), HOURLY.tz_localize("UTC").tz_convert("CET"), dt=1)


@pytest.mark.parametrize("kind", ["traced", "narmax"])
def test_a_discrete_model_notices_dropped_rows(kind):
    data = nl.Data(Y.drop(40), U.drop(40))
    nl.fit(MODELS[kind], data[:40])
    with pytest.warns(nl.FitWarning) as caught:
        nl.fit(MODELS[kind], data[10:])
    assert "jumps at row 30" in str(caught[0].message)


def test_lmfit_parameters_keep_their_bounds_and_vary():
    lmfit = pytest.importorskip("lmfit")
    x = np.linspace(0, 4, 40)
    y = 2 * np.exp(-0.7 * x)
    params = lmfit.create_params(a={"value": 1.5, "vary": False}, k={"value": 0.3, "max": 0.5})

    def f(u, p):
        return p["a"] * np.exp(-p["k"] * u)

    assert nl.fit(nl.StaticModel(f, params), nl.Data(y, x)).params == {"a": 1.5, "k": 0.5}
    model = nl.DiscreteModel(lambda x, u, p, t: x, {}, [params["k"]])
    assert nl.fit(model, nl.Data([1, 1])).model.x0 == 0.5
    for looks_like_a_number in (params["k"], [params["k"]], params):
        with pytest.raises(nl.ModelError, match="only looks like a number"):
            nl.Param(looks_like_a_number)
    params.add("c", expr="a / 10")
    with pytest.raises(nl.ModelError, match="'c': lmfit's expr='a / 10'"):
        nl.StaticModel(f, params)


def test_quantities_with_units_are_refused():
    units = pytest.importorskip("pint").UnitRegistry()
    ms = 5 * units.ms
    for call in (
        lambda: nl.Data([1, 2], dt=ms),
        lambda: nl.Data(t=np.arange(2) * ms),
        lambda: nl.Data(t=[ms, 2 * ms]),
        lambda: nl.Data(np.ones(2) * units.volt),
        lambda: nl.Param(1, upper=ms),
        lambda: ROOMS.replace({"a": ms}),
        lambda: ROOMS.replace(x0=[ms, 0, 0]),
        lambda: ROOMS.stepper(ms, data=TRAIN),
    ):
        with pytest.raises(ValueError, match="with a unit"):
            call()
    assert nl.Data(pd.DataFrame({"units": [1, 2], "unit": [3, 4]})).y.sum() == 10
