"""The examples, most of them on public measurements."""

import numpy as np
import pytest

import benchmark_data
import cascaded_tanks
import emps
import nist
import quickstart
import silverbox


def test_quickstart(capsys):
    result = quickstart.main()
    for name, truth in {"gain": 2.0, "damping": 0.4, "length": 0.8}.items():
        assert abs(result.params[name] - truth) < 4 * result.stderr[name]
    assert "std. error" in capsys.readouterr().out


def test_cascaded_tanks():
    train, test = benchmark_data.tanks()
    assert benchmark_data.score(cascaded_tanks.best_fit(train).model, test, warmup=50) <= 0.31


def test_emps():
    train, test = benchmark_data.emps()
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


@pytest.mark.parametrize("name", nist.FORMULAS)
def test_nist_certified_values(name):
    regression = nist.read(name)
    for start in regression.starts:
        result = nist.fit(name, regression, start)
        assert result.success
        assert nist.digits(result.params["b"], regression.certified) >= 6
        if name != "Lanczos1":  # its residuals are rounding errors
            assert nist.digits(result.stderr["b"], regression.deviations) >= 4
