"""Every worker holds all the data, and takes some of the points or starts."""

from collections.abc import Callable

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
    def __init__(
        self, model: Definition, experiments: list[Experiment], backend: Backend, workers: Workers
    ) -> None:
        self._workers = workers
        model.setup(experiments)  # so that it is traced here, and travels as its graph
        make = Call(Part, model, experiments, backend)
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
        priors: GivenPriors | None,
        descend: Callable[..., Outcome | None],
        starts: list[Floats],
    ) -> list[Outcome | None]:
        """Calls descend(objective, start) for each start."""
        jobs = [
            (
                Call(_descent, like.tuning, priors, descend, start),
                self._parts[i % len(self._parts)],
            )
            for i, start in enumerate(starts)
        ]
        return self._workers.run(jobs)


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
