"""A method or a criterion is one class and one line, as docs/architecture.md says."""

import numpy as np
import pytest
from scipy.optimize import minimize

import nlident as nl
from nlident.fitting.methods import METHODS
from nlident.fitting.methods.local import GaussNewtonMethod
from nlident.fitting.methods.method import Method
from nlident.objectives.criteria import CRITERIA
from nlident.objectives.criteria.least_squares import Criterion
from nlident.solvers.problem import Outcome

X = np.linspace(0, 4, 30)
Y = 2 * np.exp(-0.7 * X) + 0.01 * np.random.default_rng(0).normal(size=30)
DECAY = nl.StaticModel(lambda u, p: p.a * np.exp(-p.k * u[0]), {"a": 1.0, "k": 1.0})


class Simplex(Method):
    name = "simplex"
    descent = GaussNewtonMethod.descent

    def solve(self, run, start):
        found = minimize(run.problem.value, start, method="Nelder-Mead", tol=1e-12)
        return Outcome(found.x, found.fun, found.success, found.message, found.nit, 0)


class Doubled(Criterion):
    def first_tuning(self, objective, theta):
        return objective.tuning._replace(weights=(2.0,))


def test_a_new_method_gets_the_whole_result(monkeypatch):
    monkeypatch.setitem(METHODS, "simplex", Simplex)
    result, usual = (nl.fit(DECAY, nl.Data(Y, X), method) for method in ("simplex", "auto"))
    assert result.method == "simplex"
    assert result.params == pytest.approx(usual.params, rel=1e-6)
    assert result.stderr == pytest.approx(usual.stderr, rel=1e-5)


@pytest.mark.parametrize("method", ["gauss-newton", "quasi-newton"])
def test_a_new_criterion_serves_any_method(monkeypatch, method):
    monkeypatch.setitem(CRITERIA, "doubled", Doubled)
    result = nl.fit(DECAY, nl.Data(Y, X), method, loss="doubled")
    assert result.cost == pytest.approx(4 * nl.fit(DECAY, nl.Data(Y, X)).cost)
