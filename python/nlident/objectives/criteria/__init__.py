"""What a fit can minimise, by the name that `fit` takes as `loss`."""

from nlident.objectives.criteria.least_squares import Criterion
from nlident.objectives.criteria.likelihood import MaximumLikelihood
from nlident.objectives.criteria.robust import Robust

CRITERIA: dict[str, type[Criterion]] = {
    "linear": Criterion,
    "huber": Robust,
    "soft_l1": Robust,
    "cauchy": Robust,
    "poisson": MaximumLikelihood,
}
