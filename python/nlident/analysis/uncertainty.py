"""The covariance of the estimates, and which of them the data leave open."""

from typing import NamedTuple

import numpy as np

from nlident._types import Flags, Floats
from nlident.errors import IdentifiabilityWarning, counted
from nlident.solvers.curvature import column_norms
from nlident.solvers.subproblem import singular_triplets

_SINGULAR = 1e-10  # for columns of unit length
_INVOLVED = 1e-5  # an unknown's share in a direction that the data do not see
_VAGUE = 1e4  # a standard error, in units of the estimate
_MOST_NAMED = 12


class Uncertainty(NamedTuple):
    covariance: Floats
    warnings: list[IdentifiabilityWarning]


def uncertainty(
    factor: Floats, cost: float, observations: int, sizes: Floats, names: list[str]
) -> Uncertainty:
    """From a factor of [J r]. `sizes` are the unknowns' magnitudes, 0 where none is known.

    An undetermined unknown has an infinite variance, and NaN for its covariances.
    """
    norms = column_norms(factor)
    inert = norms == 0
    norms = np.where(inert, 1.0, norms)
    _, values, directions = singular_triplets(factor[:, :-1] / norms)
    seen = values > _SINGULAR
    undetermined = np.sqrt(np.sum(directions[~seen] ** 2, axis=0)) > _INVOLVED
    freedom = observations - int(seen.sum())

    messages = []
    if inert.any():
        messages.append(f"the output does not depend on {_listed(names, inert)} at this point")
    if (tied := undetermined & ~inert).any():
        messages.append(
            f"the data do not determine {_listed(names, tied)}, only combinations of them"
        )
    if freedom <= 0:
        messages.append(
            f"{counted(observations, 'measurement')} cannot give standard errors for "
            f"{counted(len(names), 'unknown')}"
        )
        undetermined[:] = True

    with np.errstate(over="ignore", invalid="ignore"):
        root = directions[seen] / values[seen, None] / norms
        covariance = (2 * cost / max(freedom, 1)) * (root.T @ root)
        vague = ~(np.sqrt(np.diag(covariance)) <= _VAGUE * sizes) & (sizes > 0) & ~undetermined
    if vague.any():
        messages.append(
            f"the data hardly constrain {_listed(names, vague)}; the fit may have run onto a "
            "plateau, so try other starts or bounds"
        )
    covariance[undetermined, :] = covariance[:, undetermined] = np.nan
    covariance[undetermined, undetermined] = np.inf
    return Uncertainty(covariance, [IdentifiabilityWarning(message) for message in messages])


def _listed(names: list[str], chosen: Flags) -> str:
    picked = [names[index] for index in np.flatnonzero(chosen)]
    more = f" and {len(picked) - _MOST_NAMED} more" if len(picked) > _MOST_NAMED else ""
    return ", ".join(picked[:_MOST_NAMED]) + more
