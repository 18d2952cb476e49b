"""Experiments that stay on the workers, each of which evaluates its own."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlident.cluster.replicas import Replicas
from nlident.cluster.workers import Call, Dask, Workers, is_remote
from nlident.data import Data, as_experiments, experiment_of, require_alike
from nlident.errors import DataError
from nlident.evaluation.budget import Budget
from nlident.evaluation.definition import Definition
from nlident.evaluation.part import Answer, Backend, Part, Tuning
from nlident.evaluation.setup import Origin, Point
from nlident.experiments import Experiment, inputs_of

_MOST_COPIED_BYTES = 250_000_000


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
        self._workers, self._noise, self._model, self._backend = workers, noise, model, backend
        self._deal: Callable[[], None]
        if not isinstance(data, Remote):
            experiments = model.setup(data).experiments
            heads, self.lengths = [each[:1] for each in experiments], list(map(len, experiments))
            self._deal = functools.partial(self._deal_local, experiments)
            self._deal()
        elif isinstance(workers, Dask):
            heads = self._adopt(data.items, workers)
            self._deal = functools.partial(self._deal_remote, workers)
        else:
            raise DataError("futures and delayed data need a dask.distributed.Client as executor")
        self._dealt_to = workers.count
        self.setup = replace(model.setup(heads), budget=budget)

    def map(
        self, task: Callable[..., Answer], tuning: Tuning, point: Point, *arguments: object
    ) -> list[Answer]:
        self.setup.budget.spend()
        if len(self._workers.slots()) > self._dealt_to:
            self._deal()
            self._dealt_to = self._workers.count
        call = Call(Part.map, task, tuning, point, *arguments)
        return [answer for [answer] in self._workers.run([(call, part) for part in self._parts])]

    def replicas(self) -> Replicas | None:
        """Of remote data, which go from worker to worker; None if they are too large for that."""
        workers, first = self._workers, self.setup.experiments[0]
        width = inputs_of(first).shape[1] + 2 * self.setup.outputs + 1
        if not isinstance(workers, Dask) or 8 * width * sum(self.lengths) > _MOST_COPIED_BYTES:
            return None
        make = Call(_part, (self._model, self._backend, Origin()))
        return Replicas(
            workers, lambda slot: workers.keep_beside(make, self._futures, workers.address(slot))
        )

    def _deal_local(self, experiments: list[Experiment]) -> None:
        model, backend = self._model, self._backend
        rows, count = np.cumsum([0, *self.lengths]), self._workers.count
        # The noise of a time series would be taken as independent from one stretch to the next.
        is_series = self._noise == "correlated" or (
            self._noise == "auto" and experiments[0].is_timed
        )
        if len(experiments) == 1 and not (model.all_states.size or is_series):
            edges = np.unique(np.arange(count + 1) * rows[-1] // count).tolist()
            shares = [([experiments[0][a:b]], Origin(0, a)) for a, b in itertools.pairwise(edges)]
        else:
            edges = [0, *(np.flatnonzero(np.diff(self._owners())) + 1).tolist(), len(experiments)]
            shares = [(experiments[a:b], self._origin(a)) for a, b in itertools.pairwise(edges)]
        self._parts = [
            self._workers.keep(Call(Part, model, share, backend, None, origin), slot)
            for slot, (share, origin) in enumerate(shares)
        ]

    def _deal_remote(self, workers: Dask) -> None:
        self._place([workers.address(owner) for owner in self._owners()], workers)

    def _owners(self) -> list[int]:
        """A worker for each experiment, so that they have about as many samples."""
        rows = np.cumsum([0, *self.lengths])
        return ((rows[:-1] + rows[1:]) * self._workers.count // (2 * rows[-1])).tolist()

    def _adopt(self, items: Sequence[object], workers: Dask) -> list[Experiment]:
        handles, model = workers.loaded(items), self._model
        heads, lengths = zip(
            *workers.run([(Call(_head), handle) for handle in handles]), strict=True
        )
        self.lengths, self._futures = list(lengths), [future for future, _ in handles]
        require_alike(list(map(model.matched, heads)))
        model.setup(list(heads))  # so that it is traced here, and travels as its graph
        self._place([address for _, address in handles], workers)
        return list(heads)

    def _place(self, addresses: list[str | None], workers: Dask) -> None:
        self._parts, first = [], 0
        for address, group in itertools.groupby(addresses):
            futures = self._futures[first : first + len(list(group))]
            make = Call(_part, (self._model, self._backend, self._origin(first)))
            self._parts.append(workers.keep_beside(make, futures, address))
            first += len(futures)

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
