"""The examples, most of them on public measurements."""

import importlib
import re
import warnings

import numpy as np
import pytest
from scipy.optimize import differential_evolution

import benchmark_data
import cascaded_tanks
import emps
import heavy_oil
import inertial_platform
import nist
import nlident as nl
import petab_fit
import quickstart
import repeated_doses
import silverbox
import tanks_refined
import wiener_hammerstein


def test_quickstart(capsys):
    result = quickstart.main()
    for name, truth in {"gain": 2.0, "damping": 0.4, "length": 0.8}.items():
        assert abs(result.params[name] - truth) < 4 * result.stderr[name]
    assert "std. error" in capsys.readouterr().out


def test_cascaded_tanks_from_bounds_alone():
    train, test = benchmark_data.tanks()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.FitWarning)
        results = [nl.fit(cascaded_tanks.model(), train, "foraging", seed=s) for s in range(20)]
    assert sum(result.cost <= 1.01 * cascaded_tanks.BEST_KNOWN_COST for result in results) >= 19
    assert all(result.success for result in results)  # the optimum lies on kinks
    assert benchmark_data.score(results[0].model, test, warmup=50) <= 0.31


def test_repeated_doses():
    result = repeated_doses.main()
    for name, truth in repeated_doses.TRUTH.items():
        assert np.all(abs(result.params[name] - truth) < 4 * result.stderr[name])


@pytest.mark.filterwarnings("ignore::nlident.IdentifiabilityWarning")
def test_a_petab_fit():
    pytest.importorskip("libsbml")
    result = petab_fit.main()
    assert result.success
    assert result.log_likelihood == pytest.approx(-138.222, abs=0.01)


def test_refined_tanks():
    train, test = benchmark_data.tanks()
    with pytest.warns(nl.FitWarning, match="If the plant is disturbed"):
        result = tanks_refined.fit(train)
    assert benchmark_data.score(result.model, test, warmup=50) <= 0.18


@pytest.mark.parametrize(
    "name", ["lorenz", "robertson", "paper_adjoint", "paper_compensation", "paper_narmax"]
)
def test_the_other_examples_run(name, capsys):
    importlib.import_module(name).main()
    assert re.search("Fit by|iterations", capsys.readouterr().out)


def test_inertial_platform():
    found = inertial_platform.main()
    limits = np.log(inertial_platform.BOUNDS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.DivergenceWarning)
        peer = differential_evolution(
            lambda z: np.log(inertial_platform.itae(np.exp(z))),
            limits,
            seed=0,
            maxiter=25,
            polish=False,
        )
    assert found.success
    assert found.fun <= min(
        inertial_platform.itae(inertial_platform.PAPER), 1.01 * np.exp(peer.fun)
    )


@pytest.mark.filterwarnings("ignore::nlident.FitWarning")  # five parameters hardly matter
@pytest.mark.parametrize("search", [None, {"adaptive": False}])
def test_heavy_oil(search):
    data = heavy_oil.synthetic_data()
    result = nl.fit(heavy_oil.MODEL, data, "foraging", search=search)
    truth = heavy_oil.TRUTH.simulate(data)
    assert result.cost <= np.sum((truth - data.y) ** 2) / 2
    assert np.std(result.model.simulate(data) - truth) < 0.001


def test_emps():
    train, test = benchmark_data.emps()
    with pytest.warns(nl.FitWarning, match="If the plant is disturbed"):
        result = emps.fit(train)
    assert benchmark_data.score(result.model, test, warmup=20) <= 0.010
    for name in ("mass", "viscous", "coulomb"):
        assert result.params[name] == pytest.approx(emps.PUBLISHED[name], rel=0.1)


def test_silverbox():
    train, tests = benchmark_data.silverbox()
    result = silverbox.fit(train)
    scores = [1000 * benchmark_data.score(result.model, test, 50) for test in tests.values()]
    assert result.success
    assert np.all(np.array(scores) <= [0.23, 0.30, 0.24])


def test_wiener_hammerstein_as_blocks():
    train = benchmark_data.wiener_hammerstein()[0]
    with pytest.warns(nl.FitWarning, match="If the plant is disturbed"):
        result = wiener_hammerstein.fit(train[:20_000])
    assert "feedback" not in str(result)
    assert result.success
    assert benchmark_data.score(result.model, train[80_000:], 50) <= 0.32e-3


@pytest.mark.parametrize("name", nist.FORMULAS)
def test_nist_certified_values(name):
    regression = nist.read(name)
    for start in regression.starts:
        result = nist.fit(name, regression, start)
        assert result.success
        assert nist.digits(result.params["b"], regression.certified) >= 6
        if name != "Lanczos1":  # its residuals are rounding errors
            assert nist.digits(result.stderr["b"], regression.deviations) >= 4
