"""The Jacobian of many experiments with unknowns of their own, in memory linear in their number."""

import numpy as np

from nlident._types import Floats
from nlident.evaluation import tasks
from nlident.objectives.objective import Objective
from nlident.solvers.chain import Chain


def chain_of(objective: Objective, theta: Floats, residuals_at: Floats | None = None) -> Chain:
    """As that of shooting segments which are not linked. Priors take the rows of the links."""
    unknowns, wanted = objective.unknowns, objective.unknowns.wanted
    (experiments, size), count = wanted.shape, len(unknowns.columns.parameters)
    other = None if residuals_at is None else objective.point(residuals_at)
    parts = objective.map(tasks.factor, theta, unknowns.columns, other)
    rows = np.vstack([part[1] for part in parts]).reshape(experiments, size, -1)
    own = np.zeros((experiments, 2 * size, size + rows.shape[2]))
    own[:, :size, :size], own[:, :size, 2 * size :] = rows[..., :size], rows[..., size:]
    places = np.append(np.arange(count), count + np.flatnonzero(wanted))
    chain = Chain(own, np.vstack([part[2] for part in parts]), places).scaled(
        unknowns.slopes(theta)
    )
    if objective.priors is None:
        return chain
    weight = objective.tuning.prior_weight
    slopes = objective.priors.linearised(theta, weight)[0]
    residuals = objective.priors.linearised(
        theta if residuals_at is None else residuals_at, weight
    )[1]
    experiment, column = np.nonzero(wanted)
    chain.own[experiment, size + column, column] = slopes[count:]
    chain.own[experiment, size + column, -1] = residuals[count:]
    of_shared = np.column_stack([np.diag(slopes[:count]), residuals[:count]])
    return chain._replace(shared=np.vstack([chain.shared, of_shared]))
