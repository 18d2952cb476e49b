"""Traces a user's function, and checks the trace against that function."""

import contextlib
import contextvars
import operator
import types
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from nlident._types import Floats
from nlident.compiler.relaxation import relax
from nlident.compiler.system import Expressions
from nlident.compiler.tracing.advice import ELSEWHERE, explain, users_line
from nlident.compiler.tracing.checks import POINTS, Arguments, Comparison, Function, flatten
from nlident.compiler.tracing.copies import Copier
from nlident.compiler.tracing.stand_ins import stand_in
from nlident.compiler.tracing.symbols import Recording, UntraceableError
from nlident.errors import FitWarning, ModelError, warn

# How long a function that stores something is watched for a delayed effect of it.
_MOST_CALLS, _MOST_WATCHED_OPERATIONS = 2_000, 1_000_000


def trace(function: Function, arguments: Arguments, role: str) -> Expressions:
    """The flattened result of function(*arguments(recording)). `role` names it in errors.

    `arguments` is also called with a recording that gives plain numbers.
    """
    if (session := _session.get()) is not None:
        return session.trace(function, arguments, role)
    with together({}) as doubts:
        expressions = trace(function, arguments, role)
    for doubt in doubts:
        warn(FitWarning(doubt))
    return expressions


@contextlib.contextmanager
def together(starts: Mapping[str, Floats]) -> Iterator[list[str]]:
    """For the functions of one model, which may share objects. Gives the list of warnings for them.

    `starts` has usual values for some kinds of leaf.
    """
    session = _Session(starts)
    token = _session.set(session)
    try:
        yield session.doubts
    finally:
        _session.reset(token)
    session.finish()


class _Session:
    def __init__(self, starts: Mapping[str, Floats]) -> None:
        self.doubts: list[str] = []
        self._starts = starts
        self._for_symbols, self._for_numbers = Copier(stand_in), Copier()
        self._last_checks: list[Callable[[], None]] = []

    def trace(self, function: Function, arguments: Arguments, role: str) -> Expressions:
        recording, roots = self._recorded(function, arguments, role)
        copy = self._for_numbers.copy(function)
        is_ours = copy is function and isinstance(function, types.FunctionType)
        if is_ours or not self._for_numbers.has_users_code:
            return relax(recording.graph, roots)
        comparison = Comparison(recording, roots, arguments, self._starts)
        self._check(copy, comparison, role, len(recording.graph.nodes))
        if not self._for_numbers.has_compiled_code and _misses(function, comparison):
            # The copy is not the same, as when the code compares objects by their identity.
            try:
                recording, roots = _record(function, arguments)
            except _FailureError as failure:
                raise ModelError(explain(failure.error, role)) from failure.error
            comparison = Comparison(recording, roots, arguments, self._starts)
            self._check(function, comparison, role, len(recording.graph.nodes))
        if comparison.mixes_samples(copy):
            self.doubts.append(
                f"{role} is called for one sample at a time, but it seems to be written for a "
                "whole record, on which it gives other values: a sum, mean, length, convolution "
                "or the like sees only that one sample. Pass such a signal as an input. "
                + ELSEWHERE
            )
        return relax(recording.graph, roots)

    def finish(self) -> None:
        """A later function may have changed what an earlier one reads, and changed it back."""
        for check in (self._last_checks * 2)[:-1] if len(self._last_checks) > 1 else ():
            check()

    def _recorded(
        self, function: Function, arguments: Arguments, role: str
    ) -> tuple[Recording, list[int]]:
        try:
            return _record(self._for_symbols.copy(function), arguments)
        except _FailureError as failure:
            error = failure.error
        if not isinstance(error, UntraceableError):
            # Perhaps it gave one of the stand-ins' arrays to a library that wants plain numbers.
            # Or it uses a package whose objects do not work as copies.
            others = [function] * bool(self._for_symbols.installed_functions)
            for other in [Copier().copy(function), *others]:
                with contextlib.suppress(_FailureError):
                    return _record(other, arguments)
        raise ModelError(explain(error, role)) from error

    def _check(self, function: Function, comparison: Comparison, role: str, size: int) -> None:
        first = [comparison.called(function, point) for point in range(POINTS)]

        def repeat(calls: int) -> None:
            for call in range(calls):
                point = (call + call // POINTS) % POINTS  # in a changing order
                if comparison.varies(first[point], comparison.called(function, point), point):
                    raise ModelError(
                        f"{role} gives different values for the same arguments: it remembers "
                        "something between calls, or draws random numbers, which a trace would "
                        "freeze. Make what it remembers a state, and pass noise as an input. "
                        + ELSEWHERE
                    )

        before = self._for_numbers.contents()
        repeat(POINTS)
        after = self._for_numbers.contents()
        if len(before) != len(after) or any(map(operator.is_not, before, after)):
            repeat(min(_MOST_CALLS, _MOST_WATCHED_OPERATIONS // size))
        for point, values in enumerate(first):
            if difference := comparison.difference(values, point):
                raise ModelError(
                    f"{role} cannot be traced faithfully: on plain numbers it gives {difference}. "
                    "It may remember something between calls, draw random numbers, test its "
                    "arguments' types, or use whole-number or masked arrays. " + ELSEWHERE
                )
        self._last_checks.append(lambda: repeat(1))


_session: contextvars.ContextVar[_Session | None] = contextvars.ContextVar("session", default=None)


def _misses(function: Function, comparison: Comparison) -> bool:
    return comparison.difference(comparison.called(function, 0), 0) is not None


class _FailureError(Exception):
    def __init__(self, error: Exception) -> None:
        self.error = error


def _record(function: Function, arguments: Arguments) -> tuple[Recording, list[int]]:
    recording = Recording()
    try:
        with np.errstate(all="ignore"):
            result = function(*arguments(recording))
        if result is None:
            raise ValueError("it returned nothing; is a `return` missing?")
        roots = [recording.node(value) for value in flatten(result)]
    except Exception as error:
        refusal = recording.refusal
        if refusal is not None and not users_line(refusal):  # NumPy raised another in its place
            refusal = refusal.with_traceback(error.__traceback__)
        raise _FailureError(refusal or error) from None
    if recording.refusal:
        raise _FailureError(recording.refusal)
    return recording, roots
