"""Keeps objects on an executor's workers, and calls functions on them there."""

import collections
import contextlib
import itertools
import math
import os
import pickle
import sys
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from nlident._checks import thread_count
from nlident.errors import DataError, ModelError

_REMEMBERED_FITS = 2
_LOOK_INTERVAL = 0.25  # seconds between looks for new workers
_QUEUED = 2  # tasks for each thread, so that it never waits for the next

# In a pool's process: what it has been sent, by fit.
_KEPT: dict[str, dict[int, Any]] = {}


class Call:
    """A function with its last arguments. Unlike a tuple, it is nothing that Dask looks into."""

    def __init__(self, function: Callable[..., Any], *arguments: object) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, *first: object) -> Any:
        return self.function(*first, *self.arguments)


class Workers(ABC):
    count: int

    def slots(self) -> Sequence[Hashable]:
        """A name for each worker that there is now. It brings `count` up to date."""
        return range(self.count)

    @abstractmethod
    def keep(self, make: Call, slot: int) -> Any:
        """A handle to the result of `make`, on the worker with this number if possible."""

    @abstractmethod
    def _submit(self, call: Call, handle: Any) -> Any: ...

    def run(self, jobs: Sequence[tuple[Call, Any]]) -> list[Any]:
        """Gives each call its handle's object. A worker's exception is raised here."""
        futures = [self._submit(*job) for job in jobs]
        return self._results(futures)

    def share(
        self, calls: Sequence[Call], copies: Callable[[], Mapping[Hashable, Any]]
    ) -> list[Any]:
        """Gives each call any one of the copies, which are handles by slot."""
        return self.run(list(zip(calls, itertools.cycle(copies().values()))))

    def _results(self, futures: list[Any]) -> list[Any]:
        try:
            return [future.result() for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise


class _Threads(Workers):
    def __init__(self, executor: Any) -> None:
        self._executor = executor
        self.count = getattr(executor, "_max_workers", None) or thread_count(None)

    def keep(self, make: Call, slot: int) -> Any:
        return make()

    def _submit(self, call: Call, handle: Any) -> Any:
        return self._executor.submit(call, handle)


class _Parcel(NamedTuple):
    number: int
    contents: bytes | None


class _Missing:
    pass


class _Pool(_Threads):
    """A task may land in any process, so an object is sent when one turns out not to have it."""

    def __init__(self, executor: Any) -> None:
        super().__init__(executor)
        self._fit, self._numbers = os.urandom(16).hex(), itertools.count()

    def keep(self, make: Call, slot: int) -> _Parcel:
        try:
            return _Parcel(next(self._numbers), pickle.dumps(make))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ModelError(
                f"the model cannot be sent to another process: {error}. Define its function at "
                "the top level of a module, or use threads"
            ) from None

    def run(self, jobs: Sequence[tuple[Call, Any]]) -> list[Any]:
        results = super().run([(call, parcel._replace(contents=None)) for call, parcel in jobs])
        missed = [index for index, result in enumerate(results) if isinstance(result, _Missing)]
        for index, result in zip(missed, super().run([jobs[i] for i in missed]), strict=True):
            results[index] = result
        return results

    def _submit(self, call: Call, handle: Any) -> Any:
        # The last argument keeps an executor that caches by arguments from doing so.
        return self._executor.submit(Call(_unpacked, call, self._fit, handle), next(self._numbers))


def _unpacked(_: int, call: Call, fit: str, parcel: _Parcel) -> Any:
    kept = _KEPT[fit] = _KEPT.pop(fit, {})
    for old in list(_KEPT)[:-_REMEMBERED_FITS]:
        _KEPT.pop(old, None)
    if parcel.number not in kept:
        if parcel.contents is None:
            return _Missing()
        kept[parcel.number] = pickle.loads(parcel.contents)()
    return call(kept[parcel.number])


class Dask(Workers):
    """Every object is the result of a task, so the scheduler can make it again if a worker dies."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._slots: list[tuple[str | None, int]] = [(None, 0)]
        self._looked = -math.inf
        self._given: dict[int, Any] = {}  # the user's own futures, by experiment
        self.slots()

    def slots(self) -> Sequence[Hashable]:
        if self._slots[0][0] is None or time.monotonic() > self._looked + _LOOK_INTERVAL:
            threads = sorted(self._client.nthreads().items())
            self._slots = [(at, i) for at, count in threads for i in range(count)] or [(None, 0)]
            self.count, self._looked = len(self._slots), time.monotonic()
        return self._slots

    def address(self, slot: int) -> str | None:
        return self._slots[slot % self.count][0]

    def share(
        self, calls: Sequence[Call], copies: Callable[[], Mapping[Hashable, Any]]
    ) -> list[Any]:
        """A few at a time, so that a worker that is quick, or joins late, takes its part."""
        futures: list[Any] = []
        running: dict[Any, Hashable] = {}
        try:
            while len(futures) < len(calls):
                if any(future.status in ("error", "cancelled") for future in running):
                    break
                running = {future: slot for future, slot in running.items() if not future.done()}
                handles, loads = copies(), collections.Counter(running.values())
                if loads[slot := min(handles, key=loads.__getitem__)] < _QUEUED:
                    futures.append(self._submit(calls[len(futures)], handles[slot]))
                    running[futures[-1]] = slot
                else:
                    time.sleep(0.002)
        except BaseException:
            self._client.cancel(futures)
            raise
        return self._results(futures)

    def keep(self, make: Call, slot: int) -> tuple[Any, str | None]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # it is what can be recovered
            return self.keep_beside(make, [], self.address(slot))

    def keep_beside(
        self, make: Call, futures: list[Any], address: str | None
    ) -> tuple[Any, str | None]:
        key = f"nlident-{os.urandom(16).hex()}"
        with self._explaining_losses():
            return self._client.submit(make, *futures, key=key, **_preferring(address)), address

    def loaded(self, items: Sequence[Any]) -> list[tuple[Any, str | None]]:
        """A future for each delayed object, future or plain value, and a worker that has it."""
        futures = []
        for index, item in enumerate(items):
            slot = index * self.count // len(items)
            if not is_remote(item):
                item = self.keep(Call(same, item), slot)[0]
            elif not hasattr(item, "result") or hasattr(type(item), "compute"):
                item = self._client.compute(item, **_preferring(self.address(slot)))
            futures.append(item)
        self._given = {i: each for i, each in enumerate(futures) if each is items[i]}
        with self._explaining_losses():
            sys.modules["distributed"].wait(futures)
        holders = self._client.who_has(futures)
        return [(future, min(holders.get(future.key, ()), default=None)) for future in futures]

    def _submit(self, call: Call, handle: Any) -> Any:
        return self.keep_beside(call, [handle[0]], handle[1])[0]

    def _results(self, futures: list[Any]) -> list[Any]:
        try:
            with self._explaining_losses():
                return list(self._client.gather(futures))
        except BaseException:
            self._client.cancel(futures)
            raise

    @contextlib.contextmanager
    def _explaining_losses(self) -> Iterator[None]:
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # some of Dask's cancellations are not Exceptions
            lost = [i for i, each in self._given.items() if each.status in ("lost", "cancelled")]
            if not lost:
                raise
            raise DataError(
                f"experiment {lost[0]} is no longer on the cluster: it was cancelled, or scattered "
                "to a worker that has gone. Scatter it again with broadcast=True, or pass a "
                "delayed loader, which Dask can run again"
            ) from error


def same(value: Any) -> Any:
    return value


def _preferring(address: str | None) -> dict[str, Any]:
    return {"workers": [address], "allow_other_workers": True} if address else {}


def is_remote(item: object) -> bool:
    """Whether it is a Dask future or delayed object."""
    names = {kind.__name__ for kind in type(item).__mro__}
    return type(item).__module__.startswith(("dask", "distributed")) and bool(
        names & {"Future", "Delayed"}
    )


def workers_of(executor: object) -> Workers:
    import concurrent.futures  # slow to import

    distributed = sys.modules.get("distributed")
    if distributed and isinstance(executor, distributed.Client):
        return Dask(executor)
    if isinstance(executor, concurrent.futures.ThreadPoolExecutor):
        return _Threads(executor)
    if isinstance(executor, concurrent.futures.Executor):
        return _Pool(executor)
    raise TypeError(
        "executor must be a concurrent.futures executor or a dask.distributed.Client, "
        f"not {type(executor).__name__}"
    )
