"""Kalman filters of experiments with constants, doses and values of their own."""

import numpy as np
import pytest
from scipy.stats import norm

import nlident as nl

T = np.arange(1.0, 31)
Y = 3 + np.random.default_rng(0).normal(0, 0.5, (2, len(T)))
GAINS, RATES, NOISE = (2.0, 0.5), (0.3, 0.6), {"q": 0.4, "r": 0.2}


def tank(**options):
    params = {"k": nl.Param(0.3, each=True), "first": 4.0, **NOISE}
    noise = {"process_noise": lambda p: p.q, "sigma": lambda y, p: p.r, "x0_sigma": 0.5}
    return nl.ODEModel(
        lambda x, u, p, t: p.feed - p.k * x, params, lambda p: [p.first], **noise | options
    ).replace(params={"k": RATES})


def experiments(t0, at=10.0):
    return [
        nl.Data(y, t=T, t0=t0, constants={"feed": feed}, doses=[(at, [2.0])])
        for y, feed in zip(Y, GAINS, strict=True)
    ]


def by_hand(y, feed, k, t0):
    x, variance, rows = 4.0, 0.25, []
    for t, span, measured in zip(T, np.diff(T, prepend=t0), y, strict=True):
        decay = np.exp(-k * span)
        x = feed / k + (x - feed / k) * decay + 2.0 * (t == 10)
        variance = variance * decay**2 + NOISE["q"] ** 2 * (1 - decay**2) / (2 * k)
        predicted, spread = x, variance + NOISE["r"] ** 2
        x, variance = x + variance / spread * (measured - x), variance * (1 - variance / spread)
        rows.append((predicted, x, -norm.logpdf(measured, predicted, np.sqrt(spread))))
    return np.transpose(rows)


@pytest.mark.parametrize("t0", [1.0, -0.5])
def test_the_filter_is_that_by_hand(t0):
    model, data = tank(rtol=1e-10), experiments(t0)
    wanted = np.array([by_hand(*each, t0) for each in zip(Y, GAINS, RATES, strict=True)])
    objective = nl.objective(model, data)
    assert objective.value(objective.start) == pytest.approx(wanted[:, 2].sum(), rel=1e-7)
    assert np.allclose(model.predict(data), wanted[:, 0], rtol=1e-7)
    filtered = [each.x[:, 0] for each in model.states(data, smooth=False)]
    assert np.allclose(filtered, wanted[:, 1], rtol=1e-7)
    smoothed = model.states(data, smooth=True)
    assert np.allclose([each.x[-1, 0] for each in smoothed], wanted[:, 1, -1], rtol=1e-7)
    far = model.predict(data, steps=len(T))
    assert np.allclose(far, model.simulate(data), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::nlident.FitWarning")
def test_undeclared_noise_leaves_the_constants_in_place():
    data = experiments(1.0)
    result = nl.fit(tank(process_noise=None, sigma=None), data, focus="prediction")
    plain = tank().replace(params={name: result.params[name] for name in ("k", "first")})
    assert np.allclose(result.model.simulate(data), plain.simulate(data), rtol=1e-5)
    assert all((band.lower < band.upper).all() for band in result.band(data))


def test_an_observer_has_the_constants_of_the_first_experiment():
    held = {name: nl.Param(value, fixed=True) for name, value in NOISE.items()}
    data = nl.Data(by_hand(Y[0], 2.0, 0.3, 1.0)[1][:9], t=T[:9], constants={"feed": 2.0})
    model = nl.fit(tank().replace(params={"k": [0.3], **held}), data).model
    observer = model.observer()
    online = [observer.update(y)[0] for y in data.y]
    assert np.allclose(online, model.states(data, smooth=False).x[:, 0], rtol=1e-4)


def test_what_a_filter_cannot_take_is_named():
    with pytest.raises(nl.DataError, match=r"a sample at each dose; add one with NaN at t=10\.5"):
        tank().predict(experiments(1.0, at=10.5))
    with pytest.raises(nl.ModelError, match="cannot begin at a SteadyState"):
        tank().replace(x0=nl.SteadyState([1.0])).predict(experiments(1.0))
