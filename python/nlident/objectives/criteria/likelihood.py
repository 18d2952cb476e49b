"""Maximum likelihood, for counts and for a model that states its outputs' standard deviations."""

from dataclasses import replace
from typing import Any

from nlident.evaluation.definition import Definition
from nlident.objectives.criteria.least_squares import Criterion
from nlident.objectives.objective import Objective
from nlident.solvers.problem import Outcome


class MaximumLikelihood(Criterion):
    """The kernels compute the whole cost, so there is nothing to tune."""

    def deviance(self, objective: Objective, outcome: Outcome) -> float:
        return -2 * self.log_likelihood(objective, outcome)

    def log_likelihood(self, objective: Objective, outcome: Outcome) -> float:
        return objective.prior_cost(outcome.theta) - outcome.cost

    def facts(self, objective: Objective) -> list[str]:
        name = "Poisson" if self.loss == "poisson" else "normal"
        if objective.setup.experiments[0].fed_back:
            return ["Kalman likelihood", "RMSE one step ahead", *super().facts(objective)]
        return [f"{name} likelihood", *super().facts(objective)]


def posed(model: Definition, criterion: Criterion) -> tuple[Definition, Criterion]:
    """The two as a fit evaluates them, given what either says about the noise."""
    if not (model.has_sigma or criterion.loss == "poisson"):
        return model, criterion
    if model.has_sigma and criterion.loss != "linear":
        raise ValueError(
            f'a model with sigma states its own noise, and takes no loss="{criterion.loss}"'
        )
    if criterion.weighting == "auto":
        raise ValueError('a likelihood sets the weights itself, and takes no weighting="auto"')
    fields: dict[str, Any] = vars(criterion) | {"weighting": "absolute"}
    kind = "normal" if model.has_sigma else "poisson"
    return replace(model, likelihood=kind), MaximumLikelihood(**fields)
