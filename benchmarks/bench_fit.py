import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import curve_fit, least_squares

import benchmark_data
import duffing
import lorenz
import nist
import nlident as nl
import robertson

pytestmark = pytest.mark.filterwarnings("ignore::nlident.IntegrationWarning")


def cost_of_fit(model, data, **options):
    return lambda: nl.fit(model, data, **options).cost


def duffing_fit(threads, scale):
    return cost_of_fit(duffing.model(), duffing.silverbox(scale), threads=threads)


def test_duffing_fit(survey, figure):
    """Ours also checks the integration error, and gives errors that allow for coloured noise."""
    data = duffing.silverbox()

    def peer(method):
        residuals = duffing.numba_residuals(data)
        return lambda: least_squares(residuals, duffing.START, method=method, x_scale="jac").cost

    peers = {
        f"SciPy {method} over Numba": ("numba", lambda m=method: peer(m))
        for method in ("lm", "trf")
    }
    reference = cost_of_fit(duffing.model(), data, backend="reference")
    # SciPy stops when the cost would fall by 1e-8 of itself, which is a relative offset of 1e-4.
    more = {"looser": cost_of_fit(duffing.model(), data, threads=1, tolerance=1e-4, noise="white")}
    times = survey("Duffing fit", duffing_fit, reference, peers, 1e-7, more=more)
    assert more["looser"]() == pytest.approx(duffing_fit(1, 1)(), rel=1e-8)
    figure("Duffing fit, times SciPy over Numba", times["peer"] / times["one"], 2)
    figure(
        "The same at SciPy's tolerance, with errors for white noise",
        times["peer"] / times["looser"],
    )


def tanks_model():
    def tanks(x, u, p, t):
        upper, lower = np.sqrt(np.maximum(x, 0))
        return [p.pump * u[0] - p.k1 * upper, p.k1 * upper - p.k2 * lower]

    params = dict.fromkeys(["pump", "k1", "k2"], nl.Param(0.05, lower=0))
    return nl.ODEModel(tanks, params, [nl.Param(5.0, lower=0), 5.2], lambda x, u, p, t: x[1])


def scipy_tanks_fit(data):
    """One solve_ivp call for each interval, since the input jumps at every sample. A single call
    over the whole record needs tolerances that make it slower, or else misses the optimum."""

    def tanks(t, x, inflow, k1, k2):
        upper, lower = max(x[0], 0.0) ** 0.5, max(x[1], 0.0) ** 0.5
        return inflow - k1 * upper, k1 * upper - k2 * lower

    def residuals(theta):
        pump, k1, k2, level = theta
        x, levels = (level, 5.2), [5.2]
        for u in data.u[:-1]:
            x = solve_ivp(tanks, (0, data.dt), x, args=(pump * u, k1, k2), first_step=data.dt).y[
                :, -1
            ]
            levels.append(x[1])
        return levels - data.y

    return least_squares(residuals, [0.05, 0.05, 0.05, 5.0], bounds=(0, np.inf), x_scale="jac")


def tanks_fit(threads, scale):
    data = benchmark_data.tanks()[0]
    longer = nl.Data(np.tile(data.y, scale), np.tile(data.u, scale), dt=data.dt)
    return cost_of_fit(tanks_model(), longer, threads=threads)


def test_tanks_fit(survey, figure):
    data = benchmark_data.tanks()[0]
    peers = {"SciPy over solve_ivp": ("scipy", lambda: lambda: scipy_tanks_fit(data).cost)}
    times = survey(
        "Tanks fit", tanks_fit, cost_of_fit(tanks_model(), data, backend="reference"), peers, 1e-5
    )
    figure("Tanks fit, times SciPy over solve_ivp", times["peer"] / times["one"], 300)


def robertson_fit(threads, scale):
    return cost_of_fit(
        robertson.model(), [robertson.measured(robertson.exact())] * scale, threads=threads
    )


def test_robertson_fit(survey, figure):
    """The peer fits the rates' logarithms, with LSODA and its analytic Jacobian."""
    data = robertson.measured(robertson.exact())

    def rates(x, t, k1, k2, k3):
        slow, fastest, fast = k1 * x[0], k2 * x[1] ** 2, k3 * x[1] * x[2]
        return fast - slow, slow - fast - fastest, fastest

    def slopes(x, t, k1, k2, k3):
        b, c = x[1:]
        return (-k1, k3 * c, k3 * b), (k1, -k3 * c - 2 * k2 * b, -k3 * b), (0, 2 * k2 * b, 0)

    def residuals(logs):
        x = odeint(rates, [1, 0, 0], data.t, tuple(np.exp(logs)), slopes, rtol=1e-7, atol=1e-18)
        return np.ravel(x[1:] / data.y[1:] - 1)

    start = np.log([each.value for each in robertson.model().params.values()])
    peers = {
        "SciPy over LSODA": (
            "scipy",
            lambda: lambda: least_squares(residuals, start, diff_step=1e-4).cost,
        )
    }
    times = survey("Robertson fit, stiff", robertson_fit, None, peers, 1e-3)
    figure("Robertson fit in a new process, s", times["first"], at_most=1)


def lorenz_fit(threads, scale):
    data = [lorenz.synthetic_data(seed=seed) for seed in range(scale)]
    return cost_of_fit(lorenz.model(data[0]), data, shooting=10, threads=threads)


def test_lorenz_fit(survey, figure):
    times = survey("Lorenz fit, 200 segments", lorenz_fit)
    figure(
        "Multiple shooting, time at 10x the segments", times["tenfold"] / times["one"], at_most=12
    )


def small_fit(threads, scale, backend="compiled"):
    x, y, starts, *_ = nist.read("Gauss1")
    model = nl.StaticModel(lambda u, p: nist.FORMULAS["Gauss1"](u, p.b), {"b": starts[0]})
    return cost_of_fit(
        model, nl.Data(np.tile(y, scale), np.tile(x[:, 0], scale)), threads=threads, backend=backend
    )


def test_small_fit(survey, figure):
    x, y, starts, *_ = nist.read("Gauss1")

    def peer():
        found = curve_fit(
            lambda x, *b: nist.FORMULAS["Gauss1"](x, b), x[:, 0], y, starts[0], full_output=True
        )
        return np.sum(found[2]["fvec"] ** 2) / 2

    times = survey(
        "NIST Gauss1 fit",
        small_fit,
        small_fit(1, 1, "reference"),
        {"curve_fit": ("scipy", lambda: peer)},
        1e-7,
    )
    figure("NIST Gauss1 fit, times curve_fit", times["peer"] / times["one"], goal=1)


def test_certified_digits(benchmark, row):
    """Of NIST's 54 runs, with each library's default options."""
    lmfit = pytest.importorskip("lmfit")

    def with_nlident(name, regression, start):
        result = nist.fit(name, regression, start)
        return result.params["b"], result.stderr["b"]

    def with_scipy(name, regression, start):
        x = np.squeeze(regression.x.T)
        found, covariance = curve_fit(
            lambda _, *b: nist.FORMULAS[name](x, b), None, regression.y, start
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

    solvers = {"nlident": with_nlident, "SciPy's curve_fit": with_scipy, "lmfit": with_lmfit}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, found in benchmark.pedantic(
            lambda: {n: counts(s) for n, s in solvers.items()}
        ).items():
            row("nist", name, found)


def test_import(race, figure, tmp_path, monkeypatch):
    """With cached bytecode, as an installed package has."""
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path))

    def importing(name):
        subprocess.run([sys.executable, "-c", f"import {name}"], check=True)

    times = race(15, numpy=lambda: importing("numpy"), nlident=lambda: importing("nlident"))
    figure(
        "Import, ms more than NumPy's",
        1000 * (times["nlident"] - times["numpy"]),
        at_most=math.inf,
        goal=100,
    )
    figure("NumPy's own, with Python's start, ms", 1000 * times["numpy"])
