"""Runs independent jobs on one shared object: in turn, on threads, or on an executor."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

from nlident.cluster.workers import Call, Workers, same, workers_of

_Shared = TypeVar("_Shared")
_Answer = TypeVar("_Answer")


class Jobs(Generic[_Shared]):
    def __init__(self, shared: _Shared, workers: Workers | None = None) -> None:
        self.shared, self._workers = shared, workers
        self._handle = workers.keep(Call(same, shared), 0) if workers else None

    def sharing(self, other: _Shared) -> "Jobs[_Shared]":
        return Jobs(other, self._workers)

    def map(
        self, function: Callable[..., _Answer], arguments: Sequence[tuple[Any, ...]]
    ) -> list[_Answer]:
        """Calls function(shared, *each), and gives the answers in order."""
        if self._workers is None or len(arguments) < 2:
            return [function(self.shared, *each) for each in arguments]
        return self._workers.run([(Call(function, *each), self._handle) for each in arguments])


@contextlib.contextmanager
def jobs_on(shared: _Shared, threads: int, executor: object) -> Iterator[Jobs[_Shared]]:
    """An exception does not wait for the jobs that are running; the caller tells them to stop."""
    pool = None
    if executor is None and threads > 1:
        executor = pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        yield Jobs(shared, None if executor is None else workers_of(executor))
    finally:
        if pool:
            pool.shutdown(wait=False, cancel_futures=True)
