"""The entry point `from_petab`."""

import os
from dataclasses import dataclass
from typing import Any

from nlident.data import Data
from nlident.models.definitions import ODEModel


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """For `fit(problem.model, problem.data, priors=problem.priors)`."""

    model: ODEModel
    data: list[Data]
    priors: dict[str, Any]


def from_petab(path: str | os.PathLike[str]) -> Problem:
    """Read a PEtab problem of format 1 with an SBML model, from its YAML file or its folder.

    The model starts at the nominal values, and its cost is PEtab's negative log-likelihood. There
    is a `Data` for each pair of conditions, with a column for each observable on its own scale.
    What is not supported is refused by name. It needs the extra `petab`.
    """
    try:
        from nlident.formats.petab.problem import read
    except ImportError as error:
        raise ImportError(f"from_petab needs the extra `petab` of nlident: {error}") from None
    model, data, priors = read(path)
    return Problem(model=model, data=data, priors=priors)
