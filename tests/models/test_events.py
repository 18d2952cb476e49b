import pickle

import numpy as np
import pytest

import nlident as nl
from dynamic_cases import assert_same_fit
from ode_cases import CASES, first
from oracles import assert_close


def add_one(x, u, p, t):
    return x + 1


def still(**options):
    return nl.ODEModel(lambda x, u, p, t: 0 * x, {}, [0], **options)


@pytest.mark.parametrize("dt", [0.1, 0.3, 0.7])
def test_a_sample_at_an_events_time_is_taken_after_it_however_times_round(dt):
    model = still(events=[nl.Event(add_one, at=np.round(dt * np.arange(30), 10))])
    np.testing.assert_array_equal(model.simulate(nl.Data(np.zeros(30), dt=dt)), np.arange(1, 31))


def test_repeated_sample_times_and_events_outside_the_record():
    model = still(events=nl.Event(add_one, at=[-1, 1, 1, 5]))
    np.testing.assert_array_equal(model.simulate(nl.Data(t=[0, 1, 1, 2])), [0, 2, 2, 2])


def test_an_event_reads_the_inputs_of_its_own_sample():
    model = still(events=[nl.Event(lambda x, u, p, t: x + u, at=[1, 1.5])])
    np.testing.assert_array_equal(model.simulate(nl.Data(u=[1, 10, 100], dt=1)), [0, 10, 20])


@pytest.mark.parametrize(("direction", "count"), [(0, 3), (1, 1), (-1, 2)])
def test_direction(direction, count):
    event = nl.Event(add_one, when=lambda x, u, p, t: np.sin(t), direction=direction)
    assert still(events=[event]).simulate(nl.Data(t=[0, 10]))[1] == count


def test_a_jump_of_an_input_or_by_another_event_sets_an_event_off():
    events = [
        nl.Event(
            lambda x, u, p, t: x + np.array([1, 0]), when=lambda x, u, p, t: u[0] - 1, direction=1
        ),
        nl.Event(lambda x, u, p, t: [0, x[1] + 1], when=lambda x, u, p, t: x[0] - 1.5),
    ]
    model = nl.ODEModel(lambda x, u, p, t: 0 * x, {}, [0, 0], events=events)
    y = model.simulate(nl.Data(u=[2, 0, 2, 0, 2, 2], dt=1))
    np.testing.assert_array_equal(y[[2, 3, 5]], [[0, 0], [1, 0], [0, 1]])


def test_a_delay_of_whole_samples_shifts_the_input():
    u = np.random.default_rng(0).normal(size=(40, 2))
    parts = lambda x, u, p, t: u[0] - u[1] - x, {}, [0], lambda x, u, p, t: x + u[0]
    shifted = np.column_stack([np.r_[[u[0, 0]] * 3, u[:-3, 0]], u[:, 1]])
    assert_close(
        nl.ODEModel(*parts, delays=[0.3, 0]).simulate(nl.Data(u=u, dt=0.1)),
        nl.ODEModel(*parts).simulate(nl.Data(u=shifted, dt=0.1)),
        1e-7,
    )


PLANT = nl.ODEModel(
    lambda x, u, p, t: p.gain * u - x,
    {"gain": nl.Param(1.2, 0.1, 5), "dead": nl.Param(0.5, 0, 3), "kick": nl.Param(0.5, 0, 3)},
    [0],
    events=[nl.Event(lambda x, u, p, t: x + p.kick, at=[4, 7.1])],
    delays=lambda p: [p.dead],
)
TRUTH = {"gain": 2, "dead": 0.83, "kick": 1}


def measured():
    random = np.random.default_rng(0)
    u = np.repeat(random.normal(size=10), 6)
    y = PLANT.replace(TRUTH).simulate(nl.Data(u=u, dt=0.25))
    return nl.Data(y + 0.02 * random.normal(size=60), u, dt=0.25)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "quasi-newton"},
        {"method": "compensation"},
        {"method": "foraging", "starts": 2},
        {"shooting": 4},
    ],
)
def test_every_method_fits_events_and_delays(options):
    expected = nl.fit(PLANT, measured())
    assert expected.params == pytest.approx(TRUTH, rel=0.03)
    assert_same_fit(nl.fit(PLANT, measured(), **options), expected, 1e-4)


@pytest.mark.parametrize("name", ["ball", "doses", "linear delay"])
def test_they_are_saved_and_pickled(name, tmp_path):
    model, data = CASES[name].model(rtol=1e-5, atol=1e-7), CASES[name].data()
    nl.save(model, tmp_path / "model.json")
    for other in (nl.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(other.simulate(data), model.simulate(data))


def test_a_negative_delay_is_named():
    with pytest.warns(nl.DivergenceWarning, match="delay is negative"):
        PLANT.replace({"dead": nl.Param(-1)}).simulate(measured())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nl.Event(add_one), "either"),
        (lambda: nl.Event(add_one, at=1, when=first), "either"),
        (lambda: nl.Event(add_one, at=1, direction=1), "direction"),
        (lambda: nl.Event(add_one, when=first, direction=2), "direction"),
        (lambda: nl.Event(add_one, at=[np.nan]), "finite"),
        (lambda: nl.Event(lambda x: x, at=1), r"then\(x, u, p, t\)"),
        (lambda: still(events=[add_one]), "list of Event"),
        (lambda: still(events=[nl.Event(lambda x, u, p, t: [1, 2], at=1)]), "then returns 2"),
        (lambda: still(events=[nl.Event(add_one, at=np.arange(3000))]), "2,000"),
        (lambda: still(delays=[1, 2]), "delays has 2 values"),
        (lambda: still(delays=[-1]), "negative"),
        (lambda: still(rtol=0), "rtol"),
        (lambda: still(atol=[1, 2]), "atol"),
        (lambda: still(rtol=1e-6, substeps=2), "substeps"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make().simulate(nl.Data(u=[0, 1], dt=1))
