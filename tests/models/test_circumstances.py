"""Experiments as they were done: constants, doses, earlier starts, own values and steady states."""

import concurrent.futures
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import nlident as nl
from dynamic_cases import assert_same_fit
from exported import Exported
from oracles import assert_close

T = np.array([0.5, 1, 2, 4, 8, 12, 13, 16, 24])
RATES, DOSES, SECOND = np.array([0.7, 1.2, 1.9]), [320, 250, 400], [12, 10.3, 12]


def absorption(x, u, p, t):
    return [-p.ka * x[0], p.ka * x[0] - p.ke * x[1]]


def first_dose(p):
    return [p.dose, 0]


def concentration(x, u, p, t):
    return x[1] / p.V


def oral(**options):
    params = {
        "ka": nl.Param(1, 0.1, 10, log=True, each=True),
        "ke": nl.Param(0.2, 0.01, 1),
        "V": 30,
    }
    return nl.ODEModel(absorption, params, first_dose, concentration, **options)


def exact(ke, volume, rates, t=T):
    def single(ka, since):
        since = np.maximum(since, 0)
        return ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since)) / volume

    subjects = zip(rates, DOSES, SECOND, strict=True)
    return np.array([d * single(ka, t) + 100 * single(ka, t - at) for ka, d, at in subjects])


Y = exact(0.1, 35, RATES) + np.random.default_rng(0).normal(0, 0.1, (3, len(T)))
SUBJECTS = [
    nl.Data(y, t=T, t0=0, constants={"dose": dose}, doses=[(at, [100, 0])])
    for y, dose, at in zip(Y, DOSES, SECOND, strict=True)
]


def test_subjects_give_the_fit_of_the_closed_form():
    result = nl.fit(oral(), SUBJECTS, noise="white")
    best = least_squares(lambda v: (exact(*v[:2], v[2:]) - Y).ravel(), [0.1, 35, *RATES], "cs")
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (Y.size - 5))
    assert result.names == ["ke", "V", "ka[0]", "ka[1]", "ka[2]"]
    np.testing.assert_allclose(result.params["ka"], best.x[2:], rtol=1e-5)
    np.testing.assert_allclose(
        np.hstack([result.stderr[n] for n in ("ke", "V", "ka")]), errors, rtol=1e-4
    )
    assert_close(np.array(result.model.simulate(SUBJECTS)), exact(*best.x[:2], best.x[2:]), 1e-5)
    assert [line.split()[0] for line in str(result).splitlines()[4:9]] == [
        *result.names[2:],
        "ke",
        "V",
    ]
    assert np.array_equal(result.model.params["ka"].value, result.params["ka"])
    assert result.model.x0.tolist() == [320, 0]
    assert all((band.lower < band.upper).all() for band in result.band(SUBJECTS))
    assert result.profile("ka")["ka[1]"].upper > result.params["ka"][1]
    again = oral().replace(result.params)
    assert np.array_equal(again.simulate(SUBJECTS)[2], result.model.simulate(SUBJECTS)[2])
    with pytest.warns(nl.FitWarning, match="for 3 experiments"):
        again.simulate(SUBJECTS[0])


@pytest.mark.parametrize(
    "options",
    [
        {"method": "quasi-newton"},
        {"method": "compensation"},
        {"method": "foraging", "starts": 2},
        {"shooting": 3},
        {"executor": concurrent.futures.ThreadPoolExecutor(2)},
    ],
)
def test_every_method_fits_them(options):
    assert_same_fit(nl.fit(oral(), SUBJECTS, **options), nl.fit(oral(), SUBJECTS), 1e-4)


@pytest.mark.kernels
@pytest.mark.parametrize("substeps", [None, 32])
def test_dense_records_have_the_same_values_and_derivatives(substeps):
    t = np.arange(1, 121) * 0.2
    data = [
        nl.Data(0 * t, t=t, t0=0, constants={"dose": dose}, doses=[(at, [100, 0])])
        for dose, at in zip(DOSES, SECOND, strict=True)
    ]
    objective = nl.objective(oral(substeps=substeps), data)
    theta = np.r_[0.1, 35, np.log(RATES)]
    moved = theta + 1e-20j * np.eye(5)
    jacobian = np.transpose([exact(*v[:2], np.exp(v[2:]), t).imag.ravel() * 1e20 for v in moved])
    assert_close(objective.residuals(theta), exact(0.1, 35, RATES, t).ravel(), 1e-6)
    assert_close(objective.jacobian(theta), jacobian, 1e-6)
    assert_close(objective.value_and_grad(theta)[1], objective.residuals(theta) @ jacobian, 1e-6)


def test_they_are_saved_pickled_and_exported(tmp_path):
    result = nl.fit(oral(), SUBJECTS)
    nl.save(result, tmp_path / "fit.json")
    for other in (nl.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result))):
        assert str(other) == str(result)
        assert np.array_equal(other.model.simulate(SUBJECTS), result.model.simulate(SUBJECTS))
        assert other.model.to_c() == result.model.to_c()
    exported = Exported(result.model.to_c(), tmp_path, "-O0")
    assert exported.p.tolist() == [
        result.params["ka"][0],
        result.params["ke"],
        result.params["V"],
        320,
    ]
    stepper = result.model.stepper(dt=0.5)
    expected = result.model.simulate(SUBJECTS)[0][:2]
    assert_close(np.array([stepper.step() for _ in range(3)])[1:], expected, 1e-6)
    assert_close(exported.simulate(np.empty((3, 0)), [0, 0.5, 1], 0.5)[1:], expected, 1e-6)


LINE = nl.StaticModel(lambda u, p: p.a * u[0] + p.b, {"a": 1.0, "b": 0.0, "other": 0.0})


def test_constants_override_parameters_and_name_others():
    u = np.arange(5.0)
    data = [
        nl.Data(2 * u + 1, u),
        nl.Data(2 * u + 7, u, constants={"b": 7}),
        nl.Data(2 * u - 3, u, constants={"b": "other"}),
    ]
    assert nl.fit(LINE, data).params == pytest.approx({"a": 2, "b": 1, "other": -3})
    result = nl.fit(LINE, data[1:])  # b has no effect, and that is no fault
    assert result.names == ["a", "other"]
    simulator = nl.ExternalModel(lambda p, data: p.a * data.u + p.b, dict(LINE.params))
    assert nl.fit(simulator, data).params == pytest.approx({"a": 2, "b": 1, "other": -3})


def test_each_on_an_array_in_a_static_model_with_one_value_known():
    u = np.linspace(0, 1, 9)
    model = nl.StaticModel(
        lambda u, p: np.polyval(p.line, u[0]) + p.bend * u[0] ** 2,
        {"line": nl.Param([1.0, 0.0], each=True), "bend": 0.0},
    )
    lines = [[1, 2], [3, 4], [5, 6]]
    known = [None, {"line": lines[1]}, None]
    data = [
        nl.Data(np.polyval([7, *a], u), u, constants=c) for a, c in zip(lines, known, strict=True)
    ]
    result = nl.fit(model, data)
    np.testing.assert_allclose(result.params["line"], lines)
    assert result.names == ["bend", "line[0, 0]", "line[0, 1]", "line[2, 0]", "line[2, 1]"]


def test_a_pulse_whose_time_is_each_experiments_own():
    model = nl.ODEModel(
        lambda x, u, p, t: np.exp(-(((t - p.at) / 1e-3) ** 2)) * 1e3 / np.sqrt(np.pi) - x,
        {"at": nl.Param(1.0, each=True)},
        [0],
    )
    data = [nl.Data(np.exp(at - T[2:]), t=T[2:], t0=0) for at in (0.8, 1.3)]
    np.testing.assert_allclose(nl.fit(model, data).params["at"], [0.8, 1.3], rtol=1e-5)


def test_a_discrete_model_takes_them_on_its_grid():
    model = nl.DiscreteModel(lambda x, u, p, t: x / 2 + u, {}, lambda p: [p.first])
    known = {"constants": {"first": 8}, "t0": -2, "doses": [(-1, 4), (1, 10)]}
    assert model.simulate(nl.Data(u=[1, 0, 0], dt=1, **known)).tolist() == [5.5, 13.75, 6.875]
    with pytest.raises(nl.DataError, match="whole number"):
        model.simulate(nl.Data(u=[1, 0], dt=1, constants={"first": 8}, doses=[(0.5, 1)]))


def test_doses_as_dates_at_rounded_times_and_in_slices():
    model, start = nl.ODEModel(lambda x, u, p, t: 0 * x, {}, [0]), pd.Timestamp("2024-03-01 08:00")
    dates = start + pd.to_timedelta([1, 2, 2, 3], "h")
    data = nl.Data(
        t=dates, origin=start, t0=start, doses=[(start, 1), (dates[1], 2), (dates[1], 4)]
    )
    assert model.simulate(data).tolist() == [1, 7, 7, 7]
    assert model.simulate(data[1:]).tolist() == [6, 6, 6]
    assert model.simulate(nl.Data(np.zeros(5), dt=0.3, doses=[(0.9, 1), (99, 1)]))[2:].tolist() == [
        0,
        1,
        1,
    ]


def binding(x, u, p, t):
    flux = p.on * (u[0] + p.basal) * x[0] - p.off * x[1]
    return [-flux, flux, 1e-5 * (x[1] - x[2])]


def receptors(**options):
    params = {"on": 2e3, "off": 3e3, "total": 5.0, "basal": 0.5}
    return nl.ODEModel(binding, params, nl.SteadyState(lambda p: [p.total, 0, 0], **options))


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("options", "before", "ligand"),
    [({}, None, 1.5), ({"u": [0]}, None, 0.5), ({}, {"basal": 2}, 3)],
)
def test_a_steady_state_keeps_totals_waits_for_slow_modes_and_has_exact_derivatives(
    options, before, ligand
):
    def state(on, off, total, basal):
        level = ligand if before else ligand - 0.5 + basal
        bound = total * on * level / (on * level + off)
        return np.array([total - bound, bound, bound])

    objective = nl.objective(
        receptors(**options), nl.Data(np.zeros((1, 3)), [1], dt=1, before=before)
    )
    theta = objective.start
    slopes = np.transpose([state(*theta * (1 + 1e-20j * e)).imag * 1e20 for e in np.eye(4)])
    assert_close(objective.residuals(theta), state(*theta), 1e-7)
    assert_close(objective.jacobian(theta) * theta, slopes, 1e-6)
    assert_close(objective.value_and_grad(theta)[1] * theta, state(*theta) @ slopes, 1e-6)


TANK = nl.ODEModel(
    lambda x, u, p, t: p.pump * u + p.drift * t - p.k * np.sqrt(x),
    {"pump": 1.0, "k": 0.4, "drift": nl.Param(0.01, fixed=True)},
    nl.SteadyState([1]),
)


@pytest.mark.parametrize("shooting", [False, 5])
def test_a_fit_from_a_steady_state_in_which_time_stands_still(shooting, tmp_path):
    u = np.repeat([1, 2, 0.5], 10)
    known = TANK.replace({"pump": 0.7, "k": 0.5}, [1.4**2])
    data = nl.Data(known.simulate(nl.Data(u=u, dt=1)), u, dt=1)
    result = nl.fit(TANK, data, shooting=shooting)
    assert (result.params["pump"], result.params["k"]) == pytest.approx((0.7, 0.5), rel=1e-5)
    nl.save(result.model, tmp_path / "tank.json")
    model = nl.load(tmp_path / "tank.json")
    assert model.x0 == pytest.approx([1.96], rel=1e-5)
    assert model.stepper().x == pytest.approx([1.96], rel=1e-5)
    assert_close(model.simulate(data[15:], warmup=3), data.y[15:], 1e-5)


@pytest.mark.parametrize("rates", [lambda x: [x[1], -x[0]], lambda x: [1, -x[1]]])
def test_no_steady_state_is_named(rates):
    model = nl.ODEModel(lambda x, u, p, t: rates(x), {}, nl.SteadyState([1, 1]))
    with pytest.warns(nl.DivergenceWarning, match="no steady state"):
        model.simulate(nl.Data(t=[0, 1]))


def test_a_constant_with_all_but_a_parameters_name_is_warned_of():
    with pytest.warns(nl.FitWarning, match="is 'b' meant"):
        LINE.simulate(nl.Data(u=[1], constants={"B": 1}))


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: nl.Data(t=T, t0=1), "after the first sample"),
        (lambda: nl.Data(t=T, doses=[(0, [1, 0])]), "t0="),
        (lambda: nl.Data(t=T, doses=[1, 2]), "pairs"),
        (lambda: nl.Data(t=T, doses=[(1, [1]), (2, [1, 2])]), "one amount for each state"),
        (lambda: nl.Data(t=T, constants={"a": np.nan}), "not finite"),
        (lambda: nl.Data(t=T, constants=[1]), "dict"),
        (lambda: oral().simulate(nl.Data(t=T)), "no parameter 'dose'"),
        (lambda: oral().simulate([SUBJECTS[0], nl.Data(t=T)]), "experiment 1 has no such constant"),
        (lambda: oral().simulate(nl.Data(t=T, constants={"dose": "kee"})), "did you mean 'ke'"),
        (lambda: oral().simulate(nl.Data(t=T, constants={"dose": 1}, doses=[(1, 1)])), "1 amount"),
        (lambda: LINE.simulate(nl.Data(u=[1], constants={"a": [1, 2]})), "shape"),
        (lambda: LINE.simulate(nl.Data(u=[1], before={"a": 1})), "SteadyState"),
        (lambda: LINE.simulate(nl.Data(u=[1], doses=[(0, 1)])), "takes no doses"),
        (lambda: nl.fit(nl.Narmax(1, 0), nl.Data(T, doses=[(0, 1)])), "takes no doses"),
        (
            lambda: nl.DiscreteModel(binding, {}, nl.SteadyState([1])).simulate(nl.Data(T)),
            "ODEModel",
        ),
        (lambda: receptors(u=[1, 2]).simulate(nl.Data(u=[1], dt=1)), "2 inputs"),
    ],
)
def test_bad_input_is_named(run, message):
    with pytest.raises(ValueError, match=message):
        run()


def test_many_subjects_are_eliminated_one_by_one():
    rng, t = np.random.default_rng(0), np.array([0.5, 1.0, 2.0, 4.0])
    sizes = rng.uniform(1, 3, 300)
    y = sizes[:, None] * np.exp(-0.4 * t) + rng.normal(0, 0.01, (300, 4))
    params = {"a": nl.Param(1.0, log=True, each=True), "k": 1.0}
    model = nl.ODEModel(lambda x, u, p, t: -p.k * x, params, lambda p: [p.a])
    result = nl.fit(model, [nl.Data(each, t=t, t0=0) for each in y])

    def residuals(k):
        shape = np.exp(-k[0] * t)
        return (np.outer(y @ shape / (shape @ shape), shape) - y).ravel()

    best = least_squares(residuals, [1.0], xtol=1e-14)
    assert result.success
    assert result.method == "gauss-newton"
    assert result.params["k"] == pytest.approx(best.x[0], rel=1e-5)
    assert result.cost == pytest.approx(best.cost, rel=1e-5)
