"""Whole fits, with default options."""

import functools
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import curve_fit

import benchmark_data
import lorenz
import nlident as nl
import robertson
from jobs import duffing

pytestmark = pytest.mark.filterwarnings("ignore::nlident.IntegrationWarning")
PLAIN = "`least_squares` over Numba"


def cost_of_fit(model, data, **options):
    return lambda: nl.fit(model, data, **options).cost


def duffing_fit(threads, scale):
    return cost_of_fit(duffing.model(), duffing.silverbox(scale), threads=threads)


def test_duffing_fit(survey, target):
    from peers import fitting
    from peers.duffing import numba_residuals

    one, many = numba_residuals(duffing.silverbox())
    peers = fitting.fits(one, duffing.START, many)
    times = survey("Duffing fit, 65,062 samples", duffing_fit, peers, tolerance=1e-7)
    target(f"Duffing fit, times {PLAIN}", times[PLAIN] / times["one"], 4)


def tanks_model():
    def tanks(x, u, p, t):
        upper, lower = np.sqrt(np.maximum(x, 0))
        return [p.pump * u[0] - p.k1 * upper, p.k1 * upper - p.k2 * lower]

    params = dict.fromkeys(["pump", "k1", "k2"], nl.Param(0.05, lower=0))
    return nl.ODEModel(tanks, params, [nl.Param(5.0, lower=0), 5.2], lambda x, u, p, t: x[1])


def tanks_fit(threads, scale):
    data = benchmark_data.tanks()[0]
    longer = nl.Data(np.tile(data.y, scale), np.tile(data.u, scale), dt=data.dt)
    return cost_of_fit(tanks_model(), longer, threads=threads)


def test_tanks_fit(survey, target):
    from peers.tanks import numba_fits, solve_ivp_fit

    data = benchmark_data.tanks()[0]
    usual = {"`least_squares` over `solve_ivp`": solve_ivp_fit(data)}
    times = survey("Tanks fit, 1,024 samples", tanks_fit, numba_fits(data), usual, 1e-5)
    target(f"Tanks fit, times {PLAIN}", times[PLAIN] / times["one"], 2)


@functools.cache
def robertson_data():
    return robertson.measured(robertson.exact())


def robertson_fit(threads, scale):
    return cost_of_fit(robertson.model(), [robertson_data()] * scale, threads=threads)


def test_robertson_fit(survey, target):
    from peers.robertson import lsoda_fit, numba_fits

    data = robertson_data()
    start = [each.value for each in robertson.model().params.values()]
    usual = {"`least_squares` over `odeint`": lsoda_fit(data, start)}
    times = survey("Robertson fit, stiff", robertson_fit, numba_fits(data, start), usual, 1e-3)
    target("Robertson fit in a new process, s", times["first"], at_most=1)


def lorenz_fit(threads, scale):
    data = [lorenz.synthetic_data(seed=seed) for seed in range(scale)]
    return cost_of_fit(lorenz.model(data[0]), data, shooting=10, threads=threads)


def test_lorenz_fit(survey, target):
    times = survey("Lorenz fit, 200 segments", lorenz_fit)
    target("Shooting, time at 10x the segments", times["tenfold"] / times["one"], at_most=12)


def decay(t, height, rate, offset):
    return height * np.exp(-rate * t) + offset


def ringing(t, height, rate, frequency, phase, offset):
    return height * np.exp(-rate * t) * np.cos(frequency * t + phase) + offset


CURVES = {  # by the number of points: the formula, the truth and the start
    50: (decay, [2.5, 1.3, 0.5], [1.0, 1.0, 1.0]),
    250: (ringing, [2.0, 0.5, 3.0, 0.4, 0.5], [1.5, 0.3, 2.8, 0.1, 0.3]),
}


def curve_samples(points, scale=1):
    formula, truth, _ = CURVES[points]
    t = np.linspace(0, 4, points * scale)
    return t, formula(t, *truth) + np.random.default_rng(0).normal(0, 0.05, len(t))


def fit_of_curve(points, threads, scale):
    (formula, _, start), (t, y) = CURVES[points], curve_samples(points, scale)
    model = nl.StaticModel(lambda u, p: formula(u, *p.b), {"b": start})
    return cost_of_fit(model, nl.Data(y, t), threads=threads)


def short_curve(threads, scale):
    return fit_of_curve(50, threads, scale)


def long_curve(threads, scale):
    return fit_of_curve(250, threads, scale)


@pytest.mark.parametrize(("points", "ours"), [(50, short_curve), (250, long_curve)])
def test_curve_fit(survey, target, points, ours):
    import numba

    (formula, _, start), (t, y) = CURVES[points], curve_samples(points)

    def peer(f):
        return lambda: np.sum(curve_fit(f, t, y, start, full_output=True)[2]["fvec"] ** 2) / 2

    peers = {"`curve_fit`": peer(formula), "`curve_fit` over Numba": peer(numba.njit(formula))}
    times = survey(f"Curve fit, {points} points", ours, peers, tolerance=1e-7)
    if points == 250:
        target("250-point fit, times curve_fit", times["`curve_fit`"] / times["one"], 0.5)


def test_import(race, row, target, tmp_path, monkeypatch):
    """With cached bytecode, as an installed package has."""
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path))

    def importing(name):
        subprocess.run([sys.executable, "-c", f"import {name}"], check=True)

    times = race(
        7, allowance=5, numpy=lambda: importing("numpy"), nlident=lambda: importing("nlident")
    )
    extra = 1000 * (times["nlident"] - times["numpy"])
    row("costs", "Importing nlident, beyond importing NumPy", {"Measured": f"{extra:.0f} ms"})
    target("Import, ms more than NumPy's", extra, at_most=100)
