"""Fits of plants that are disturbed, or under feedback."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import house
import nlident as nl
from disturbed_cases import DUFFING, PLANTS, ROOM, duffing, duffing_step, room

every_plant = pytest.mark.parametrize("name", PLANTS)


@every_plant
def test_intervals_cover_the_truth(name):
    (model, record), covered = PLANTS[name], []
    for seed in range(15):
        result = nl.fit(model, record(seed), focus="prediction")
        limits = result.confidence_intervals()
        covered += [limits[n][0] < p.value < limits[n][1] for n, p in model.params.items()]
    assert np.mean(covered) >= 0.85


@every_plant
def test_a_simulation_error_fit_names_the_option(name):
    model, record = PLANTS[name]
    for seed in range(3):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = nl.fit(model, record(seed), rescue=False)
        assert any('focus="prediction"' in warning for warning in result.warnings)
        assert "errors allow for it" not in str(result)
    assert not nl.fit(model, record(0, disturbance=0)).warnings


def test_the_levels_are_found_in_any_units():
    data = duffing(0)
    result = nl.fit(DUFFING, data, focus="prediction")
    assert result.params["process_noise"][1] == pytest.approx(0.05, rel=0.15)
    assert result.params["sigma"] == pytest.approx(0.03, rel=0.1)
    units = np.array([1e-6, 1e4])
    scaled = nl.DiscreteModel(
        lambda x, u, p, t: units * duffing_step(x / units, u, p, t),
        DUFFING.params,
        [0, 0],
        lambda x, *_: 1e9 * x[0],
    )
    other = nl.fit(scaled, nl.Data(1e3 * data.y, data.u), focus="prediction")
    for name in DUFFING.params:
        assert other.params[name] == pytest.approx(result.params[name], rel=1e-5)
        assert other.stderr[name] == pytest.approx(result.stderr[name], rel=1e-3)


def test_without_a_disturbance_it_is_the_plain_fit():
    data = room(0, disturbance=0)
    result, plain = nl.fit(ROOM, data, focus="prediction"), nl.fit(ROOM, data)
    for name in ROOM.params:
        assert result.params[name] == pytest.approx(plain.params[name], abs=plain.stderr[name])


def test_all_that_follows_a_fit(tmp_path):
    data, new = [duffing(seed, samples=400) for seed in range(2)], duffing(5)
    result = nl.fit(DUFFING, data, focus="prediction")
    expected = nl.reference.kalman_filter(result.model, data)
    assert result.log_likelihood == pytest.approx(sum(each.log_likelihood for each in expected))
    assert nl.correlation_tests(result.model, new)[0].passed
    assert not nl.correlation_tests(DUFFING, new)[0].passed
    found, limits = result.profile("k")["k"], result.confidence_intervals()["k"]
    assert (found.lower, found.upper) == pytest.approx(limits, rel=0.01)
    nl.save(result, tmp_path / "fit.json")
    loaded, widths = nl.load(tmp_path / "fit.json"), []
    for steps in (1, 5, None):
        band = loaded.band(new, steps=steps)
        assert np.mean((band.lower < new.y) & (new.y < band.upper)) == pytest.approx(0.95, abs=0.05)
        widths.append(np.mean(band.upper - band.lower))
    assert widths == sorted(widths)
    with ThreadPoolExecutor(2) as pool:
        again = nl.fit(loaded.model.replace({"k": 1.3}), data, executor=pool)
    assert again.cost == pytest.approx(result.cost, abs=1e-3)
    assert nl.fit(DUFFING, data, "quasi-newton", focus="prediction").cost == pytest.approx(
        result.cost, abs=1e-2
    )


def test_plots():
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib import pyplot

    result = nl.fit(DUFFING, data := duffing(0, samples=200), focus="prediction")
    assert len(result.plot("states").axes) == 2
    predicted = result.plot().axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(predicted, result.model.predict(data))
    pyplot.close("all")


def test_the_test_house():
    result = house.fit()
    for name, (value, error) in {
        "Ro": (17.6, 0.90),
        "Ri": (1.98, 0.070),
        "Cw": (4.07, 0.18),
        "Ci": (0.454, 0.018),
    }.items():
        assert result.params[name] == pytest.approx(value, abs=error / 4)
        assert result.stderr[name] == pytest.approx(error, rel=0.3)
