"""Measurements as the package holds them, once `Data` has checked them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nlident._checks import frozen
from nlident._times import Clock
from nlident._types import Floats, Indices
from nlident.conditions import Constants, Doses
from nlident.errors import DataError, FitWarning, counted, warn

_REGULARITY = 0.01  # of an interval; allows for times that were rounded when written


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    samples: int
    y: Floats | None = None
    u: Floats | None = None
    weights: Floats | None = None  # in the shape of y
    dt: float | None = None
    times: Floats | None = None  # unless they are multiples of dt
    is_timed: bool = False
    clock: Clock | None = None
    output_names: tuple[str, ...] | None = None
    input_names: tuple[str, ...] | None = None
    doubts: tuple[str, ...] = ()  # the warnings that were issued when it was made
    jumps: Indices | None = None  # the rows at which an index jumps, if there are no times
    constants: Constants = field(default_factory=dict)
    before: Constants = field(default_factory=dict)  # while it comes to its steady state
    t0: float | None = None  # if that is before the first sample
    doses: Doses | None = None
    # For each output, k if y is the logarithm to the base e**k of what was measured; else 0.
    log_bases: tuple[float, ...] = ()
    is_settled: bool = False  # it skips a model's steady state, and begins from that one's start
    settles: bool = False  # its first row is an interval that lasts until nothing changes
    part_of: "tuple[Experiment, int] | None" = None  # a shooting segment's record and first sample
    fed_back: int = 0  # the last columns of u, if they tell a Kalman filter the measurements
    given: object = None  # the user's Data, which their own simulator may know by its identity

    @property
    def t(self) -> Floats:
        if self.times is not None:
            return self.times
        return np.asarray(np.arange(self.samples) * (self.dt or 1.0), dtype=np.float64)

    def __len__(self) -> int:
        return self.samples

    def __getitem__(self, rows: slice) -> "Experiment":
        kept = range(len(self))[rows]
        y, u, t, weights = (
            None if a is None else frozen(a[rows].copy())
            for a in (self.y, self.u, self.times, self.weights)
        )
        if t is None:
            t = frozen(np.arange(kept.start, kept.stop, dtype=np.float64) * (self.dt or 1.0))
        jumps = self.jumps
        if jumps is not None:
            jumps = jumps[(jumps > kept.start) & (jumps < kept.stop)] - kept.start
        t0 = None if kept.start else self.t0
        doses = None
        if self.doses and kept:
            doses = self.doses.between(t[0] if t0 is None else t0, t[-1])
        signals = {"y": y, "u": u, "weights": weights, "times": t}
        return self.changed(**signals, samples=len(kept), jumps=jumps, t0=t0, doses=doses)

    @property
    def is_first_part(self) -> bool:
        return not (self.part_of and self.part_of[1])

    def changed(self, **fields: Any) -> "Experiment":
        return replace(self, given=None, **fields)

    def with_further_inputs(self, table: Floats) -> "Experiment":
        return self.changed(u=np.hstack([inputs_of(self), table]), fed_back=table.shape[1])

    def without_further_inputs(self) -> "Experiment":
        if not self.fed_back:
            return self
        u = inputs_of(self)[:, : -self.fed_back]
        return self.changed(u=u if u.size else None, fed_back=0)

    def with_y(self, y: Floats | None) -> "Experiment":
        return self.changed(y=y, weights=None)


def columns(signal: Floats) -> Floats:
    return signal[:, None] if signal.ndim == 1 else signal


def shaped_like(data: Experiment, outputs: Floats) -> Floats:
    """One output is a vector, unless y was given as a column."""
    is_vector = outputs.shape[1] == 1 and (data.y is None or data.y.ndim == 1)
    return outputs[:, 0] if is_vector else outputs


def dropped_as_missing(data: Experiment) -> Experiment:
    """With NaN where the weight is 0, for a model that feeds measurements back."""
    if data.y is None or data.weights is None:
        return data
    return data.changed(y=np.where(data.weights > 0, data.y, np.nan))


def weights_of(data: Experiment) -> Floats | None:
    """In the shape of y, and 0 for a missing value."""
    if data.y is None or data.weights is not None:
        return data.weights
    return np.where(np.isnan(data.y), 0.0, 1.0)


def inputs_of(data: Experiment) -> Floats:
    return np.empty((len(data), 0)) if data.u is None else columns(data.u)


def intervals_of(data: Experiment) -> Floats:
    """The time from each sample to the next; 0 after the last."""
    intervals = np.zeros(len(data))
    intervals[:-1] = data.dt or np.diff(data.t)
    return intervals


def regular_interval(data: Experiment) -> float | None:
    if data.dt or not data.is_timed or len(data) < 2:
        return data.dt
    intervals = np.diff(data.t)
    usual = float(f"{intervals.mean():.13g}")
    return usual if usual and np.all(abs(intervals - usual) <= _REGULARITY * usual) else None


def require_times(data: Experiment) -> None:
    if not data.is_timed:
        raise DataError("an ODE needs the sample times: give Data a dt or a t")


def require_only_samples(data: Experiment, model: str) -> None:
    if data.doses or data.t0 is not None:
        raise DataError(f"{model} takes no doses or t0; those need an ODEModel or a DiscreteModel")


def require_regular(data: Experiment) -> None:
    if data.jumps is not None and len(data.jumps):
        message = (
            f"a discrete model takes each row as the next sample, but the index jumps at row "
            f"{data.jumps[0]:,}. Restore the missing rows with NaN in y, or split the data there"
        )
        warn(FitWarning(message))
    if data.times is None or data.dt or len(data) < 2:
        return
    intervals = np.diff(data.times)
    usual = np.median(intervals)
    odd = (np.abs(intervals - usual) > _REGULARITY * usual) | (intervals == 0)
    if odd.any():
        at = int(np.argmax(odd))
        raise DataError(
            f"a discrete model needs evenly spaced samples, but t[{at + 1}] - t[{at}] is "
            f"{intervals[at]:g} where most intervals are {usual:g}. Fill gaps with NaN in y, "
            "split the data into experiments, or use an ODEModel"
        )


def measured_outputs(experiments: list[Experiment]) -> list[Floats]:
    """Each y as columns, checked for a black box."""
    outputs = []
    for index, data in enumerate(experiments):
        require_regular(data)
        require_only_samples(data, "a black box")
        if data.y is None:
            raise DataError(f"experiment {index} has no y to fit")
        outputs.append(columns(data.y))
        if outputs[-1].shape[1] != outputs[0].shape[1]:
            given = counted(outputs[-1].shape[1], "output")
            raise DataError(
                f"experiment {index} has {given}, but experiment 0 has {outputs[0].shape[1]}"
            )
    if outputs[0].shape[1] > max(map(len, outputs)):
        raise DataError(
            f"y has the shape {outputs[0].shape}; time runs along axis 0, so pass y.T (and u.T)"
        )
    intervals = {data.dt for data in experiments if data.dt}
    if intervals and max(intervals) > 1.01 * min(intervals):
        raise DataError(
            f"a black box has one sample interval, but the data have {sorted(intervals)}"
        )
    return outputs
