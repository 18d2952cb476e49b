"""`identify`, on plants that each kind of black box should win."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import nlident as nl
from linear_cases import closed_loop, record, reported, rmse
from narmax_cases import TRUTH, measure
from nlident.identifying import entry
from nlident.statespace import search


@pytest.fixture(autouse=True, scope="module")
def brief_races():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_ROUND_WORK", 0.3)
        patch.setattr(search, "_ENTRANTS", 3)
        patch.setattr(entry, "_HIDDEN", 2)
        yield


@pytest.fixture(scope="module")
def polynomial():
    return nl.identify(measure(samples=400), threads=1)


def winner(result):
    [chosen] = [each for each in result.candidates if each.chosen]
    return chosen.name


def test_a_polynomial_plant_gets_its_terms(polynomial):
    assert set(polynomial.params) == set(TRUTH)
    assert {each.name.split(",")[0] for each in polynomial.candidates} >= {
        "linear",
        "NARX",
        "neural",
    }
    own = rmse(polynomial.model, measure(samples=400), polynomial.model.memory)
    assert reported(polynomial, "free run") == pytest.approx(own, rel=1e-3)


def test_a_linear_plant_gets_a_linear_model_and_honest_scores(capsys):
    validation = record(seed=1)
    result = nl.identify(record(), validation, progress=True)
    assert "NARX models" in capsys.readouterr().err
    assert winner(result) == "linear, order 2"
    assert reported(result, "validation") < 0.055
    for each in result.candidates:
        error = rmse(each.model, validation, 50) / record().y.std()
        assert each.error == pytest.approx(error, rel=1e-6)


def test_a_saturation_gets_a_network():
    def saturated(seed):
        return record(400, 0.01, seed, distort=lambda v: np.tanh(v / 2))

    result = nl.identify(saturated(0))
    assert winner(result).startswith("neural")
    assert rmse(result.model, saturated(1), 20) < 0.03


def test_a_dead_time_and_a_direct_input_are_found():
    u, y = np.random.default_rng(0).uniform(-1, 1, (800, 2)), np.zeros(800)
    for t in range(30, 800):
        y[t] = 0.5 * y[t - 1] + u[t - 30, 0] ** 2 + u[t, 1]
    result = nl.identify(nl.Data(y[50:], u[50:]))
    assert result.params == pytest.approx({"y(t-1)": 0.5, "u1(t-30)^2": 1, "u2(t)": 1})


def test_feedback_is_told_of():
    with pytest.warns(nl.FitWarning, match="feedback"):
        nl.identify(closed_loop(300))


def test_other_processes_give_the_same_result(polynomial):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        other = nl.identify(measure(samples=400), executor=pool)
    assert str(other) == str(polynomial)


def test_the_candidates_are_shown_saved_and_pickled(polynomial, tmp_path):
    assert all(each.name in str(polynomial) for each in polynomial.candidates)
    assert "held-out error" in polynomial._repr_html_()
    nl.save(polynomial, tmp_path / "a.json")
    for other in (nl.load(tmp_path / "a.json"), pickle.loads(pickle.dumps(polynomial))):
        assert str(other) == str(polynomial)
        errors = [rmse(each.candidates[-1].model, measure(), 5) for each in (other, polynomial)]
        assert errors[0] == pytest.approx(errors[1])
    pytest.importorskip("matplotlib").use("agg")
    labels = polynomial.plot("candidates").axes[0].get_yticklabels()
    assert len(labels) == len(polynomial.candidates)
    pytest.importorskip("matplotlib.pyplot").close("all")
