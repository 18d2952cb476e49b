import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import nlident as nl
from dynamic_cases import SPRING, assert_same_fit, experiment, position, spring
from nlident._faces import inner_of
from nlident.objectives.decomposition import Decomposition, found_blocks, named_blocks
from paper_compensation import problem

every_form = pytest.mark.parametrize(("terms", "factors"), [(3, 2), (4, 2), (3, 3), (4, 3)])


@every_form
@pytest.mark.parametrize("others", [0.02, 1])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_default_reaches_the_optimum_and_never_raises_the_cost(terms, factors, others, unit):
    model, data = problem(terms, factors, others=others, unit=unit)
    costs = []
    result = nl.fit(model, data, "compensation", callback=lambda state: costs.append(state.cost))
    assert_same_fit(result, nl.fit(model, data, "gauss-newton"), 1e-6)
    assert np.all(np.diff(costs) <= 1e-12 * costs[0])
    assert result.iterations <= 20


@pytest.mark.parametrize(
    ("rule", "terms", "factors"),
    [(1, 3, 2), (1, 4, 2), (1, 3, 3), (1, 4, 3), (2, 3, 2), (2, 4, 2), (3, 3, 2), (3, 4, 2)],
)
def test_a_printed_rule_converges_when_the_terms_are_weakly_coupled(terms, factors, rule):
    model, data = problem(terms, factors, others=0.001, unit=1)
    result = nl.fit(model, data, "compensation", rule=rule, max_iterations=20_000, tolerance=1e-7)
    assert_same_fit(result, nl.fit(model, data), 1e-5)


def test_rule_2_converges_just_below_its_limit_and_not_above():
    random = np.random.default_rng(0)
    matrix, y = random.normal(size=(60, 4)) + 0.5, random.normal(size=60)
    model, data = nl.StaticModel(lambda u, p: u @ p.b, {"b": np.zeros(4)}), nl.Data(y, matrix)
    limit = 2 / np.linalg.eigvalsh(matrix.T @ matrix)[-1]
    result = nl.fit(model, data, "compensation", rule=2, relaxation=0.95 * limit)
    np.testing.assert_allclose(
        result.params["b"], np.linalg.lstsq(matrix, y, rcond=None)[0], atol=1e-7
    )
    with pytest.warns(nl.ConvergenceWarning, match="rule 2 diverged"):
        nl.fit(model, data, "compensation", rule=2, relaxation=1.05 * limit)


def test_a_rule_that_diverges_is_stopped_at_its_best_and_names_the_default():
    model, data = problem(4, 2)
    objective = nl.objective(model, data)
    with pytest.warns(
        nl.ConvergenceWarning, match="rule 1 diverged; leave out `rule` for the default"
    ):
        result = nl.fit(model, data, "compensation", rule=1)
    assert not result.success
    assert result.iterations < 100
    assert result.cost <= objective.value(objective.start)


@pytest.mark.kernels
def test_subproblems_are_those_of_the_paper():
    objective = inner_of(nl.objective(*problem(3, 2, others=0.02)))
    theta, blocks = objective.start, found_blocks(objective)
    assert [[objective.names[i] for i in block] for block in blocks] == [
        [f"a[{i}]", f"powers[{i}, 0]", f"powers[{i}, 1]"] for i in range(3)
    ]
    split = Decomposition(objective, blocks)
    steps = split.subproblems(theta, split.products(theta, np.empty((0, 9)), True), False, 50)[0]
    jacobian, residuals = objective.jacobian(theta), objective.residuals(theta)
    for index, block in enumerate(blocks):
        own = np.arange(252) // 84 == index
        compensation = residuals[~own] @ jacobian[~own][:, block]

        def stacked(step, block=block, own=own, compensation=compensation):
            moved = theta.copy()
            moved[block] += step
            return np.append(objective.residuals(moved)[own], step + compensation)

        expected = least_squares(stacked, np.zeros(3), xtol=1e-15, ftol=1e-15, jac="3-point").x
        np.testing.assert_allclose(steps[block], expected, rtol=1e-4)


@pytest.mark.kernels
@pytest.mark.parametrize("make", [nl.objective, nl.reference.objective])
@given(seed=st.integers(0, 1000), count=st.integers(0, 9))
def test_products_agree_with_the_jacobian(make, seed, count):
    x0 = [[nl.Param(0.1), 0], [0, 0], [nl.Param(0.1), nl.Param(0.0)]]
    model = nl.ODEModel(spring, SPRING.params, x0, position, substeps=1)
    objective = inner_of(make(model, EXPERIMENTS))
    split = Decomposition(objective, named_blocks(objective, [["gain", "stiffness"], ["damping"]]))
    directions = np.random.default_rng(seed).normal(size=(count, 6))
    found, jacobian = (
        split.products(objective.start, directions, True),
        objective.jacobian(objective.start),
    )
    gram = jacobian.T @ jacobian
    np.testing.assert_allclose(found.images, directions @ gram, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(
        found.gradient, objective.value_and_grad(objective.start)[1], rtol=1e-9
    )
    np.testing.assert_allclose(
        found.grams, gram[split.layout.rows, split.layout.columns], rtol=1e-9
    )


EXPERIMENTS = [experiment(seed, samples) for seed, samples in enumerate([25, 7, 18])]


@pytest.mark.parametrize("count", [1, 2, 11])
@pytest.mark.parametrize("blocks", [None, [["gain", "damping"], ["stiffness"]]])
def test_a_dynamic_model_has_experiments_as_its_sample_sets(count, blocks):
    data = [experiment(seed, 100 + 7 * seed) for seed in range(count)]
    assert_same_fit(nl.fit(SPRING, data, "compensation", blocks=blocks), nl.fit(SPRING, data), 1e-6)


@pytest.mark.parametrize("rule", [None, 1])
def test_bounds_are_kept_and_met(rule):
    model, data = problem(4, 2, others=1 if rule is None else 1e-6)
    powers = np.clip(model.params["powers"].value, 0.35, 0.7)
    model = model.replace(
        {
            "powers": nl.Param(powers, 0.35, 0.7),
            "a": nl.Param(model.params["a"].value, fixed=[0, 1, 0, 0]),
        }
    )
    blocks = [[f"a[{i}]", f"powers[{i}, 0]", f"powers[{i}, 1]"] for i in range(4)]
    result = nl.fit(model, data, "compensation", rule=rule, blocks=blocks)
    assert_same_fit(result, nl.fit(model, data), 1e-6)
    assert "at lower bound" in str(result)


def test_many_terms_take_few_iterations_on_any_threads():
    model, data = problem(30, 2, samples=5000)
    one, two = (nl.fit(model, data, "compensation", threads=threads) for threads in (1, 2))
    assert_same_fit(one, nl.fit(model, data), 1e-6)
    assert one.iterations <= 25
    assert np.array_equal(inner_of(one).estimates, inner_of(two).estimates)


def test_priors_losses_and_outside_simulators():
    model, data = problem(3, 2)
    options = {"loss": "huber", "priors": {"a[0]": (1.0, 0.01)}}
    assert_same_fit(
        nl.fit(model, data, "compensation", **options), nl.fit(model, data, **options), 1e-6
    )
    outside = nl.ExternalModel(lambda p, data: model.replace(vars(p)).simulate(data), model.params)
    assert_same_fit(nl.fit(outside, data, "compensation"), nl.fit(model, data), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": [["a"], ["power"]]}, "did you mean 'powers'"),
        ({"blocks": [["a"]]}, r"powers\[0, 0\] is in no block"),
        ({"blocks": [["a", "powers"], ["a[1]"]]}, r"a\[1\] is in more than one block"),
        ({"blocks": ["a", "powers"]}, "a list of lists"),
        ({"rule": 4}, "rule must be from 1 to 3"),
        ({"relaxation": 0.5}, "step factor of a `rule`"),
        ({"method": "auto", "blocks": [["a", "powers"]]}, "blocks is an option of"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nl.fit(*problem(3, 2), **{"method": "compensation", **options})


def test_auto_keeps_compensation_only_where_it_converges():
    assert nl.fit(*problem(70, 2, samples=6000)).method == "compensation"
    random = np.random.default_rng(0)
    matrix = random.normal(size=(600, 220)) @ random.normal(size=(220, 220))
    model, y = nl.StaticModel(lambda u, p: u @ p.b, {"b": np.zeros(220)}), random.normal(size=600)
    result = nl.fit(model, nl.Data(y, matrix))
    assert result.method == "gauss-newton"
    assert result.cost == pytest.approx(np.linalg.lstsq(matrix, y, rcond=None)[1][0] / 2)
