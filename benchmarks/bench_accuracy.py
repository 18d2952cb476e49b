"""Free-run errors on the public test sets, and certified digits on NIST's regressions."""

import warnings

import numpy as np
from scipy.optimize import curve_fit

import benchmark_data
import cascaded_tanks
import emps
import nist
import nlident as nl
import silverbox
import tanks_refined
from benchmark_data import score


def test_tanks(row, target):
    train, test = benchmark_data.tanks()
    simple = score(nl.fit(cascaded_tanks.model(), train, "foraging").model, test, 50)
    refined = score(tanks_refined.fit(train).model, test, 50)
    row("accuracy", "Tanks, simple model", {"RMSE": f"{simple:.3f} V"})
    row("accuracy", "Tanks, refined model", {"RMSE": f"{refined:.3f} V", "Published": "0.18 V"})
    target("Tanks, simple model, V", simple, at_most=0.31)
    target("Tanks, refined model, V", refined, at_most=0.18)


def test_emps(row, target):
    train, test = benchmark_data.emps()
    result = emps.fit(train)
    error = 1000 * score(result.model, test, 20)
    row("accuracy", "EMPS", {"RMSE": f"{error:.2f} mm", "Published": "2.64 mm"})
    target("EMPS, mm", error, at_most=10)
    names = "mass", "viscous", "coulomb"
    off = max(abs(result.params[name] / emps.PUBLISHED[name] - 1) for name in names)
    target("EMPS mass and frictions, most % off the published", 100 * off, at_most=10)


def test_silverbox(row, target):
    train, tests = benchmark_data.silverbox()
    result = silverbox.fit(train)
    for (name, test), most in zip(tests.items(), (0.23, 0.30, 0.24), strict=True):
        error = 1000 * score(result.model, test, 50)
        row("accuracy", f"Silverbox {name}", {"RMSE": f"{error:.3f} mV"})
        target(f"Silverbox {name}, mV", error, at_most=most)


def test_certified_digits(row):
    """Of NIST's 54 runs, with each library's defaults, and SciPy also as an expert sets it."""
    import lmfit

    def with_nlident(name, regression, start):
        result = nist.fit(name, regression, start)
        return result.params["b"], result.stderr["b"]

    def with_scipy(name, regression, start, **options):
        x = np.squeeze(regression.x.T)
        found, covariance = curve_fit(
            lambda _, *b: nist.FORMULAS[name](x, b), None, regression.y, start, **options
        )
        return found, np.sqrt(np.diag(covariance))

    def with_lmfit(name, regression, start):
        x, params = (
            np.squeeze(regression.x.T),
            lmfit.create_params(**{f"b{i}": b for i, b in enumerate(start)}),
        )
        found = lmfit.minimize(lambda p: nist.FORMULAS[name](x, np.array(p)) - regression.y, params)
        return np.array([(p.value, p.stderr) for p in found.params.values()], dtype=float).T

    def counts(solve):
        estimates = errors = 0
        for name in nist.FORMULAS:
            regression = nist.read(name)
            for start in regression.starts:
                try:
                    found, deviations = solve(name, regression, start)
                except (RuntimeError, ValueError):
                    continue
                estimates += nist.digits(found, regression.certified) >= 6
                errors += name != "Lanczos1" and nist.digits(deviations, regression.deviations) >= 4
        return {"6 digits in the estimates, of 54": estimates, "4 in the deviations, of 52": errors}

    def with_tuned_scipy(*problem):
        tolerances = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
        options = {"method": "trf", "jac": "cs", "x_scale": "jac", "max_nfev": 10_000}
        return with_scipy(*problem, **tolerances, **options)

    solvers = {
        "nlident, by default": with_nlident,
        "`curve_fit`, with complex-step derivatives and tolerances of 1e-15": with_tuned_scipy,
        "`curve_fit`, by default": with_scipy,
        "lmfit, by default": with_lmfit,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, solve in solvers.items():
            row("nist", name, counts(solve))


def test_nist_from_all_ones(target):
    solved = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in nist.FORMULAS:
            regression = nist.read(name)
            starts = np.ones_like(regression.certified), regression.certified
            found, best = (nist.fit(name, regression, start).cost for start in starts)
            solved += found <= 1.0001 * best + 1e-20
    target("NIST's regressions solved from all ones, of 27", solved, at_least=23)
