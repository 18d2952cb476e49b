import contextlib
import json
import os
import pickle
import random
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import heavy_oil
import nlident as nl
import robertson
from model_cases import KINDS, fitted

SAVED = Path(__file__).parents[1] / "saved"
every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def assert_same_result(loaded, result):
    assert str(loaded) == str(result)
    for name in (
        "params",
        "stderr",
        "names",
        "covariance",
        "undetermined",
        "cost",
        "aic",
        "bic",
        "warnings",
    ):
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name))
    np.testing.assert_equal(loaded.confidence_intervals(), result.confidence_intervals())


def test_loaded_models_simulate_bit_for_bit_in_a_new_process(tmp_path):
    cases = [fitted(kind) for kind in KINDS]
    stiff = robertson.measured(robertson.exact())
    cases.append((nl.fit(robertson.model(), stiff), stiff))
    for index, (result, _) in enumerate(cases):
        nl.save(result, tmp_path / f"{index}.json")
    script = (
        "import pickle, sys, nlident as nl\n"
        "data = enumerate(pickle.load(sys.stdin.buffer))\n"
        "pickle.dump([nl.load(f'{i}.json').model.simulate(d) for i, d in data], sys.stdout.buffer)"
    )
    sent = pickle.dumps([data for _, data in cases])
    done = subprocess.run(
        [sys.executable, "-c", script], input=sent, cwd=tmp_path, capture_output=True, check=True
    )
    for (result, data), y in zip(cases, pickle.loads(done.stdout), strict=True):
        assert y.tobytes() == result.model.simulate(data).tobytes()


@every_kind
def test_a_result_comes_back_whole_and_refits(kind, path):
    result, data = fitted(kind)
    nl.save(result, path)
    first, loaded = path.read_bytes(), nl.load(path)
    assert_same_result(loaded, result)
    nl.save(loaded, path)
    assert path.read_bytes() == first
    assert nl.fit(loaded.model, data).cost == pytest.approx(result.cost, rel=1e-4)
    np.testing.assert_allclose(
        nl.reference.simulate(loaded.model, data[:20]), result.model.simulate(data[:20]), atol=1e-12
    )
    if kind != "narmax":
        assert np.array_equal(loaded.band(data).upper, result.band(data).upper)


@every_kind
def test_a_result_pickles_without_its_functions(kind):
    result, data = fitted(kind)
    other = pickle.loads(pickle.dumps(result))
    assert_same_result(other, result)
    assert np.array_equal(other.model.simulate(data), result.model.simulate(data))


@pytest.mark.parametrize("kind", ["static", "discrete", "ode", "narmax"])
def test_files_of_version_1_still_open(kind):
    path = SAVED / f"v1-{kind}.json"
    loaded, (result, data) = nl.load(path), fitted(kind)
    assert json.loads(path.read_bytes())["version"] == 1
    assert loaded.names == result.names
    np.testing.assert_allclose(loaded.covariance, result.covariance, rtol=1e-2, atol=1e-12)
    np.testing.assert_allclose(loaded.model.simulate(data), result.model.simulate(data), atol=1e-4)


@pytest.mark.filterwarnings("ignore::nlident.FitWarning")
@pytest.mark.parametrize("options", [{"method": "multistart", "starts": 3}, {"max_evals": 4}])
def test_undetermined_and_unfinished_results(path, options):
    result = nl.fit(heavy_oil.MODEL, heavy_oil.synthetic_data(), **options)
    nl.save(result, path)
    loaded = nl.load(path)
    assert str(loaded) == str(result)
    np.testing.assert_equal(loaded.covariance, result.covariance)
    assert [each.params for each in loaded.optima] == [each.params for each in result.optima]


def test_a_model_that_was_never_used(path):
    nl.save(nl.DiscreteModel(lambda x, u, p, t: p.a * x + u[1], {"a": 0.5}, [0]), path)
    assert nl.load(path).simulate(nl.Data(u=np.ones((3, 2)))).tolist() == [0, 1, 1.5]
    with pytest.raises(nl.DataError, match="u has 1 column, but the model takes 2"):
        nl.load(path).simulate(nl.Data(u=np.ones(3)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_byte_order_mark_or_other_line_ends_change_nothing(path, encoding, newline):
    nl.save(fitted("static")[0], path)
    text = json.dumps(json.loads(path.read_text()), ensure_ascii=False, indent=1, sort_keys=True)
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    assert_same_result(nl.load(path), fitted("static")[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: b"", "not a file of nlident"),
        (lambda text: pickle.dumps([1, 2]), "not a file of nlident"),
        (lambda text: b'["nlident"]', "not a file of nlident"),
        (lambda text: b'["nlident",' + b"[" * 100_000, "damaged"),
        (lambda text: text.replace(b'"version": 2', b'"version": 3'), "version 3.*upgrade"),
        (
            lambda text: text.replace(b'"sin"', b'"system"'),
            r"nodes\[\d+\]\[0\] should be a known operation",
        ),
        (lambda text: text.replace(b'["p", 2]', b'["p", 3]'), "a whole number from 0 to 2"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(path, change, message):
    nl.save(fitted("ode")[0], path)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(nl.DataError, match=message):
        nl.load(path)


def test_an_oversized_file_is_not_read(path):
    with path.open("wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(nl.DataError, match="the limit is 250,000,000"):
        nl.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    path.write_text("old")
    with pytest.raises(nl.ModelError, match="ExternalModel"):
        nl.save(nl.ExternalModel(lambda p, data: 0, {}), path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        nl.save(fitted("ode")[0], path)
    assert [(each, each.read_text()) for each in path.parent.iterdir()] == [(path, "old")]


def test_what_a_killed_save_left_is_removed_by_the_next(path):
    script = (
        "import os, sys, nlident as nl\n"
        "os.fsync = lambda _: print(flush=True) or sys.stdin.read()\n"
        "nl.save(nl.StaticModel(lambda u, p: u[0], {}), sys.argv[1])"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as writer:
        writer.stdout.readline()
        nl.save(fitted("static")[0], path)
        assert len(list(path.parent.iterdir())) == 2  # it is still at work
        writer.kill()
    nl.save(fitted("static")[0], path)
    assert list(path.parent.iterdir()) == [path]


def changed(path, **members):
    document = json.loads((SAVED / "v1-ode.json").read_text()) | {"result": None}
    f = document["model"]["traces"][0]["f"]
    for name, more in members.items():
        f[name] = f.get(name, []) + more
    path.write_text(json.dumps(document))
    return path


def test_small_files_that_mean_much_work(path):
    table = {"shape": [100_000], "values": list(range(100_000))}
    assert nl.load(changed(path, tables=[table], nodes=[["search", 0, 0]] * 20_000))
    for members, message in [
        ({"nodes": [["sum"] + [i] * 200_000 for i in (6, 7)]}, "300,000 terms"),
        ({"tables": [{"shape": [0, 10**8, 10**8], "values": []}]}, "possible shape"),
        ({"junk": [[]] * 2_000_001}, "the limit is 2,000,000"),
    ]:
        with pytest.raises(nl.DataError, match=message):
            nl.load(changed(path, **members))


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@pytest.mark.parametrize("kind", ["static", "discrete", "ode", "narmax"])
def test_fuzzed_files_are_refused_or_work(kind, path):
    junk = [
        None,
        True,
        -1,
        0,
        1,
        2,
        7,
        2**70,
        1e308,
        -0.5,
        "nan",
        "inf",
        "",
        "x",
        "p",
        "u",
        "sum",
        "select",
        "search",
        "lookup",
    ]
    junk += [
        "pow",
        "gather",
        "dx",
        "y(t-500)",
        [],
        [0],
        ["x", 0],
        {},
        {"shape": [0, 3], "values": []},
        "} ; %0 = call",
    ]
    rng, text, data, opened = (
        random.Random(kind),
        (SAVED / f"v1-{kind}.json").read_text(),
        fitted(kind)[1][:9],
        0,
    )
    for _ in range(int(os.environ.get("NLIDENT_FUZZ", 250))):
        document = json.loads(text)
        every = list(places(document["model"] if rng.random() < 0.7 else document))
        for holder, key in rng.sample(every, rng.choice([1, 1, 2])):
            other, at = rng.choice(every)
            holder[key] = json.loads(
                json.dumps(rng.choice(junk) if rng.random() < 0.7 else other[at])
            )
        path.write_text(json.dumps(document))
        with contextlib.suppress(nl.DataError, nl.ModelError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = nl.load(path)
            assert repr(loaded)
            model = getattr(loaded, "model", loaded)
            assert len(model.simulate(data)) == 9
            assert "#include" in model.to_c()
            opened += 1
    assert opened > 10
