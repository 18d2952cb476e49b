"""Runs an FMU on one experiment, through its library in this process."""

import contextlib
import copy
import ctypes
import io
import os
import threading
import weakref
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nlident import _core
from nlident._files import TemporaryFolder
from nlident._forking import COMPILING
from nlident._types import Floats, Objects
from nlident.embedding.fmi.archive import imported_fmpy
from nlident.errors import ModelError
from nlident.formats.fmu_archive import TYPES, Archive, Variable

_WARNING, _FATAL = 1, 4
_STATUSES = {2: "stopped early", 3: "reported an error", 4: "reported a fatal error"}

_loaded: "weakref.WeakValueDictionary[tuple[int, str], Library]" = weakref.WeakValueDictionary()


class Job(NamedTuple):
    parameters: Sequence[tuple[Variable, Floats]]
    inputs: Sequence[Variable]
    u: Floats  # with a column for each element of each input
    outputs: Sequence[Variable]
    t: Floats
    intervals: Floats
    substeps: int


class Run(NamedTuple):
    y: Floats  # NaN from where it failed
    failure: str | None


class _Group(NamedTuple):
    """Variables of one type, which are set or read in one call."""

    function: Any
    references: list[int]
    values: Objects
    columns: list[int]


def library_of(archive: Archive) -> "Library":
    """The same for as long as it is in use. A forked child has its own."""
    with COMPILING:  # which a fork waits for
        key = os.getpid(), archive.digest
        if (library := _loaded.get(key)) is None:
            library = _loaded[key] = Library(archive)
        return library


class Library:
    """The unpacked FMU. Its code is never unloaded, which many FMUs do not survive."""

    def __init__(self, archive: Archive) -> None:
        fmpy, self.process = imported_fmpy(), os.getpid()
        archive.require_binary()
        self._archive, self._folder = archive, TemporaryFolder()
        self._turn = threading.Lock() if archive.is_single else contextlib.nullcontext()
        slave = fmpy.fmi2.FMU2Slave if archive.version == 2 else fmpy.fmi3.FMU3Slave
        folder = os.getcwd()
        try:
            fmpy.extract(io.BytesIO(archive.contents), self._folder.path)
            self._blank = slave(
                guid=archive.token,
                modelIdentifier=archive.identifier,
                unzipDirectory=str(self._folder.path),
            )
        except Exception as error:  # FMPy raises no narrower one
            raise ModelError(f"{archive.name!r} cannot be loaded: {error!s:.400}") from None
        finally:
            os.chdir(folder)  # FMPy leaves it while it loads, and for good if that fails

    def run(self, job: Job) -> Run:
        """Each run has a new instance, as many FMUs do not reset themselves fully."""
        y = np.full((len(job.t), sum(each.size for each in job.outputs)), np.nan)
        inputs, outputs = (
            self._groups("Set", job.inputs, job.u),
            self._groups("Get", job.outputs, y),
        )
        log: list[str] = []
        with self._turn:
            instance, done, status = self._instance(log), 0, 0
            try:
                self._initialise(instance, job, inputs)
                done, status = _core.cosimulate(
                    self._archive.version,
                    instance.component,
                    _address(self._function("DoStep")),
                    job.t,
                    job.intervals,
                    job.substeps,
                    _for_kernel(inputs),
                    _for_kernel(outputs),
                )
                if status <= _WARNING:
                    instance.terminate()
            except imported_fmpy().fmi1.FMICallException as error:
                status = error.status
            finally:
                if status < _FATAL:  # after which the standard allows no call at all
                    self._function("FreeInstance")(instance.component)
        for group in outputs:
            y[:done, group.columns] = group.values[:done]
        if done == len(y):
            return Run(y, None)
        when = f"after t = {job.t[done - 1]:g}" if done else "at its start"
        return Run(y, f"the FMU {_STATUSES.get(status, 'failed')} {when}{_quoted(log)}")

    def _instance(self, log: list[str]) -> Any:
        fmi2, instance = imported_fmpy().fmi2, copy.copy(self._blank)

        def note(status: int, category: bytes | None, message: bytes | None) -> None:
            if status >= _WARNING and message:
                log[:] = [message.decode(errors="replace")]

        try:
            if self._archive.version == 3:
                instance.instantiate(logMessage=lambda _, *rest: note(*rest))
            else:
                callbacks = fmi2.fmi2CallbackFunctions()
                callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(lambda _, __, *rest: note(*rest))
                callbacks.allocateMemory = fmi2.defaultCallbacks.allocateMemory
                callbacks.freeMemory = fmi2.defaultCallbacks.freeMemory
                instance.instantiate(callbacks=callbacks)
        except Exception as error:
            raise ModelError(
                f"{self._archive.name!r} cannot be instantiated{_quoted(log)}"
            ) from error
        return instance

    def _initialise(self, instance: Any, job: Job, inputs: list[_Group]) -> None:
        """It is given no stop time, which the sum of the steps might pass by a rounding error."""
        early: list[_Group] = []
        late = [*inputs]
        for variable, values in job.parameters:
            groups = late if variable.causality == "input" else early
            groups += self._groups("Set", [variable], np.reshape(values, (1, -1)))
        self._set(instance, early)
        start = {"tolerance": self._archive.tolerance, "startTime": float(job.t[0])}
        if self._archive.version == 2:
            instance.setupExperiment(**start)
        instance.enterInitializationMode(**({} if self._archive.version == 2 else start))
        self._set(instance, late)
        instance.exitInitializationMode()

    def _set(self, instance: Any, groups: list[_Group]) -> None:
        """To the values of their first rows."""
        for function, references, values, _ in groups:
            addresses = (ctypes.c_uint32 * len(references))(*references)
            first = ctypes.cast(values.ctypes.data, function.argtypes[3])
            counts = [values.shape[1]] * (self._archive.version == 3)
            status = function(instance.component, addresses, len(references), first, *counts)
            if status > _WARNING:
                raise imported_fmpy().fmi1.FMICallException(function.__name__, status)

    def _groups(self, verb: str, variables: Sequence[Variable], values: Floats) -> list[_Group]:
        references, first = defaultdict(list), 0
        columns: dict[str, list[int]] = defaultdict(list)
        for each in variables:
            references[each.type].append(each.reference)
            columns[each.type] += range(first, first := first + each.size)
        groups = []
        for kind, own in columns.items():
            dtype = TYPES[self._archive.version][kind]
            if verb == "Get":
                typed = np.zeros((len(values), len(own)), dtype)
            else:
                typed = np.array(values[:, own], dtype, order="C")
            groups.append(_Group(self._function(verb + kind), references[kind], typed, own))
        return groups

    def _function(self, name: str) -> Any:
        return getattr(self._blank.dll, f"fmi{self._archive.version}{name}")


def _for_kernel(groups: list[_Group]) -> list[tuple[int, list[int], Objects]]:
    return [(_address(each.function), each.references, each.values) for each in groups]


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _quoted(log: list[str]) -> str:
    return f": {log[0]!r:.300}" if log else ""
