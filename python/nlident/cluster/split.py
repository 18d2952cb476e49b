"""Experiments that stay on the workers, each of which evaluates its own."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlident.cluster.workers import Call, Dask, Workers, is_remote
from nlident.data import Data, as_experiments, experiment_of, require_alike
from nlident.errors import DataError
from nlident.evaluation.budget import Budget
from nlident.evaluation.definition import Definition
from nlident.evaluation.part import Answer, Backend, Part, Tuning
from nlident.evaluation.setup import Origin, Point
from nlident.experiments import Experiment


@dataclass(frozen=True)
class Remote:
    """Data of which some are Dask futures or delayed objects."""

    items: Sequence[object]

    def __len__(self) -> int:
        return len(self.items)


class Split:
    """Its parts are consecutive experiments, or stretches of a static model's only one."""

    def __init__(
        self,
        model: Definition,
        data: list[Experiment] | Remote,
        backend: Backend,
        budget: Budget,
        workers: Workers,
        noise: str,
    ) -> None:
        self._workers, self._noise = workers, noise
        if not isinstance(data, Remote):
            heads = self._deal(model, model.setup(data).experiments, backend)
        elif isinstance(workers, Dask):
            heads = self._adopt(model, data.items, backend, workers)
        else:
            raise DataError("futures and delayed data need a dask.distributed.Client as executor")
        self.setup = replace(model.setup(heads), budget=budget)

    def map(
        self, task: Callable[..., Answer], tuning: Tuning, point: Point, *arguments: object
    ) -> list[Answer]:
        self.setup.budget.spend()
        call = Call(Part.map, task, tuning, point, *arguments)
        return [answer for [answer] in self._workers.run([(call, part) for part in self._parts])]

    def _deal(
        self, model: Definition, experiments: list[Experiment], backend: Backend
    ) -> list[Experiment]:
        self.lengths = list(map(len, experiments))
        rows, count = np.cumsum([0, *self.lengths]), self._workers.count
        # The noise of a time series would be taken as independent from one stretch to the next.
        is_series = self._noise == "correlated" or (
            self._noise == "auto" and experiments[0].is_timed
        )
        if len(experiments) == 1 and not (model.initial.size or is_series):
            edges = np.unique(np.arange(count + 1) * rows[-1] // count).tolist()
            shares = [([experiments[0][a:b]], Origin(0, a)) for a, b in itertools.pairwise(edges)]
        else:
            owners = (rows[:-1] + rows[1:]) * count // (2 * rows[-1])
            edges = [0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(experiments)]
            shares = [(experiments[a:b], self._origin(a)) for a, b in itertools.pairwise(edges)]
        self._parts = [
            self._workers.keep(Call(Part, model, share, backend, None, origin), slot)
            for slot, (share, origin) in enumerate(shares)
        ]
        return [data[:1] for data in experiments]

    def _adopt(
        self, model: Definition, items: Sequence[object], backend: Backend, workers: Dask
    ) -> list[Experiment]:
        handles = workers.loaded(items)
        heads, lengths = zip(
            *workers.run([(Call(_head), handle) for handle in handles]), strict=True
        )
        self.lengths, self._parts, first = list(lengths), [], 0
        require_alike(list(map(model.matched, heads)))
        model.setup(list(heads))  # so that it is traced here, and travels as its graph
        for address, group in itertools.groupby(handles, key=lambda handle: handle[1]):
            futures = [future for future, _ in group]
            make = Call(_part, (model, backend, self._origin(first)))
            self._parts.append(workers.keep_beside(make, futures, address))
            first += len(futures)
        return list(heads)

    def _origin(self, experiment: int) -> Origin:
        return Origin(experiment, sum(self.lengths[:experiment]), len(self.lengths) > 1)


def experiments_or_remote(data: object, model: Definition) -> list[Experiment] | Remote:
    items = data if isinstance(data, list | tuple) else [data]
    return Remote(items) if any(map(is_remote, items)) else as_experiments(data, model.matched)


def _head(data: object) -> tuple[Experiment, int]:
    if not isinstance(data, Data):
        raise TypeError(
            f"each future or delayed object must give one Data, not a {type(data).__name__}"
        )
    return experiment_of(data)[:1], len(data)


def _part(*arguments: Any) -> Part:
    *experiments, (model, backend, origin) = arguments
    return Part(model, as_experiments(experiments, model.matched), backend, None, origin)
