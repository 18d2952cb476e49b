"""Keeps objects on an executor's workers, and calls functions on them there."""

import itertools
import os
import pickle
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from nlident._checks import thread_count
from nlident.errors import ModelError

_REMEMBERED_FITS = 2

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

    @abstractmethod
    def keep(self, make: Call, slot: int) -> Any:
        """A handle to the result of `make`, on the worker with this number if possible."""

    @abstractmethod
    def _submit(self, call: Call, handle: Any) -> Any: ...

    def run(self, jobs: Sequence[tuple[Call, Any]]) -> list[Any]:
        """Gives each call its handle's object. A worker's exception is raised here."""
        futures = [self._submit(*job) for job in jobs]
        return self._results(futures)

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
        threads = sorted(client.nthreads().items())
        self._addresses = [address for address, count in threads for _ in range(count)] or [None]
        self.count = len(self._addresses)

    def keep(self, make: Call, slot: int) -> tuple[Any, str | None]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # it is what can be recovered
            return self.keep_beside(make, [], self._addresses[slot % self.count])

    def keep_beside(
        self, make: Call, futures: list[Any], address: str | None
    ) -> tuple[Any, str | None]:
        key = f"nlident-{os.urandom(16).hex()}"
        return self._client.submit(make, *futures, key=key, **_preferring(address)), address

    def loaded(self, items: Sequence[Any]) -> list[tuple[Any, str | None]]:
        """A future for each delayed object, future or plain value, and a worker that has it."""
        futures = []
        for index, item in enumerate(items):
            slot = index * self.count // len(items)
            if not is_remote(item):
                item = self.keep(Call(same, item), slot)[0]
            elif not hasattr(item, "result") or hasattr(type(item), "compute"):
                item = self._client.compute(item, **_preferring(self._addresses[slot]))
            futures.append(item)
        sys.modules["distributed"].wait(futures)
        holders = self._client.who_has(futures)
        return [(future, min(holders.get(future.key, ()), default=None)) for future in futures]

    def _submit(self, call: Call, handle: Any) -> Any:
        return self.keep_beside(call, [handle[0]], handle[1])[0]

    def _results(self, futures: list[Any]) -> list[Any]:
        try:
            return list(self._client.gather(futures))
        except BaseException:
            self._client.cancel(futures)
            raise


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
