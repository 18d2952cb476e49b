"""The errors and warnings that nlident raises."""

import contextlib
import contextvars
import inspect
import os
import unicodedata
import warnings
from collections.abc import Iterator

_PACKAGE = os.path.dirname(__file__)


class DataError(ValueError):
    """The measurements cannot be used as given."""


class ModelError(ValueError):
    """The model cannot be traced or evaluated, or does not match the data."""


class FitWarning(UserWarning):
    """A result should not be trusted as it stands. The base of nlident's warnings."""


class ConvergenceWarning(FitWarning):
    """The optimiser stopped before it reached an optimum."""


class IdentifiabilityWarning(FitWarning):
    """The data do not determine some of the parameters."""


class IntegrationWarning(FitWarning):
    """The ODE's steps are too coarse for the accuracy needed."""


class DivergenceWarning(FitWarning):
    """A simulation did not stay finite."""


_is_silent = contextvars.ContextVar("is_silent", default=False)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """For trial runs that the user did not ask for. It holds in this thread alone."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn(warning: FitWarning) -> None:
    """Issue a warning at the user's line, however deep in the package it arises."""
    if _is_silent.get():
        return
    frame, level = inspect.currentframe(), 1
    while (
        frame
        and frame.f_back
        and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__))
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """A name cannot break a line or send the terminal a command."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c)[0] == "C" else c for c in text)


def attach_result(error: BaseException, result: object) -> None:
    """Lets the best point so far be recovered from whatever stopped the work."""
    with contextlib.suppress(AttributeError):  # an exception may be frozen; it arrives as it is
        error.partial_result = result  # type: ignore[attr-defined]
