import ctypes
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import special
from scipy.interpolate import PchipInterpolator

import nlident as nl
import robertson
from dynamic_cases import SPRING, assert_same_fit, experiment, position, spring
from exported import Exported
from model_cases import KINDS, fitted
from oracles import assert_close

every_kind = pytest.mark.parametrize("kind", KINDS)
HEADERS = Path(__file__).parents[2] / "cpp" / "include"


def inputs_for(kind, data):
    return np.column_stack([data.u, np.roll(data.u, -1)]) if kind == "moving" else data.u[:, None]


@every_kind
def test_exported_c_agrees_with_simulate_and_with_differences(kind, tmp_path):
    result, data = fitted(kind)
    first = getattr(result.model, "memory", 0)
    exported = Exported(result.model.to_c(data=data if first else None), tmp_path)
    inputs = inputs_for(kind, data)[first:]
    assert_close(
        exported.simulate(inputs, data.t[first:], 0.1),
        result.model.simulate(data, first)[first:],
        1e-12,
    )
    names = [
        name.decode() for name in exported.array("parameter_names", "PARAMETERS", ctypes.c_char_p)
    ]
    assert names == (
        ["int", "*/", "μ[0]", "μ[1]", '"??/\n@'] if kind == "static" else list(result.params)
    )

    at, edges = (
        np.r_[exported.x0 + 0.1, inputs[0] * 0.9, exported.p],
        np.cumsum([len(exported.x0), inputs.shape[1]]),
    )
    for name in ("output", "step")[: 1 + (kind != "static")]:
        ups, downs = (
            [
                exported.call(name, *np.split(at + h, edges), 0.3, 0.1)
                for h in side * np.eye(len(at))
            ]
            for side in (1e-6, -1e-6)
        )
        jacobian = exported.call(f"{name}_jacobian", *np.split(at, edges), 0.3, 0.1)
        assert_close(jacobian, np.subtract(ups, downs).T / 2e-6, 1e-7)


def test_an_ode_that_was_never_fitted_controls_its_own_error(tmp_path):
    model, data = nl.ODEModel(spring, SPRING.params, [1, 0]), nl.Data(u=np.ones(20), dt=2.0)
    stepper, expected = model.stepper(dt=2), model.simulate(data)
    assert_close(
        Exported(model.to_c(), tmp_path).simulate(data.u[:, None], data.t, 2), expected, 1e-6
    )
    assert_close(np.array([stepper.step(u) for u in data.u]), expected, 1e-6)
    stepper = model.stepper(data=data)
    assert np.array_equal([stepper.step(u) for u in data.u], expected)


def test_a_longer_interval_than_the_fits_gets_more_substeps(tmp_path):
    model, data = fitted("ode")[0].model, nl.Data(u=np.ones(9), dt=3.0)
    stepper, expected = model.stepper(dt=3), SPRING.replace(model.params, model.x0).simulate(data)
    stepped = np.array([stepper.step(u) for u in data.u])
    assert_close(stepped, expected, 1e-3)
    assert_close(
        Exported(model.to_c(), tmp_path).simulate(data.u[:, None], data.t, 3), stepped, 1e-12
    )


def test_exported_c_fills_the_kernels_struct(tmp_path):
    from nlident import _core

    data = experiment(0)
    model = nl.ODEModel(spring, SPRING.params, [nl.Param(0.1), 0], position, substeps=2)
    source = '#include "nlident/model.h"\n' + model.to_c()
    source += (
        "nlident_model *address(void) { static nlident_model m; m = model_model(); return &m; }\n"
    )
    exported = Exported(source, tmp_path, f"-I{HEADERS}")
    exported.library.address.restype = ctypes.c_void_p
    address, drive = exported.library.address(), np.column_stack([data.u, data.t, 0 * data.t + 0.1])
    problem = _core.Problem(address, [(drive, data.y, None)], (0, []), 1)
    point, objective = (exported.p, exported.x0, 1), nl.objective(model, data)
    assert_close(
        problem.gradient(address, point, None)[1][:4],
        objective.value_and_grad(objective.start)[1],
        1e-10,
    )


@pytest.mark.parametrize("name", ["", "2fast", "a-b", "x */", "nlident", None])
def test_a_name_that_is_no_identifier_is_refused(name):
    with pytest.raises(ValueError, match="C identifier"):
        SPRING.to_c(name)


@every_kind
@pytest.mark.kernels
def test_a_stepper_repeats_simulate(kind):
    result, data = fitted(kind)
    first = getattr(result.model, "memory", 0)
    stepper, expected = (
        result.model.stepper(data=data if first else None),
        result.model.simulate(data, first),
    )
    for _ in range(2):
        assert np.array_equal(stepper.output(data.u[first]), expected[first])
        assert_close(
            np.array([stepper.step(*u) for u in inputs_for(kind, data)[first:]]),
            expected[first:],
            1e-13,
        )
        stepper.reset()


def test_a_stepper_checks_what_it_is_given_and_keeps_its_state():
    stepper = nl.DiscreteModel(lambda x, u, p, t: np.sqrt(x + u) + t, {}, [1, 4]).stepper(
        data=nl.Data(u=[[0, 0]])
    )
    out = np.empty(2)
    assert stepper.step([0, 0], out=out) is out
    for unnamed, named in [([[0, 0]] * 4, {}), ([[0, 0]], {"u": [0, 0]}), ([], {"v": 1})]:
        with pytest.raises(TypeError, match="argument"):
            stepper.step(*unnamed, **named)
    for bad in (1.0, [1, 2, 3], "ab", [np.nan, 0], [1j, 0], None):
        with pytest.raises(ValueError, match="u must"):
            stepper.step(bad)
    with pytest.raises(ValueError, match="out must"):
        stepper.step([0, 0], out=np.empty(2, np.float32))
    with pytest.raises(FloatingPointError, match="t = 1"):
        stepper.step([-9, 0])
    assert (out.tolist(), stepper.x.tolist(), stepper.t) == ([1, 4], [1, 2], 1)
    stepper.reset([9, 16], t=10)
    stepper.step([0, 0])
    assert stepper.x.tolist() == [13, 14]
    with pytest.raises(ValueError, match="needs dt"):
        SPRING.stepper()


def test_linearisation():
    system = SPRING.linearize([0.5, 0], 2)
    assert system.dt is None
    assert_close(
        np.block([[system.A, system.B], [system.C, system.D]]),
        np.array([[0, 1, 0], [-3.5 * np.cos(0.5), -1, 1], [1, 0, 0]]),
        1e-15,
    )
    narmax = fitted("narmax")[0]
    system, c = narmax.model.linearize(), narmax.params
    gain = system.C @ np.linalg.solve(np.eye(len(system.A)) - system.A, system.B) + system.D
    assert (system.dt, gain.item()) == pytest.approx(
        (1, (c["u(t)"] + c["sat(u(t-2))"]) / (1 - c["y(t-1)"]))
    )
    assert nl.StaticModel(lambda u, p: u[0] ** 3, {}).linearize(u=2).D.item() == 12
    with pytest.raises(ValueError, match="x must have 2 finite values"):
        SPRING.linearize([1])


@pytest.mark.parametrize("kind", ["static", "discrete", "ode"])
def test_python_control_simulates_the_same(kind):
    control = pytest.importorskip("control")
    model, times = fitted(kind)[0].model, np.arange(30) * 0.1
    name = next(iter(model.params))
    options = {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-12}, "params": {name: 0.9}}
    response = control.input_output_response(
        model.to_control(), times, 0.4, getattr(model, "x0", 0), **options
    )
    assert_close(
        response.outputs.T,
        model.replace({name: 0.9}).simulate(nl.Data(u=np.full(30, 0.4), dt=0.1)),
        1e-3,
    )


def test_connected_systems_keep_their_own_parameters():
    control = pytest.importorskip("control")
    lag = nl.ODEModel(lambda x, u, p, t: p.gain * u - x, {"gain": 2.0}, [0])
    gain = nl.StaticModel(lambda u, p: p.gain * u[0], {"gain": 3.0}).to_control()
    two, five = lag.to_control(), lag.replace({"gain": 5}).to_control()
    assert (gain(1.5), gain(1.5, {"gain": 2}), two.params) == (4.5, 3, {"gain": 2})
    for system, params, expected in [
        (control.series(two, five, gain), None, 30),
        (control.parallel(five, two), None, 7),
        (control.feedback(two, five), None, 2 / 11),
        (control.series(two, five), {"gain": 4}, 16),
    ]:
        response = control.input_output_response(system, [0, 10, 20], 1.0, params=params)
        assert response.outputs[-1] == pytest.approx(expected, rel=1e-2)


def test_special_functions_and_splines_are_exported(tmp_path):
    spline = PchipInterpolator([0, 0.3, 0.5, 1], [0, 2, 3, 3.1])

    def f(v):
        own = [g(v) for g in (special.erf, special.erfc, special.ndtr, special.expit, spline)]
        return [*own, special.logit(v), special.gammaln(v), special.xlogy(v, v), np.hypot(v, 1)]

    u = np.linspace(0.1, 0.9, 5)
    model = nl.DiscreteModel(lambda x, u, p, t: x, {"a": 1}, [0], lambda x, u, p, t: f(p.a * u[0]))
    exported = Exported(model.to_c(), tmp_path).simulate(u[:, None], np.arange(5.0), 1)
    assert_close(exported, np.transpose(f(u)), 1e-13)


@pytest.mark.parametrize("with_jacobians", [False, True])
@pytest.mark.parametrize("method", ["gauss-newton", "quasi-newton", "compensation", "orthogonal"])
def test_a_shared_library_is_fitted(tmp_path, with_jacobians, method):
    traced = nl.ODEModel(spring, SPRING.params, [nl.Param(0.0), 0], position, substeps=2)
    library, data = Exported(traced.to_c(), tmp_path).library, [experiment(0), experiment(1, 70)]
    jacobians = {
        "step_jacobian": library.model_step_jacobian,
        "output_jacobian": library.model_output_jacobian,
    }
    model = nl.NativeModel(
        library.model_step,
        SPRING.params,
        [nl.Param(0.0), 0],
        library.model_output,
        inputs=1,
        outputs=1,
        **(jacobians if with_jacobians else {}),
    )
    result = nl.fit(model, data, method)
    assert_same_fit(result, nl.fit(traced, data), 1e-5)
    one = result.model.replace(x0=[0.1, 0])
    stepper = one.stepper()
    assert np.array_equal([stepper.step(u) for u in data[0].u], one.simulate(data[0]))


def test_numba_functions_are_fitted_and_minimised():
    numba = pytest.importorskip("numba")
    array, number = numba.types.CPointer(numba.float64), numba.float64

    @numba.cfunc(numba.void(array, array, array, number, number, array))
    def step(x, u, p, t, dt, result):
        result[0] = x[0] * np.exp(-np.sqrt(p[0]) * dt)

    @numba.cfunc(number(numba.intc, array))
    def bowl(n, x):
        return (x[0] - 1) ** 2 + (x[n - 1] + 2) ** 2

    t = np.array([0, 0.3, 1, 1.1, 2.5])
    model = nl.NativeModel(step, {"k": nl.Param(lower=0, upper=9)}, [nl.Param(1.0)], inputs=0)
    result = nl.fit(model, nl.Data(3 * np.exp(-0.5 * t), t=t), "foraging")
    assert (result.params["k"], result.model.x0[0]) == pytest.approx((0.25, 3))
    assert nl.minimize(bowl, [0, 0]).x == pytest.approx([1, -2], abs=1e-6)
    with pytest.raises(TypeError, match=r"step must take \(double \*x"):
        nl.NativeModel(bowl, {}, [0], inputs=0)
    with pytest.raises(TypeError, match="belongs in a DiscreteModel"):
        nl.NativeModel(np.sin, {}, [0], inputs=0)
    with pytest.raises(nl.DataError, match="the model takes 0"):
        model.simulate(nl.Data(u=t))


@pytest.mark.parametrize(
    ("model", "dt", "tolerance"),
    [
        (nl.ODEModel(lambda x, u, p, t: 3 - np.sqrt(x), {}, [0]), 0.3, 1e-5),
        (nl.ODEModel(lambda x, u, p, t: np.sin(100 * np.pi * t) ** 2 - x, {}, [0]), 0.04, 1e-6),
        (
            nl.ODEModel(lambda x, u, p, t: [x[1], 1 - x[0]], {}, [0, 0], integrator="euler"),
            0.01,
            1e-2,
        ),
        (
            nl.ODEModel(robertson.reactions, robertson.TRUTH, [1, 0, 0], integrator="rosenbrock"),
            100,
            1e-6,
        ),
    ],
)
def test_error_control_from_rest_and_through_fast_changes(model, dt, tolerance, tmp_path):
    stepper, times = model.stepper(dt), dt * np.arange(6)
    stepped = np.array([stepper.step() for _ in times])
    assert_close(stepped, model.simulate(nl.Data(t=times)), tolerance)
    assert_close(
        Exported(model.to_c(), tmp_path).simulate(np.empty((6, 0)), times, dt),
        stepped,
        max(tolerance**2, 1e-8),
    )


def test_an_export_keeps_the_times_of_its_fit_but_not_the_steps_of_other_values():
    model, t = (
        nl.ODEModel(lambda x, u, p, t: np.sin(t) - p.k * x, {"k": 1}, [0]),
        100 + 0.1 * np.arange(1200),
    )
    data = nl.Data(
        model.simulate(nl.Data(t=t)) + 0.01 * np.random.default_rng(0).normal(size=1200), t=t
    )
    fitted_model = nl.fit(model, data).model
    for each in (fitted_model, fitted_model.replace({"k": 30})):
        stepper = each.stepper()
        assert_close(np.array([stepper.step() for _ in t]), each.simulate(data), 1e-4)
    assert nl.DiscreteModel(lambda x, *_: x, {}, [0]).linearize(data=data).dt == pytest.approx(0.1)


def test_the_number_of_inputs_is_not_guessed_where_it_is_open():
    model = nl.StaticModel(lambda u, p: np.sum(p.a * u), {"a": np.ones(20)})
    with pytest.raises(nl.ModelError, match="could have 1 or 20 inputs"):
        model.to_c()
    assert pickle.loads(pickle.dumps(model)).simulate(nl.Data(u=np.ones((1, 20)))) == 20
