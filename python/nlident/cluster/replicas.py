"""Every worker holds all the data, and takes some of the points or starts."""

import copy
from collections.abc import Callable
from typing import Any

from nlident._types import Floats
from nlident.cluster.workers import Call, Workers
from nlident.models.external import ExternalModel
from nlident.models.model import Model
from nlident.models.objective import Objective
from nlident.models.part import Backend, Part
from nlident.solvers.problem import Outcome


class Replicas:
    def __init__(self, model: Model, data: Any, backend: Backend, workers: Workers) -> None:
        self._workers = workers
        make = Call(Part, model, model._setup(data).experiments, backend)
        self._parts = [workers.keep(make, slot) for slot in range(workers.count)]

    def outputs(self, parameter_sets: list[Floats]) -> list[Floats]:
        """Of an ExternalModel."""
        count = min(len(self._parts), len(parameter_sets))
        jobs = [(Call(_outputs, parameter_sets[i::count]), self._parts[i]) for i in range(count)]
        shares = self._workers.run(jobs)
        return [shares[i % count][i // count] for i in range(len(parameter_sets))]

    def descents(
        self,
        like: Objective,
        priors: Any,
        descend: Callable[..., Outcome | None],
        starts: list[Floats],
    ) -> list[Outcome | None]:
        """Calls descend(objective, start) for each start."""
        jobs = [
            (
                Call(_descent, like._tuning, priors, descend, start),
                self._parts[i % len(self._parts)],
            )
            for i, start in enumerate(starts)
        ]
        return self._workers.run(jobs)


def _outputs(part: Part, parameter_sets: list[Floats]) -> list[Floats]:
    assert isinstance(part.model, ExternalModel)
    return [part.model._run_all(parameters, part.data) for parameters in parameter_sets]


def _descent(
    part: Part, tuning: Any, priors: Any, descend: Callable[..., Outcome | None], start: Floats
) -> Outcome | None:
    objective = Objective(copy.copy(part), priors)  # another thread may be using the original
    objective._tuning = tuning
    return descend(objective, start)
