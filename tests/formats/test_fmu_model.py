import concurrent.futures
import gc
import multiprocessing
import os
import pickle
import subprocess
import sys
import tempfile
import zipfile

import numpy as np
import pytest

import fmus
import nlident as nl

fmpy = pytest.importorskip("fmpy")

RANDOM = np.random.default_rng(0)
T = 5 + np.cumsum(RANDOM.choice([0, 0.1, 0.25], 80))
FLOW, ON = np.repeat(RANDOM.integers(1, 9, 8), 10) / 4, np.arange(80) % 30 < 20
LEVEL = nl.Data(fmus.lag(T, FLOW * ON, 1 / 0.6, 2 * 1.7, 0.4), {"on": ON, "flow": FLOW}, t=T)
TRUE = {"tau": 0.6, "gain": 1.7, "level": 0.4, "pumps": 2}
X = np.column_stack([fmus.lag(T, FLOW, rate, 1.5) for rate in (0.4, 2.0)])


@pytest.fixture(scope="module")
def tank_path(tmp_path_factory):
    return fmus.tank(tmp_path_factory.mktemp("tank"))


@pytest.fixture(scope="module")
def lags_path(tmp_path_factory):
    return fmus.lags(tmp_path_factory.mktemp("lags"))


@pytest.fixture
def tank(tank_path):
    params = {"tau": nl.Param(2, 0.1, 5), "gain": nl.Param(1, 0, 4), "level": 0.0}
    return nl.FMUModel(tank_path, params | {"pumps": nl.Param(2, fixed=True)})


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """The folder in which this process and its children unpack."""
    gc.collect()
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return lambda: list(tmp_path.glob("nlident-*"))


@pytest.mark.parametrize("method", ["gauss-newton", "quasi-newton", "multistart"])
def test_the_parameters_of_another_tools_fmu_are_recovered(tank, method):
    result = nl.fit(tank, LEVEL, method, **({"starts": 3} if method == "multistart" else {}))
    assert result.params == pytest.approx(TRUE, rel=1e-5)
    again = pickle.loads(pickle.dumps(result)).model
    np.testing.assert_allclose(again.simulate(LEVEL), LEVEL.y, atol=1e-5)


def test_a_run_is_fmpys_own(tank_path):
    theirs = fmpy.simulate_fmu(
        str(tank_path), stop_time=2, output_interval=0.25, start_values={"tau": 0.5, "flow": 3.0}
    )
    model = nl.FMUModel(tank_path, {"tau": 0.5, "flow": 3.0}, inputs=[])
    np.testing.assert_allclose(model.simulate(nl.Data(t=theirs["time"])), theirs["level"])


def test_on_two_dask_workers(tank, temporary):
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(2, **options) as cluster, distributed.Client(cluster) as client:
        seen = set()
        result = nl.fit(tank, LEVEL, executor=client, callback=lambda _: seen.update(temporary()))
    assert result.params == pytest.approx(TRUE, rel=1e-6)
    assert len(seen) == 2
    assert not seen & set(temporary())


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_arrays_of_fmi_3_on_executors(lags_path, kind, temporary):
    model = nl.FMUModel(lags_path, ["rates", "gain"])
    assert model.params["rates"].lower.tolist() == [0.01, 0.01]
    data = nl.Data({"sum": X.sum(axis=1) + FLOW, "x[0]": X[:, 0], "x[1]": X[:, 1]}, FLOW, t=T)
    with (
        concurrent.futures.ThreadPoolExecutor(3)
        if kind == "threads"
        else concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    ) as pool:
        result = nl.fit(model, data, executor=pool)
        assert len(temporary()) == 1
    np.testing.assert_allclose([*result.params["rates"], result.params["gain"]], [0.4, 2, 1.5])
    del model, result
    gc.collect()
    assert not temporary()


def test_substeps_and_other_variables(lags_path):
    model = nl.FMUModel(
        lags_path, {"rates": [0.4, 2], "gain": 1.5}, outputs=["time", "x"], substeps=3
    )
    np.testing.assert_allclose(model.simulate(nl.Data(u=FLOW, t=T)), np.column_stack([T, X]))


def test_a_failed_run_is_a_rejected_step(lags_path, tank_path):
    data = nl.Data(fmus.lag(T, FLOW, 1 / 0.05, 1.0), FLOW, t=T)
    result = nl.fit(nl.FMUModel(tank_path, {"tau": 3.0}, inputs="flow"), data)
    assert result.params["tau"] == pytest.approx(0.05)
    with pytest.warns(nl.DivergenceWarning, match="sample 1: .* error after t = 0: 'too fast'"):
        y = nl.FMUModel(lags_path, {"rates": [60, 1]}).simulate(nl.Data(u=[1, 1, 1], dt=1))
    assert np.isnan(y).all(axis=1).tolist() == [False, True, True]


def test_what_a_killed_process_unpacked_is_removed_by_the_next(lags_path, temporary):
    script = (
        "import os, sys, nlident as nl; model = nl.FMUModel(sys.argv[1], {});"
        "model.simulate(nl.Data(u=[0], dt=1)); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, lags_path], check=True)
    [left] = temporary()
    os.utime(left / "in use", (0, 0))
    model = nl.FMUModel(lags_path, {})
    model.simulate(nl.Data(u=[0], dt=1))
    assert len(temporary()) == 1
    assert not left.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"params": {"gian": 1}}, "did you mean 'gain'.*it has 'rates', 'gain', 'u', 'x'"),
        ({"params": {"sum": 1}}, "no numeric parameter 'sum'"),
        ({"params": {"rates": 1}}, r"shape, \(2,\)"),
        ({"params": {"rates": [0, 1]}}, "the FMU's own limits"),
        ({"params": {"u": 1}}, "left out of inputs"),
        ({"params": {}, "inputs": ["gain"]}, "no numeric input 'gain'; it has 'u'"),
        ({"params": {}, "outputs": ["y"]}, "it has 'x', 'sum'"),
    ],
)
def test_a_wrong_name_lists_the_right_ones(lags_path, arguments, message):
    with pytest.raises(nl.ModelError, match=message):
        nl.FMUModel(lags_path, **arguments)


def test_data_that_do_not_suit_the_fmu(tank, tank_path):
    for data, message in [
        (nl.Data(u=FLOW, dt=1), r"1 column, but the FMU's inputs are \['flow', 'on'\]"),
        (nl.Data(X, X, dt=1), "y has 2 columns"),
        (nl.Data(u=[[1, 0.5]], dt=1), r"u\[0, 1\] is for an input that takes whole numbers"),
        (nl.Data(u=X), "a dt or a t"),
    ]:
        with pytest.raises(nl.DataError, match=message):
            tank.simulate(data)
    with pytest.raises(nl.ModelError, match="Integer, which cannot be estimated"):
        nl.FMUModel(tank_path, ["pumps"])


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(*change(name, old.read(name)))
    return target


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda name, text: (name.replace("modelD", "d"), text), "not an FMU"),
        (lambda name, text: (name, text.replace(b"</fmiModel", b"<")), "damaged"),
        (lambda name, text: (name, text.replace(b"<CoSimulation", b"<ModelExchange")), "co-simul"),
        (lambda name, text: (name.replace(fmpy.platform_tuple, "z80-cpm"), text), "has 'z80-cpm'"),
        (lambda name, text: (name, b"junk" if "binaries" in name else text), "cannot be loaded"),
        (lambda name, text: (name, text.replace(b'Size="true"', b'Size="false"')), "one length"),
    ],
)
def test_an_unusable_fmu_is_a_clear_error(lags_path, tmp_path, change, message):
    path, folder = rewritten(lags_path, tmp_path / "other.fmu", change), os.getcwd()
    with pytest.raises(ValueError, match=message):
        nl.FMUModel(path, {}).simulate(nl.Data(u=FLOW, t=T))
    assert os.getcwd() == folder


def test_so_is_a_file_that_is_cut_or_altered(lags_path, tmp_path):
    whole = lags_path.read_bytes()
    for contents in (b"", b"text", whole[: len(whole) // 2], whole[:4000] + b"??" + whole[4002:]):
        (tmp_path / "other.fmu").write_bytes(contents)
        with pytest.raises(nl.ModelError, match="not an FMU, or is damaged"):
            nl.FMUModel(tmp_path / "other.fmu", {})
