"""A model that is somebody's FMU."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlident._checks import position, real_number, whole_number
from nlident._types import Floats
from nlident.data import Data, experiment_of
from nlident.errors import DataError, ModelError, counted
from nlident.evaluation.initial_state import InitialState
from nlident.experiments import (
    Experiment,
    columns,
    inputs_of,
    intervals_of,
    regular_interval,
    require_only_samples,
)
from nlident.formats.fmu_archive import Archive, Variable
from nlident.formats.fmu_runs import Job, Library, Run, library_of
from nlident.labels import Labels
from nlident.models.external import External
from nlident.models.model import Model
from nlident.parameters import Namespace, Param, Parameters, changed, element_labels

_MOST_SUBSTEPS = 1_000_000


class FMUModel(Model[External]):
    """A co-simulation FMU of FMI 2 or 3, which is fitted as an `ExternalModel` is.

    An FMU is native code, and runs in this process. Open only one that you trust.

    Parameters
    ----------
    path : str or path
    params : dict, or list of names
        A number, an array or a `Param` for some of the FMU's parameters, or for states whose
        start can be set. With only names, the starts are the FMU's own. Its limits are bounds.
    inputs, outputs : list of names, optional
        The variables in the columns of `u` and `y`; by default all the FMU's inputs and outputs.
        Columns that have these names may come in any order.
    substeps : int
        Communication steps from one sample to the next.
    step : float
        The relative step of central differences, as for an `ExternalModel`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        params: Mapping[str, Any] | Sequence[str],
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        substeps: int = 1,
        step: float = 1e-5,
    ) -> None:
        archive = Archive(path)
        driven, measured = (
            _variables(archive, inputs, "input"),
            _variables(archive, outputs, "output"),
        )
        if not measured:
            raise ModelError("there is no output; name the measured variables in outputs=")
        parameters = _parameters(archive, params)
        if both := [each.name for each in driven if each.name in parameters]:
            raise ModelError(f"{both[0]!r} is in params, so it must be left out of inputs=")
        substeps = whole_number(substeps, "substeps", 1, _MOST_SUBSTEPS)
        self._stand_for(
            _Cosimulation(
                params=parameters,
                initial=InitialState.empty(),
                simulator=_Simulator(archive, driven, measured, substeps),
                step=real_number(step, "step", 1e-12, 0.25),
                labels=Labels(_labels(driven) or None, _labels(measured)),
            )
        )


@dataclass
class _Simulator:
    archive: Archive
    inputs: list[Variable]
    outputs: list[Variable]
    substeps: int
    library: Library | None = None  # which is kept for as long as this is

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "library": None}

    def __call__(self, p: Namespace, data: Data) -> Floats:
        return self.run(p, experiment_of(data)).y

    def run(self, p: Namespace, data: Experiment) -> Run:
        self._check(data)
        if self.library is None or self.library.process != os.getpid():
            self.library = library_of(self.archive)
        parameters = [(self.archive.parameter(name), value) for name, value in vars(p).items()]
        t, intervals = data.t, intervals_of(data)
        if not self.archive.takes_any_step and len(data) > 1:
            if (dt := regular_interval(data)) is None:
                raise DataError("this FMU takes steps of one length, so the samples must be even")
            t, intervals[:-1] = t[0] + dt * np.arange(len(t)), dt
        u = inputs_of(data)
        return self.library.run(
            Job(parameters, self.inputs, u, self.outputs, t, intervals, self.substeps)
        )

    def _check(self, data: Experiment) -> None:
        require_only_samples(data, "an FMU")
        if not data.is_timed:
            raise DataError("an FMU needs the sample times: give Data a dt or a t")
        u = inputs_of(data)
        for name, signal, option, variables in (
            ("u", u, "inputs", self.inputs),
            ("y", data.y, "outputs", self.outputs),
        ):
            if signal is not None and (count := columns(signal).shape[1]) != _size(variables):
                raise DataError(
                    f"{name} has {counted(count, 'column')}, but the FMU's {option} are "
                    f"{list(_labels(variables))!s:.400}; choose among them with {option}="
                )
        is_whole = [not each.is_real for each in self.inputs for _ in range(each.size)]
        if any(is_whole) and (bad := (u != np.rint(u)) & is_whole).any():
            raise DataError(f"{position('u', bad)} is for an input that takes whole numbers")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Cosimulation(External):
    simulator: _Simulator

    def why_it_fails(self, parameters: Floats, data: Experiment) -> str | None:
        return self.simulator.run(self._namespace(parameters, data), data).failure


def _variables(archive: Archive, names: Sequence[str] | None, kind: str) -> list[Variable]:
    if names is None:
        return archive.with_causality(kind)
    find = archive.input if kind == "input" else archive.output
    found = [find(name) for name in ([names] if isinstance(names, str) else names)]
    if kind == "input" and len(set(found)) < len(found):
        raise ModelError("inputs names a variable twice")
    return found


def _parameters(archive: Archive, params: Mapping[str, Any] | Sequence[str]) -> Parameters:
    if not isinstance(params, Mapping):
        names = [params] if isinstance(params, str) else params
        params = {name: _own_start(archive.parameter(name)) for name in names}
    given = Parameters(params)
    return Parameters({name: _within(archive.parameter(name), given[name]) for name in given})


def _own_start(variable: Variable) -> Floats:
    try:
        values = np.array(str(variable.start).split(), dtype=float)
        return np.broadcast_to(values, variable.size).reshape(variable.shape)
    except ValueError:
        raise ModelError(f"the FMU has no start for {variable.name!r}; give it one") from None


def _within(variable: Variable, param: Param) -> Param:
    name = variable.name
    if np.shape(param.value) != variable.shape:
        raise ModelError(f"parameter {name!r} must have the FMU's shape, {variable.shape}")
    if not variable.is_real and not np.all(param.fixed & (param.value == np.rint(param.value))):
        raise ModelError(
            f"parameter {name!r} is of the type {variable.type}, which cannot be estimated; "
            "give a whole number as Param(value, fixed=True)"
        )
    lower, upper = np.maximum(param.lower, variable.lower), np.minimum(param.upper, variable.upper)
    try:
        return changed(param, lower=lower, upper=upper)
    except ModelError as error:
        raise ModelError(f"parameter {name!r}, with the FMU's own limits: {error}") from None


def _labels(variables: Iterable[Variable]) -> tuple[str, ...]:
    return tuple(label for each in variables for label in element_labels(each.name, each.shape))


def _size(variables: Iterable[Variable]) -> int:
    return sum(each.size for each in variables)
