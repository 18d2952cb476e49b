"""The places of the unknowns among a model's parameters and initial states."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from nlident._types import Floats, Indices, Objects
from nlident.errors import ModelError
from nlident.evaluation.engine import Columns
from nlident.evaluation.setup import Point
from nlident.parameters import (
    LEAST_POSITIVE,
    Flat,
    Param,
    Parameters,
    element_labels,
    flat,
    unknown_name,
)


class Unknowns:
    """`theta` holds the free parameters, then the free ones of each row of `initial`.

    A row ends with the parameters that have `each`. Those that are `logarithmic` are there as
    their logarithms.
    """

    def __init__(self, params: Parameters, initial: Param) -> None:
        self.params, self.initial = params, initial
        both = Flat._make(map(np.append, params.flat, flat([initial])))
        self.values, self.lower, self.upper, is_free, is_log = both
        self.states = initial.value.shape[1] - sum(len(params.places[n]) for n in params.own)
        self.free = np.flatnonzero(is_free)
        self.logarithmic = is_log[self.free]
        self.has_logs = bool(self.logarithmic.any())
        free_states = is_free[params.size :].reshape(initial.value.shape)
        self.columns = Columns(
            np.flatnonzero(free_states.any(axis=0)).tolist(),
            np.flatnonzero(is_free[: params.size]).tolist(),
        )
        # The kernels give every experiment the same state columns; these are the ones it wants.
        self.wanted = free_states[:, self.columns.states]

    @cached_property
    def labels(self) -> list[str]:
        """Of all parameters and initial states, fixed ones included."""
        rows = len(self.initial.value)
        labels = np.empty(self.initial.value.shape, dtype=object)
        shape = (rows, self.states)
        labels[:, : self.states].flat[:] = element_labels("x0", shape[rows == 1 :])
        for name, own in self._own(labels).items():
            own.flat[:] = element_labels(name, (rows, *self.params.shapes[name]))
        return self.params.labels() + labels.ravel().tolist()

    @property
    def shown(self) -> list[int]:
        """The places of all parameters, and then of the free initial states."""
        places = np.arange(len(self.values))
        states = places[self.params.size :].reshape(self.initial.value.shape)[:, : self.states]
        parameters = [place for part in self._parts(places).values() for place in np.ravel(part)]
        free_states = set(self.free.tolist()).intersection(states.ravel().tolist())
        return [*map(int, parameters), *sorted(free_states)]

    def _own(self, rows: Objects) -> dict[str, Objects]:
        """Views of the columns of each parameter with `each`."""
        parts, first = {}, self.states
        for name in self.params.own:
            parts[name] = rows[:, first : (first := first + len(self.params.places[name]))]
        return parts

    def _parts(self, everything: Objects) -> dict[str, Any]:
        parts = self.params.by_name(everything)
        rows = everything[self.params.size :].reshape(self.initial.value.shape)
        for name, own in self._own(rows).items():
            parts[name] = own.reshape(len(rows), *self.params.shapes[name])
        return parts

    def everything(self, theta: Floats) -> Floats:
        theta = np.asarray(theta)
        if theta.shape != self.free.shape or theta.dtype.kind == "c":
            raise ValueError(
                f"theta must be a real vector of length {len(self.free)}, like `start`, "
                f"not of shape {theta.shape} and type {theta.dtype}"
            )
        values: Floats = self.values.copy()
        values[self.free] = self.natural(theta) if self.has_logs else theta
        return values

    def natural(self, theta: Floats) -> Floats:
        """The unknowns in their own units, for a vector or each row of a matrix."""
        if not self.has_logs:
            return theta
        lower, upper = self.lower[self.free], np.minimum(self.upper[self.free], 1 / LEAST_POSITIVE)
        low, high = self.bounds
        with np.errstate(over="ignore"):
            values = np.minimum(np.maximum(np.exp(theta), lower), upper)
        values = np.where(theta <= low, lower, np.where(theta >= high, upper, values))
        return np.where(self.logarithmic, values, theta)

    def theta_of(self, natural: Floats) -> Floats:
        return np.log(natural, out=natural.copy(), where=self.logarithmic)

    def slopes(self, theta: Floats) -> Floats:
        """The derivatives of `natural`."""
        return np.where(self.logarithmic, self.natural(theta), 1.0)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """Of theta."""
        lower, upper = self.lower[self.free], self.upper[self.free]
        is_open = self.logarithmic & (lower <= LEAST_POSITIVE)
        return np.where(is_open, -np.inf, self.theta_of(lower)), self.theta_of(upper)

    def point(self, theta: Floats) -> Point:
        values, size = self.everything(theta), self.params.size
        return Point(values[:size], values[size:].reshape(self.initial.value.shape))

    def params_at(self, theta: Floats) -> Parameters:
        if self.params.own:
            return self.params.updated(self.by_name(self.everything(theta)))
        return self.params.at(self.point(theta).parameters)

    def by_name(self, everything: Floats) -> dict[str, Any]:
        parts = self._parts(everything.copy())
        return {name: part if part.ndim else float(part) for name, part in parts.items()}

    def places(self, name: object, where: str) -> Indices:
        """In theta, of a parameter's elements or of one such as "a[2]"; -1 for a fixed one."""
        if not isinstance(name, str) or name not in self._named:
            raise ModelError(f"{where}: {unknown_name(name, self.params)}")
        return self._named[name]

    @cached_property
    def _named(self) -> Mapping[str, Indices]:
        places = np.full(len(self.values), -1)
        places[self.free] = np.arange(len(self.free))
        whole = {name: np.asarray(part) for name, part in self._parts(places).items()}
        return dict(zip(self.labels, map(np.asarray, places), strict=True)) | whole
