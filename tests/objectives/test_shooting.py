import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lorenz
import nlident as nl
from dynamic_cases import SPRING, assert_same_fit, experiment, position, spring
from fit_cases import values
from nlident import _core
from nlident._faces import inner_of


@pytest.mark.parametrize("dt", [0.01, 0.1])
@pytest.mark.parametrize(
    "factors", [(1.5, 1.5, 1.5), (0.5, 0.5, 0.5), (1.5, 0.5, 1.5), (0.5, 1.5, 0.5)]
)
def test_lorenz_from_starts_that_are_far_off(dt, factors):
    data = lorenz.synthetic_data(dt)
    result = nl.fit(lorenz.model(data, factors), data, shooting=True)
    assert result.success
    assert result.params == pytest.approx(lorenz.TRUTH, rel=0.02)
    assert np.all(abs(values(result.params) - values(lorenz.TRUTH)) < 4 * values(result.stderr))


def test_lorenz_from_one_of_its_states():
    data = lorenz.synthetic_data()
    model = nl.ODEModel(
        lorenz.lorenz,
        {"sigma": 15, "rho": 14, "beta": 4},
        nl.Param([-8, 0, 20]),
        lambda x, *_: x[0],
    )
    result = nl.fit(model, nl.Data(data.y[:, 0], dt=0.01), shooting=True)
    assert result.params == pytest.approx(lorenz.TRUTH, rel=0.02)


@pytest.mark.kernels
@pytest.mark.parametrize("shooting", [True, 1, 7, 1000])
@pytest.mark.parametrize(
    "options", [{}, {"loss": "huber", "loss_scale": 0.02, "priors": {"gain": (1.4, 0.01)}}]
)
def test_where_one_shot_works_the_answer_is_the_same(shooting, options):
    model = nl.ODEModel(
        spring,
        {**SPRING.params, "damping": nl.Param(1, lower=0.65)},
        [nl.Param(0.0), 0],
        position,
        substeps=2,
    )
    first = experiment(0)
    data = [
        nl.Data(np.where(first.t % 3 < 1, np.nan, first.y), first.u, dt=0.1),
        experiment(1, 93),
        experiment(2, 1),
    ]
    result = nl.fit(model, data, shooting=shooting, **options)
    assert_same_fit(result, nl.fit(model, data, **options), 1e-4)
    assert "at lower bound" in str(result)


def test_an_oscillator_whose_frequency_is_far_off():
    model = nl.ODEModel(
        lambda x, u, p, t: [x[1], -(p.w**2) * x[0]], {"w": 2.0}, [1, 0], lambda x, *_: x[0]
    )
    t = np.arange(2000) * 0.05
    data = nl.Data(np.cos(5 * t) + 0.1 * np.random.default_rng(0).normal(size=2000), t=t)
    result = nl.fit(model, data, shooting=True)
    assert abs(result.params["w"] - 5) < 3 * result.stderr["w"] < 1e-3
    found = result.profile()["w"]
    assert (found.lower, found.upper) == pytest.approx(result.confidence_intervals()["w"], abs=1e-5)


def test_an_unstable_plant_under_feedback():
    random, x, u = np.random.default_rng(0), np.zeros(1500), np.zeros(1500)
    for k in range(1499):
        u[k] = -2 * x[k] + random.normal()
        x[k + 1] = 1.8 * x[k] + 0.7 * u[k]
    model = nl.DiscreteModel(lambda x, u, p, t: p.a * x + p.b * u, {"a": 2.5, "b": 1}, [0])
    data = nl.Data(x + 0.05 * random.normal(size=1500), u)
    with pytest.raises(nl.ModelError, match="needs shooting=True"):
        nl.fit(model, data)
    result = nl.fit(model, data, shooting=True)
    assert result.params == pytest.approx({"a": 1.8, "b": 0.7}, rel=0.01)
    assert inner_of(result).summary.outputs[0].rmse == pytest.approx(0.05, rel=0.1)


@pytest.mark.kernels
@given(st.integers(0, 1000), st.integers(1, 12), st.integers(1, 4), st.integers(0, 5))
def test_the_chain_solver_agrees_with_dense_least_squares(seed, segments, size, count):
    random = np.random.default_rng(seed)
    own = random.normal(size=(segments, 2 * size, 2 * size + count + 1))
    own[-1, :, size : 2 * size] = 0
    shared, damping = (
        random.normal(size=(3, count + 1)),
        random.uniform(0.01, 1, count + segments * size),
    )
    dense = np.zeros((segments, 2 * size, len(damping) + size + 1))
    for k, rows in enumerate(own):
        dense[k][:, [*range(count + k * size, count + (k + 2) * size), *range(count), -1]] = rows
    dense = np.vstack([*dense, np.insert(shared, [count] * ((segments + 1) * size), 0, axis=1)])
    matrix = np.vstack([dense[:, : len(damping)], np.diag(damping)])
    expected = np.linalg.lstsq(matrix, -np.append(dense[:, -1], 0 * damping), rcond=None)[0]
    step, explained, _ = _core.solve_chain(own, shared, damping)
    np.testing.assert_allclose(step, expected, atol=1e-9)
    assert explained == pytest.approx(np.sum((matrix @ expected) ** 2))


def test_an_interrupt_leaves_a_result_for_the_uncut_problem():
    def interrupt(state):
        if state.iteration == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        nl.fit(SPRING, experiment(0), shooting=True, callback=interrupt)
    assert caught.value.partial_result.names == ["stiffness", "damping", "gain", "x0[0]"]


def test_what_shooting_cannot_do_is_refused():
    with pytest.raises(nl.ModelError, match="needs an ODEModel or a DiscreteModel"):
        nl.fit(nl.StaticModel(lambda u, p: p.a, {"a": 1}), experiment(0), shooting=True)
    with pytest.raises(ValueError, match="shooting is an option of"):
        nl.fit(SPRING, experiment(0), "foraging", shooting=True)


def test_automatic_weights_and_a_product():
    model = nl.ODEModel(lorenz.lorenz, {"sigma": 15, "rho": 14, "beta": 4}, nl.Param([-8, 7, 27]))
    result = nl.fit(model, lorenz.synthetic_data(0.1), shooting=True, weighting="auto")
    assert result.params == pytest.approx(lorenz.TRUTH, rel=0.02)
    lag, data = (
        nl.ODEModel(lambda x, u, p, t: p.a * p.b * u - p.k * x, {"a": 1, "b": 2, "k": 1}, [0]),
        experiment(0),
    )
    y = lag.simulate(data) + 0.01 * np.random.default_rng(0).normal(size=200)
    with pytest.warns(nl.IdentifiabilityWarning, match=r"only a\*b"):
        result = nl.fit(lag, nl.Data(y, data.u, dt=0.1), shooting=True)
    assert np.isfinite(result.band(data).upper).all()


def test_a_chaotic_fit_in_one_shot_is_no_success():
    model = nl.DiscreteModel(
        lambda x, u, p, t: p.r * x * (1 - x), {"r": nl.Param(3.8, 0, 4)}, [0.3]
    )
    data = nl.Data(model.replace({"r": 3.9}).simulate(nl.Data(t=np.arange(200))))
    with pytest.warns(nl.ConvergenceWarning, match="shooting=True"):
        assert not nl.fit(model, data).success
