import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import benchmark_data
import duffing
import nlident as nl
from nlident.compiler.program import forget_programs


def quiet_fit(model, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.IntegrationWarning)
        return nl.fit(model, data, threads=1)


def first_fit(model, data):
    forget_programs()
    return quiet_fit(model(), data)


def test_duffing_against_numba(race, figure):
    """Both sides have compiled their model before the clock starts."""
    pytest.importorskip("numba")
    data, model = benchmark_data.silverbox()[0], duffing.model()
    residuals = duffing.numba_residuals(data)
    peers = {
        f"scipy_{method}": lambda m=method: least_squares(
            residuals, duffing.START, method=m, x_scale="jac"
        )
        for method in ("lm", "trf")
    }
    for peer in peers.values():
        assert peer().cost == pytest.approx(quiet_fit(model, data).cost, rel=1e-7)
    times = race(
        nlident=lambda: quiet_fit(model, data),
        first_fit=lambda: first_fit(duffing.model, data),
        **peers,
    )
    figure("Duffing fit, times SciPy with Numba", min(map(times.get, peers)) / times["nlident"], 2)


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


def test_tanks_against_solve_ivp(race, figure):
    data, model = benchmark_data.tanks()[0], tanks_model()
    costs = []
    times = race(
        3,
        nlident=lambda: quiet_fit(model, data),
        first_fit=lambda: first_fit(tanks_model, data),
        scipy=lambda: costs.append(scipy_tanks_fit(data).cost),
    )
    assert costs[0] == pytest.approx(quiet_fit(model, data).cost, rel=1e-5)
    figure("Tanks fit, times SciPy with solve_ivp", times["scipy"] / times["nlident"], 300)
    figure("The same, with our compilation included", times["scipy"] / times["first_fit"])
