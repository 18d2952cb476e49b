"""Where a fit's data are evaluated: in this process, or on an executor's workers."""

from dataclasses import replace
from typing import NamedTuple

from nlident.cluster.replicas import Replicas
from nlident.cluster.split import Remote, Split
from nlident.cluster.workers import workers_of
from nlident.errors import DataError
from nlident.evaluation.budget import Budget
from nlident.evaluation.part import Part, Source
from nlident.fitting.methods.method import Method
from nlident.fitting.run import Request
from nlident.models.external import External


class Sources(NamedTuple):
    main: Source
    local: Part | None  # all the data in this process, unless they are remote
    replicas: Replicas | None = None


def sources_for(request: Request, method: Method) -> Sources:
    """An executor shares out the points or starts if it can, or else the data."""
    model, data, settings = request
    backend, budget = settings.backend._replace(purpose=method.purpose), Budget(settings.max_evals)
    local = None if isinstance(data, Remote) else Part(model, data, backend, budget)
    if settings.executor is None:
        if local is None:
            raise DataError("futures and delayed data need a dask.distributed.Client as executor")
        return Sources(local, local)
    workers = workers_of(settings.executor)
    if local is None or not (method.has_many_starts or isinstance(model, External)):
        split = Split(model, data, backend, budget, workers, settings.criterion.noise)
        return Sources(split, local, split.replicas() if method.has_many_starts else None)
    replicas = Replicas.of(model, local.experiments, backend, workers)
    if not isinstance(model, External):
        return Sources(local, local, replicas)
    elsewhere = replace(model, elsewhere=replicas.outputs)
    return Sources(Part(elsewhere, local.experiments, backend, budget), local, replicas)
