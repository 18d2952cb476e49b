"""Every worker holds all the data, and takes some of the points or starts."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

from nlident._types import Floats
from nlident.cluster.workers import Call, Workers
from nlident.evaluation.definition import Definition
from nlident.evaluation.part import Backend, Part, Tuning
from nlident.experiments import Experiment
from nlident.models.external import External
from nlident.objectives.objective import Objective
from nlident.objectives.priors import GivenPriors
from nlident.solvers.problem import Outcome


class Replicas:
    def __init__(self, workers: Workers, place: Callable[[int], Any]) -> None:
        """`place` puts a part with all the data on the worker with a given number."""
        self._workers, self._place = workers, place
        self._placed: dict[Hashable, Any] = {}

    @staticmethod
    def of(
        model: Definition, experiments: list[Experiment], backend: Backend, workers: Workers
    ) -> "Replicas":
        model.setup(experiments)  # so that it is traced here, and travels as its graph
        make = Call(Part, model, experiments, backend)
        return Replicas(workers, functools.partial(workers.keep, make))

    def _parts(self) -> dict[Hashable, Any]:
        """Also on the workers that have joined since it was last asked."""
        self._placed = {
            slot: self._placed[slot] if slot in self._placed else self._place(number)
            for number, slot in enumerate(self._workers.slots())
        }
        return self._placed

    def outputs(self, parameter_sets: list[Floats]) -> list[Floats]:
        """Of an ExternalModel."""
        parts = list(self._parts().values())
        count = min(len(parts), len(parameter_sets))
        jobs = [(Call(_outputs, parameter_sets[i::count]), parts[i]) for i in range(count)]
        shares = self._workers.run(jobs)
        return [shares[i % count][i // count] for i in range(len(parameter_sets))]

    def descents(
        self,
        like: Objective,
        priors: GivenPriors | None,
        descend: Callable[..., Outcome | None],
        starts: list[Floats],
    ) -> list[Outcome | None]:
        """Calls descend(objective, start) for each start."""
        calls = [Call(_descent, like.tuning, priors, descend, start) for start in starts]
        return self._workers.share(calls, self._parts)


def _outputs(part: Part, parameter_sets: list[Floats]) -> list[Floats]:
    assert isinstance(part.model, External)
    return [part.model.run_all(parameters, part.setup.experiments) for parameters in parameter_sets]


def _descent(
    part: Part,
    tuning: Tuning,
    priors: GivenPriors | None,
    descend: Callable[..., Outcome | None],
    start: Floats,
) -> Outcome | None:
    objective = Objective(part.detached(), priors)  # another thread may be using the original
    objective.tuning = tuning
    return descend(objective, start)
