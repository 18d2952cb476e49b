"""`validation=` for given equations, and how "auto" chooses a local method."""

import numpy as np
import pytest

import nlident as nl
from linear_cases import record, reported, rmse

DECAY = nl.ODEModel(lambda x, u, p, t: u - p.k * x, {"k": 1.0}, x0=[3.0])


def decay(seed):
    random = np.random.default_rng(seed)
    u = random.uniform(size=100)
    y = DECAY.replace({"k": 0.3}).simulate(nl.Data(u=u, dt=0.5))
    return nl.Data(y + random.normal(0, 0.02, 100), u, dt=0.5)


@pytest.mark.parametrize("options", [{}, {"method": "quasi-newton"}, {"shooting": True}])
def test_a_sound_fit_keeps_its_optimum_and_gains_a_score(options):
    result = nl.fit(DECAY, decay(0), validation=decay(1), **options)
    assert result.params == nl.fit(DECAY, decay(0), **options).params
    assert reported(result, "validation") == pytest.approx(rmse(result.model, decay(1)), rel=1e-3)


def test_a_later_stretch_is_warmed_up():
    result = nl.fit(DECAY, decay(0)[:60], validation=decay(0)[60:])
    assert "after warmup=8" in str(result)
    assert reported(result, "validation") == pytest.approx(
        rmse(result.model, decay(0)[60:], 8), 1e-3
    )


@pytest.mark.filterwarnings("ignore::nlident.FitWarning")
@pytest.mark.parametrize("method", ["gauss-newton", "quasi-newton"])
def test_an_overfit_is_stopped(method):
    def noisy(samples):
        u = random.uniform(-2, 2, samples)
        return nl.Data(np.sin(u) + random.normal(0, 0.3, samples), u)

    random = np.random.default_rng(0)
    params = {"a": np.zeros(10), "w": random.normal(size=10), "b": random.normal(size=10)}
    network = nl.StaticModel(lambda u, p: p.a @ np.tanh(p.w * u[0] + p.b), params)
    train, validation, test = noisy(30), noisy(200), noisy(500)
    stopped = nl.fit(network, train, method, validation=validation)
    assert stopped.success
    assert "stopped early" in stopped.message
    assert stopped.cost == pytest.approx(15 * rmse(stopped.model, train) ** 2)
    overfit = nl.fit(network, train, method, max_iterations=500)
    assert rmse(stopped.model, test) < min(0.4, 0.9 * rmse(overfit.model, test))


def test_a_useless_run_on_the_validation_data_is_told_of():
    with pytest.warns(nl.FitWarning, match="validation data is worse than the mean"):
        nl.fit(DECAY, decay(0), validation=nl.Data(-decay(1).y, decay(1).u, dt=0.5))


@pytest.mark.parametrize(
    ("validation", "message"),
    [
        (nl.Data(u=np.ones(9), dt=1), "no y"),
        (nl.Data(np.full(9, np.nan), np.ones(9), dt=1), "no meas"),
    ],
)
def test_unusable_validation_data_are_refused_at_once(validation, message):
    with pytest.raises(nl.DataError, match=message):
        nl.fit(DECAY, decay(0), validation=validation, callback=pytest.fail)


@pytest.mark.filterwarnings("ignore::nlident.FitWarning")
@pytest.mark.parametrize(
    ("experiments", "samples", "method"), [(210, 10, "gauss-newton"), (700, 3, "quasi-newton")]
)
def test_auto_weighs_what_an_iteration_costs(experiments, samples, method):
    lag = nl.DiscreteModel(lambda x, u, p, t: p.a * x + u, {"a": 0.5}, x0=[nl.Param(0.0)])
    data = [record(samples, seed=seed) for seed in range(experiments)]
    assert nl.fit(lag, data, max_evals=12).method == method
