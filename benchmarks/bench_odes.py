"""Whether a fit that reports success can be believed."""

import warnings

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import least_squares

import nlident as nl

TIMES = np.append(0, np.geomspace(0.05, 50, 10))
# Rates as a function of the state and the parameters, their true values, and the initial state.
SYSTEMS = {
    "linear": (
        lambda x, k: [k[1] * x[1] - (k[0] + k[2]) * x[0], k[0] * x[0] - k[1] * x[1]],
        [2.0, 0.5, 0.3],
        [10.0, 0.0],
    ),
    "Michaelis-Menten": (
        lambda x, k: [-k[0] * x[0], k[0] * x[0] - k[1] * x[1] / (k[2] + x[1])],
        [1.5, 1.0, 3.0],
        [10.0, 0.0],
    ),
    "mass action": (
        lambda x, k: [
            k[1] * x[2] - k[0] * x[0] * x[1],
            (k[1] + k[2]) * x[2] - k[0] * x[0] * x[1],
            k[0] * x[0] * x[1] - (k[1] + k[2]) * x[2],
        ],
        [0.5, 1.0, 0.4],
        [10.0, 4.0, 0.0],
    ),
}
FITS = 170


def reference(rates, k, x0):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return odeint(lambda x, _: rates(x, k), x0, TIMES, rtol=1e-11, atol=1e-12, mxstep=50_000)


def is_silently_wrong(name, model, seed):
    """None if the fit has warned."""
    (rates, usual, x0), rng = SYSTEMS[name], np.random.default_rng(seed)
    truth = usual * 3 ** rng.uniform(-1, 1, 3)
    y = reference(rates, truth, x0) + rng.normal(0, 0.05, (len(TIMES), len(x0)))
    start = model.replace(params={"k": truth * 30 ** rng.uniform(-1, 1, 3)})
    result = nl.fit(start, nl.Data(y, t=TIMES), threads=1)
    if result.warnings:
        return None

    def residuals(k):
        return (reference(rates, k, x0) - y).ravel()

    found = result.params["k"]
    best = least_squares(residuals, found, bounds=(0, np.inf), x_scale="jac", diff_step=1e-6)
    return best.cost < (1 - 1e-4) * np.sum(residuals(found) ** 2) / 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SYSTEMS)
def test_no_success_from_which_scipy_can_descend(target, name):
    rates, usual, x0 = SYSTEMS[name]
    model = nl.ODEModel(lambda x, u, p, t: rates(x, p.k), {"k": nl.Param(usual, lower=0)}, x0)
    verdicts = [is_silently_wrong(name, model, seed) for seed in range(FITS)]
    target(f"{name}: of {FITS} fits, silently wrong", sum(map(bool, verdicts)), at_most=0)
    target(f"{name}: of {FITS} fits, warned", verdicts.count(None), at_most=FITS / 10)
