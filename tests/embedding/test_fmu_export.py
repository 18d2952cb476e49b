"""Exported FMUs, as FMPy runs them."""

import shutil
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest

import nlident as nl
from ode_cases import CASES
from oracles import assert_close

fmpy = pytest.importorskip("fmpy")
validation = pytest.importorskip("fmpy.validation")
fmi1 = pytest.importorskip("fmpy.fmi1")
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

U = np.repeat(np.random.default_rng(0).normal(size=20), 4)
DATA = nl.Data(u=U, dt=0.0625)


def lag(**options):
    return nl.DiscreteModel(
        lambda x, u, p, t: p.a * x + np.tanh(u) + 0.1 * np.sin(t), {"a": 0.8}, [0.3], **options
    )


def pendulum(**options):
    return nl.ODEModel(
        lambda x, u, p, t: [x[1], u[0] - p.k * np.sin(x[0]) - 0.3 * x[1]],
        {"k": 4.0},
        [1, 0],
        output=lambda x, u, p, t: [x[0], p.k * x[1] * u[0]],
        **options,
    )


def black_box(specification):
    u = np.random.default_rng(1).normal(size=300)
    record = nl.Data(u=u, dt=0.0625)
    plant = nl.DiscreteModel(lambda x, u, p, t: p.a * x + u, {"a": 0.7}, [0])
    y = plant.simulate(record) + 0.01 * np.random.default_rng(2).normal(size=300)
    return nl.fit(specification, nl.Data({"level": y}, {"flow": u}, dt=0.0625)).model


MODELS = {
    "ode": pendulum,
    "equal steps": lambda: pendulum(substeps=8),
    "linear inputs": lambda: pendulum(substeps=8, inputs="linear"),
    "stiff": lambda: nl.ODEModel(
        lambda x, u, p, t: [p.k * (np.sin(x[1]) - x[0]), u[0] - x[0]], {"k": 1e6}, [0, 0]
    ),
    "counter": lambda: nl.ODEModel(
        lambda x, u, p, t: -p.k * x,
        {"k": 1.0},
        [0],
        events=[nl.Event(lambda x, u, p, t: x + u, when=lambda x, u, p, t: u[0], direction=1)],
    ),
    **{name: CASES[name].model for name in ("ball", "doses", "friction", "held delay")},
    "discrete": lambda: lag(output=lambda x, u, p, t: x + p.a * u),
    "static": lambda: nl.StaticModel(lambda u, p: p.a * u[0] ** 2, {"a": 2.0}),
    "narmax": lambda: black_box(nl.Narmax(2, 2, degree=2)),
    "state space": lambda: black_box(nl.StateSpace(1)),
}


@pytest.fixture(scope="module", autouse=True)
def _strict_and_quick_compiler():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CFLAGS", "-O0 -pedantic -Wall -Wextra -Werror")
        yield


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A model, its FMU, and the folder in which that is unpacked."""
    made = {}

    def export(name):
        if name not in made:
            model, folder = MODELS[name](), tmp_path_factory.mktemp("fmu")
            model.to_fmu(path := folder / f"{name}.fmu", data=DATA)
            made[name] = model, str(path), fmpy.extract(path, folder / "unpacked")
        return made[name]

    return export


def instance(folder, kind="CoSimulation"):
    """Initialized, and with the value references by name."""
    description = fmpy.read_model_description(folder, validate=False)
    fmu = fmpy.instantiate_fmu(folder, description, kind)
    fmu.setupExperiment(startTime=0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    return fmu, {each.name: each.valueReference for each in description.modelVariables}


def run(folder, kind, u=U, **options):
    """With each input held from its sample to the next."""
    variables = fmpy.read_model_description(folder, validate=False).modelVariables
    [name] = [each.name for each in variables if each.causality == "input"]
    t = DATA.t[: len(u)]
    steps = list(zip(np.repeat(t, 2)[1:], np.repeat(u, 2)[:-1], strict=True))
    result = fmpy.simulate_fmu(
        folder,
        validate=False,
        fmi_type=kind,
        stop_time=t[-1],
        input=np.array(steps, [("time", float), (name, float)]),
        **{"output_interval": 0.0625, "relative_tolerance": 1e-10, "record_events": False}
        | options,
    )
    return np.squeeze(np.column_stack([result[name] for name in result.dtype.names[1:]]))


@pytest.mark.parametrize("name", MODELS)
def test_an_export_is_valid(name, exported):
    assert validation.validate_fmu(exported(name)[1]) == []


@pytest.mark.parametrize("name", [name for name in MODELS if name != "linear inputs"])
def test_cosimulation_agrees_with_simulate(name, exported):
    model, path, _ = exported(name)
    skipped = model.memory if name == "narmax" else 0
    simulated = nl.FMUModel(path, []).simulate(nl.Data(u=U[skipped:], dt=0.0625))
    assert_close(simulated, model.simulate(DATA)[skipped:], 1e-6)


@pytest.mark.parametrize("name", ["stiff", "ball", "doses", "held delay"])
def test_fmpy_cosimulates_by_itself(name, exported):
    model, _, folder = exported(name)
    assert_close(run(folder, "CoSimulation"), model.simulate(DATA), 1e-6)


@pytest.mark.parametrize("name", ["ode", "equal steps", "stiff", "ball", "doses", "friction"])
def test_model_exchange_agrees_with_simulate(name, exported):
    model, _, folder = exported(name)
    assert_close(run(folder, "ModelExchange"), model.simulate(DATA), 1e-5)


def test_a_host_does_not_step_over_brief_pulses_of_a_model_without_inputs(tmp_path):
    case = CASES["wave"]
    case.model().to_fmu(path := tmp_path / "wave.fmu")
    result = fmpy.simulate_fmu(
        str(path), validate=False, fmi_type="ModelExchange", stop_time=8, output_interval=1
    )
    assert result["y"][-1] == pytest.approx(case.model().simulate(case.data())[-1], rel=1e-6)


def test_a_jump_of_an_input_fires_an_event_in_model_exchange(exported):
    model, _, folder = exported("counter")
    between = np.arange(len(U)) % 4 > 0  # at the jump itself, FMPy records what came after
    assert_close(run(folder, "ModelExchange")[between], model.simulate(DATA)[between], 1e-5)


@pytest.mark.parametrize("kind", ["CoSimulation", "ModelExchange"])
def test_parameters_and_states_can_be_set(kind, exported):
    model, _, folder = exported("ball")
    other = model.replace(params={"g": 7.0, "e": 0.6}, x0=[6, 0])
    outputs = run(folder, kind, start_values={"g": 7.0, "e": 0.6, "x[0]": 6})
    assert_close(outputs, other.simulate(DATA), 1e-5)


def test_linear_inputs_follow_the_slopes_that_the_host_gives(exported):
    model, _, folder = exported("linear inputs")
    (fmu, at), outputs = instance(folder), []
    for t, u, slope in zip(DATA.t, U, np.diff(U, append=0) / 0.0625, strict=True):
        fmu.setReal([at["u"]], [u])
        fmu.setRealInputDerivatives([at["u"]], [1], [slope])
        outputs.append(fmu.getReal([at["y[0]"], at["y[1]"]]))
        fmu.doStep(t, 0.0625)
    fmu.freeInstance()
    assert_close(np.array(outputs), model.simulate(DATA), 1e-12)


@pytest.mark.parametrize("name", ["discrete", "held delay", "equal steps"])
@pytest.mark.parametrize("span", [0.0625 / 3, 0.25])
def test_the_host_may_step_at_another_interval(name, span, exported):
    model, _, folder = exported(name)
    (fmu, at), outputs = instance(folder), []
    for k, u in enumerate(U[::4]):
        fmu.setReal([at["u"]], [u])
        outputs += fmu.getReal([at.get("y", at.get("y[0]"))])
        for j in range(round(0.25 / span)):
            fmu.doStep(0.25 * k + j * span, span)
    fmu.freeInstance()
    assert_close(np.array(outputs), model.simulate(DATA).reshape(len(U), -1)[::4, 0], 1e-7)


@pytest.mark.parametrize("name", ["held delay", "ball", "discrete"])
def test_a_state_can_be_restored_and_carried_to_another_instance(name, exported):
    def advance(fmu, samples):
        for k in samples:
            fmu.setReal([at["u"]], [U[k]])
            fmu.doStep(DATA.t[k], 0.0625)
        return fmu.getReal([at["y"]])

    (first, at), (second, _) = (instance(exported(name)[2]) for _ in range(2))
    advance(first, range(30))
    state = first.getFMUstate()
    expected = advance(first, range(30, 60))
    assert advance(second, range(3)) != expected
    first.setFMUstate(state)
    second.setFMUstate(carried := second.deSerializeFMUstate(first.serializeFMUstate(state)))
    assert advance(first, range(30, 60)) == advance(second, range(30, 60)) == expected
    for fmu, kept in ((first, state), (second, carried)):
        fmu.freeFMUstate(kept)
        fmu.freeInstance()


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("ode", "CoSimulation"),
        ("ode", "ModelExchange"),
        ("friction", "ModelExchange"),
        ("linear inputs", "CoSimulation"),
        ("discrete", "CoSimulation"),
    ],
)
def test_directional_derivatives_agree_with_differences(name, kind, exported):
    fmu, at = instance(exported(name)[2], kind)
    unknowns = [number for each, number in at.items() if each.startswith(("y", "der"))]
    knowns = sorted(set(at.values()) - set(unknowns))
    point, seed = np.random.default_rng(3).uniform(0.5, 1, (2, len(knowns)))
    fmu.setReal(knowns, point)
    if kind == "ModelExchange":
        fmu.newDiscreteStates()
    found, sides = fmu.getDirectionalDerivative(unknowns, knowns, seed), []
    for size in (1e-6, -1e-6):
        fmu.setReal(knowns, point + size * seed)
        sides.append(fmu.getReal(unknowns))
    fmu.freeInstance()
    assert_close(np.array(found), np.subtract(*sides) / 2e-6, 1e-7)


def test_the_description_has_names_and_direct_dependencies(exported):
    box = fmpy.read_model_description(exported("narmax")[1])
    assert [each.name for each in box.modelVariables[:2]] == ["flow", "level"]
    assert box.modelExchange is None
    ode = fmpy.read_model_description(exported("ode")[1])
    read = [[each.name for each in output.dependencies] for output in ode.outputs]
    assert read == [["x[0]"], ["u", "x[1]"]]


def test_an_experiments_constants_become_parameters(tmp_path):
    model = nl.DiscreteModel(
        lambda x, u, p, t: p.a * x + p.gain * u, {"a": 0.5}, x0=lambda p: [p.a * p.gain]
    )
    data = nl.Data(u=U, dt=0.0625, constants={"gain": 3})
    model.to_fmu(path := tmp_path / "lag.fmu", data=data)
    assert_close(nl.FMUModel(path, {"gain": 3}).simulate(DATA), model.simulate(data), 1e-12)


def test_names_stay_text(tmp_path):
    odd = ['"/><a b="&amp;', "*/ #error @ %s ??/", "höhe\n\x00\ud800", "x[0]"]
    model = nl.DiscreteModel(lambda x, u, p, t: p.y * x + np.sum(u), {"y": 0.5}, [1])
    data = nl.Data(u=dict.fromkeys(odd, U), dt=1)
    model.to_fmu(path := tmp_path / '1 "; odd.fmu', data=data)
    assert validation.validate_fmu(str(path)) == []
    names = [each.name for each in fmpy.read_model_description(path).modelVariables]
    assert names == [*odd[:2], r"höhe\n\x00\ud800", "x[0]", "y_2", "y", "x[0]_2"]
    assert_close(nl.FMUModel(path, []).simulate(data), model.simulate(data), 1e-12)


def test_a_step_that_fails_is_an_error(exported):
    fmu, at = instance(exported("ode")[2])
    for wrong in (lambda: fmu.doStep(0, -1), lambda: fmu.setReal([at["y[0]"]], [1])):
        with pytest.raises(fmi1.FMICallException):
            wrong()
    fmu.setReal([at["k"]], [np.nan])
    with pytest.raises(fmi1.FMICallException):
        fmu.doStep(0, 0.1)
    fmu.freeInstance()


@pytest.mark.parametrize(
    ("variable", "value", "reason"),
    [
        ("PATH", "", "no C compiler"),
        ("CC", "absent-cc", "not found"),
        ("CFLAGS", "--bad", "failed"),
    ],
)
def test_without_a_binary_it_says_so(variable, value, reason, tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(variable, value)
    with pytest.warns(UserWarning, match=f"no binary.*{reason}") as caught:
        lag().to_fmu(path := tmp_path / "lag.fmu", 0.5, data=DATA)
    assert caught[0].filename == __file__
    assert fmpy.supported_platforms(path) == ["c-code"]
    assert validation.validate_fmu(str(path)) == []
    assert float(fmpy.read_model_description(path).defaultExperiment.stepSize) == 0.5
    with zipfile.ZipFile(path) as archive:
        assert "model_step" in archive.read("sources/model.c").decode()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space")

    (path := tmp_path / "lag.fmu").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="no space"):
        lag().to_fmu(path, data=DATA)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("name", ["ball", "discrete", "narmax"])
def test_the_sanitizers_find_nothing(name, exported, tmp_path):
    command = ["cc", "-std=c99", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    program = tmp_path / "host"
    (empty := tmp_path / "empty.c").write_text("int main(void) { return 0; }")
    for probe in ([*command, empty, "-o", program], [program]):
        if subprocess.run(probe, capture_output=True, check=False).returncode:
            pytest.skip("needs the sanitizers")
    folders = Path(exported(name)[2], "sources"), Path(fmpy.__file__).with_name("c-code")
    host = Path(__file__).with_name("fmu_host.c")
    command += [*(f"-I{folder}" for folder in folders), host, "-o", program, "-lm"]
    subprocess.run(command, check=True)
    subprocess.run([program], check=True, timeout=60)
