"""Steppers and C files of ODEs that the integrator follows."""

import subprocess

import numpy as np
import pytest

import nlident as nl
from exported import Exported
from ode_cases import CASES
from oracles import assert_close

DATA = nl.Data(u=np.repeat(np.random.default_rng(0).normal(size=80), 4), dt=0.02)
COUNTER = nl.ODEModel(
    lambda x, u, p, t: -p.k * x,
    {"k": 1.0},
    [0],
    events=[nl.Event(lambda x, u, p, t: x + u, when=lambda x, u, p, t: u[0], direction=1)],
)
NAMES = ["pulse train", "friction", "ball", "doses", "held delay", "linear delay", "counter"]


def case(name):
    model = COUNTER if name == "counter" else CASES[name].model()
    u = DATA.u[:, None]
    return model, np.column_stack([u, np.roll(u, -1)]) if name == "linear delay" else u


@pytest.mark.parametrize("name", NAMES)
def test_a_stepper_agrees_with_simulate(name):
    model, inputs = case(name)
    stepper, expected = model.stepper(data=DATA), model.simulate(DATA)
    for _ in range(2):
        looked_and_stepped = [(stepper.output(u[0]), stepper.step(*u)) for u in inputs]
        for outputs in zip(*looked_and_stepped, strict=True):
            assert_close(np.array(outputs), expected, 1e-7)
        stepper.reset()


@pytest.mark.parametrize("name", NAMES[1:])
def test_exported_c_agrees_with_simulate_and_with_differences(name, tmp_path):
    model, inputs = case(name)
    exported = Exported(model.to_c(data=DATA), tmp_path, "-O0")
    assert_close(exported.simulate(inputs, DATA.t, 0.02), model.simulate(DATA), 1e-7)

    x = exported.x0
    for u, t in zip(inputs[:71], DATA.t, strict=False):
        x = exported.call("step", x, u, exported.p, t, 0.02)
    own, at = len(model.x0), np.r_[x, inputs[71], exported.p]
    edges = np.cumsum([len(x), inputs.shape[1]])
    chosen = [*range(own), *range(len(x), len(at))]
    for function in ("output", "step"):
        ups, downs = (
            [
                exported.call(function, *np.split(at + h, edges), 1.42, 0.02)[:own]
                for h in side * np.eye(len(at))[chosen]
            ]
            for side in (1e-5, -1e-5)
        )
        jacobian = exported.call(f"{function}_jacobian", *np.split(at, edges), 1.42, 0.02)
        assert_close(jacobian[:own, chosen], np.subtract(ups, downs).T / 2e-5, 1e-5)


def test_two_files_share_a_translation_unit_even_of_cpp(tmp_path):
    sources = [CASES[name].model().to_c(name, data=DATA) for name in ("ball", "friction")]
    Exported(CASES["lag"].model().to_c(), tmp_path, "-O0")  # skips without a compiler
    (tmp_path / "both.c").write_text("".join(sources))
    for language in ("c", "c++"):
        command = ["cc", "-x", language, "-Wall", "-Werror", "-fsyntax-only", "both.c"]
        subprocess.run(command, cwd=tmp_path, check=True)


def test_a_delay_beyond_the_exported_memory_is_nan(tmp_path):
    exported = Exported(CASES["held delay"].model().to_c(data=DATA), tmp_path, "-O0")
    exported.p[1] *= 3
    assert np.isnan(exported.simulate(DATA.u[:, None], DATA.t, 0.02)[-1])


def test_a_stepper_names_chatter_and_keeps_its_state():
    stepper = CASES["ball"].model().stepper(dt=20)
    with pytest.raises(FloatingPointError, match="chatters"):
        stepper.step()
    assert stepper.x.tolist() == [10, 0]
