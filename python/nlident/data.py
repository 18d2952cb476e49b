"""Measurements as users give them, checked once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from nlident import indexes
from nlident._checks import as_floats, frozen, position
from nlident._faces import Face, Immutable, face_like, face_on, inner_of
from nlident._times import Clock, as_seconds, is_time, seconds_since
from nlident._types import Floats
from nlident.conditions import checked_constants, checked_doses, checked_start
from nlident.errors import DataError, FitWarning, counted, warn
from nlident.experiments import Experiment, columns, inputs_of
from nlident.labels import Names, misplaced

_Item = TypeVar("_Item")


class Data(Immutable, Face[Experiment]):
    """One experiment, with time along axis 0. A list of them is several experiments.

    Parameters
    ----------
    y : (N,) or (N, outputs), optional
        Measured outputs. NaN, a masked value or pandas' NA is a missing sample. May be left out
        for a simulation.
    u : (N,) or (N, inputs), optional
        Inputs, or the regressors of a static model. Like y, it may have named columns, as a
        DataFrame, a dict or a structured array.
    dt : number or timedelta, optional
        The time between samples, the first of which is at time 0.
    t : (N,), optional
        The sample times, in place of `dt`. Dates and durations are read as seconds from `origin`.
    origin : date or duration, optional
        The moment at which t is 0. By default it is the first sample's.
    weights : number, (outputs,), (N,) or (N, outputs), optional
        Factors on the residuals, usually 1 / standard deviation. A weight of 0 drops a sample.
    constants : dict, optional
        Values that are known for this experiment, read as `p.name`. One overrides a parameter of
        its name. A string names the parameter to use in its place.
    t0 : time, optional
        When `x0` holds, by default at the first sample. Until then, inputs have their first values.
    doses : list of (time, amounts), optional
        Each adds a vector to the state. A sample at that very time is taken after it.
    before : dict, optional
        Constants that differ while the model comes to its `SteadyState`.

    Examples
    --------
    >>> Data(y=[0.0, 0.4, float("nan"), 0.9], u=[1, 1, 1, 0], dt=0.5)
    Data(4 samples, 1 output, 1 input, dt=0.5)
    """

    def __init__(
        self,
        y: Any = None,
        u: Any = None,
        *,
        dt: Any = None,
        t: Any = None,
        weights: Any = None,
        origin: Any = None,
        constants: Mapping[str, Any] | None = None,
        t0: Any = None,
        doses: Sequence[tuple[Any, Any]] | None = None,
        before: Mapping[str, Any] | None = None,
    ) -> None:
        if dt is not None and t is not None:
            raise DataError("give either dt or t, not both")
        outputs, inputs, (times, clock) = _signal(y, "y"), _signal(u, "u"), _times(t, origin)
        samples = _common_length({"y": outputs, "u": inputs, "t": times})
        if outputs is not None and not outputs.size:
            raise DataError(f"y has no columns: its shape is {outputs.shape}")
        if inputs is not None and np.isnan(inputs).any():
            raise DataError(
                f"{position('u', np.isnan(inputs))} is missing (NaN). A model needs every input: "
                "fill the gap, or split the data there into two experiments"
            )
        interval, output_names = _interval(dt), _column_names(y)
        rows = indexes.indexes_of({"y": y, "u": u, "t": t, "weights": weights})
        rows = {name: index for name, index in rows.items() if len(index) == samples}
        index, doubts = indexes.informative(rows), [indexes.misalignment(rows)]
        if index is not None and interval:
            doubts.append(indexes.contradiction(index, interval, is_time(dt)))
        if hasattr(weights, "iloc") and len(weights.axes[-1]) == len(output_names or ()):
            _require_one_order([output_names, tuple(map(str, weights.axes[-1]))], "y and weights")
        is_timed = dt is not None or t is not None
        self._stand_for(
            Experiment(
                samples=samples,
                y=outputs,
                u=inputs,
                dt=interval,
                weights=_weights(weights, outputs),
                times=times,
                is_timed=is_timed,
                clock=clock,
                constants=checked_constants(constants, "constants"),
                before=checked_constants(before, "before"),
                output_names=output_names,
                input_names=_column_names(u),
                doubts=tuple(filter(None, doubts)),
                jumps=None if is_timed or index is None else indexes.jumps(index),
            )
        )
        if t0 is not None or doses is not None:
            start = checked_start(t0, self.t, clock)
            given = checked_doses(doses, start, self.t, clock)
            self._stand_for(self._inner.changed(t0=start, doses=given))
        for doubt in self._inner.doubts:
            warn(FitWarning(doubt))

    @property
    def y(self) -> Floats | None:
        return self._inner.y

    @property
    def u(self) -> Floats | None:
        return self._inner.u

    @property
    def dt(self) -> float | None:
        return self._inner.dt

    @property
    def weights(self) -> Floats | None:
        return self._inner.weights

    @property
    def t(self) -> Floats:
        """The sample times; 0, 1, 2, ... if neither `dt` nor `t` was given."""
        return self._inner.t

    @property
    def constants(self) -> dict[str, Any]:
        return {n: v if isinstance(v, str) else v[()] for n, v in self._inner.constants.items()}

    @property
    def t0(self) -> float:
        return float(self.t[0]) if self._inner.t0 is None else self._inner.t0

    @property
    def doses(self) -> list[tuple[float, Floats]]:
        doses = self._inner.doses
        return list(zip(doses.times.tolist(), doses.amounts, strict=True)) if doses else []

    def __len__(self) -> int:
        return len(self._inner)

    def __getitem__(self, rows: slice) -> "Data":
        """A stretch of the samples, which keep their times."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError("Data can be cut by a slice without a step, such as data[100:500]")
        if not range(len(self))[rows]:
            raise DataError(f"that slice of {counted(len(self), 'sample')} has no rows")
        return face_like(self, self._inner[rows])

    def __repr__(self) -> str:
        parts = [counted(len(self), "sample")]
        for signal, name in ((self.y, "output"), (self.u, "input")):
            parts += [] if signal is None else [counted(columns(signal).shape[1], name)]
        return f"Data({', '.join(parts + ([f'dt={self.dt:g}'] if self.dt else []))})"


def experiment_of(data: Data) -> Experiment:
    return replace(inner_of(data), given=data)


def data_of(experiment: Experiment) -> Data:
    """The user's own object, unless the experiment has been changed."""
    return experiment.given if isinstance(experiment.given, Data) else face_on(Data, experiment)


def one_or_each(data: Data | Sequence[Data], results: list[_Item]) -> _Item | list[_Item]:
    """A list only if the data were one."""
    return results[0] if isinstance(data, Data) else results


def as_experiments(
    data: object, match: Callable[[Experiment], Experiment] | None = None
) -> list[Experiment]:
    """One experiment or several, checked to have the same channels once a model has matched
    them to its own."""
    given = list(data) if isinstance(data, Sequence) else [data]
    if not given:
        raise DataError("the list of experiments is empty")
    experiments = []
    for each in given:
        if not isinstance(each, Data):
            raise TypeError(
                f"data must be a Data or a list of them, not {type(each).__name__}: "
                "wrap the measurements as Data(y=y, u=u, dt=dt)"
            )
        experiments.append(experiment_of(each))
    if len(experiments) > 1:
        require_alike(list(map(match, experiments)) if match else experiments)
    return experiments


def doubts_about(data: object) -> list[str]:
    """The warnings that were issued when these were made, for a report."""
    given = data if isinstance(data, Sequence) else [data]
    doubts = (doubt for each in given if isinstance(each, Data) for doubt in inner_of(each).doubts)
    return list(dict.fromkeys(doubts))


def require_alike(experiments: list[Experiment]) -> None:
    first = inputs_of(experiments[0]).shape[1]
    for index, each in enumerate(experiments):
        if (own := inputs_of(each).shape[1]) != first:
            raise DataError(
                f"experiment {index} has {counted(own, 'input')}, but experiment 0 has {first}"
            )
    _require_one_order([each.output_names for each in experiments], "the experiments' outputs")
    _require_one_order([each.input_names for each in experiments], "the experiments' inputs")


def _require_one_order(labels: list[Names | None], what: str) -> None:
    """Values are matched by position, so the same label in another place is a mistake."""
    given = list(dict.fromkeys(filter(None, labels)))
    for other in given[1:]:
        if (name := misplaced(given[0], other)) is not None:
            raise DataError(
                f"{what} have the same labels in different orders, such as {name!r}; "
                "put them in one"
            )


def _signal(values: Any, name: str) -> Floats | None:
    if values is None:
        return None
    is_table = isinstance(values, Mapping) or (
        isinstance(values, np.ndarray) and values.dtype.names
    )
    array = _joined(values, name) if is_table else as_floats(values, name, DataError)
    if array.ndim not in (1, 2):
        raise DataError(
            f"{name} must have a row for each sample and a column for each channel, but its shape "
            f"is {array.shape}" + ("; several experiments are a list of Data" if array.ndim else "")
        )
    if np.isinf(array).any():
        cure = "mark a bad sample with NaN" if name == "y" else "correct it"
        raise DataError(f"{position(name, np.isinf(array))} is infinite; {cure}")
    return frozen(array)


def _joined(table: Any, name: str) -> Floats:
    """The columns of a dict or a structured array."""
    keys = list(table if isinstance(table, Mapping) else table.dtype.names)
    parts = {
        f"{name}[{key!r}]": as_floats(table[key], f"{name}[{key!r}]", DataError) for key in keys
    }
    if not parts:
        raise DataError(f"{name} has no columns")
    for label, part in parts.items():
        if part.ndim != 1:
            raise DataError(f"{label} must be one column, but its shape is {part.shape}")
    _common_length(parts)
    return np.column_stack(list(parts.values()))


def _times(values: Any, origin: Any) -> tuple[Floats | None, Clock | None]:
    if values is None:
        if origin is not None:
            raise DataError("origin needs dates or durations as t")
        return None, None
    times, clock = seconds_since(values, origin, "t", DataError)
    times = times[:, 0] if times.ndim == 2 and times.shape[1] == 1 else times
    if times.ndim != 1:
        raise DataError(
            f"t must have one time for each sample, but its shape is {times.shape}; "
            "a sample interval is passed as dt"
        )
    if not np.isfinite(times).all():
        raise DataError(f"{position('t', ~np.isfinite(times))} is not finite; drop that sample")
    if (backwards := np.diff(times) < 0).any():
        at = int(np.argmax(backwards))
        raise DataError(
            f"t decreases from t[{at}] = {times[at]:g} to t[{at + 1}] = {times[at + 1]:g}; "
            "sort the samples, or pass separate runs as a list of Data"
        )
    return frozen(times), clock


def _interval(dt: Any) -> float | None:
    if dt is None:
        return None
    interval = as_seconds(dt, "dt", DataError)
    if interval.ndim:
        raise DataError("dt must be a single interval; sample times are passed as t")
    if not 0 < interval < np.inf:
        raise DataError(f"dt must be positive and finite, not {dt!r}")
    return float(interval)


def _common_length(signals: Mapping[str, Floats | None]) -> int:
    given = {name: array for name, array in signals.items() if array is not None}
    if not given:
        raise DataError("Data needs at least one of y, u and t")
    longest = max(len(array) for array in given.values())
    for name, array in given.items():
        if not len(array):
            raise DataError(f"{name} has no rows")
        if len(array) != longest:
            other = next(key for key, value in given.items() if len(value) == longest)
            cure = "every sample needs a row in both"
            if array.shape[-1] == longest:
                cure = f"time runs along axis 0, so pass {name}.T"
            raise DataError(
                f"{name} has {counted(len(array), 'row')} but {other} has {longest:,}; {cure}"
            )
    return longest


def _weights(values: Any, y: Floats | None) -> Floats | None:
    """In the shape of y."""
    if values is None:
        return None
    if y is None:
        raise DataError("weights need y")
    weights, shape = as_floats(values, "weights", DataError), columns(y).shape
    if weights.shape == (shape[0],) == (shape[1],) != (1,):
        raise DataError(
            f"weights of length {shape[0]} could be for samples or for outputs; "
            f"give them the shape ({shape[0]}, 1) or (1, {shape[0]})"
        )
    try:
        full = np.broadcast_to(columns(weights) if weights.shape == shape[:1] else weights, shape)
    except ValueError:
        raise DataError(
            f"weights of shape {weights.shape} do not match y of shape {y.shape}; "
            "give one for each sample, for each output, or for both"
        ) from None
    full = np.where(np.isnan(y), 0.0, full.reshape(y.shape))
    if (bad := ~((full >= 0) & (full < np.inf))).any():
        raise DataError(
            f"the weight of {position('y', bad)} is {full[bad][0]}; "
            "weights must be finite and not negative"
        )
    return frozen(full)


def _column_names(values: Any) -> Names | None:
    if isinstance(values, Mapping):
        return tuple(map(str, values))
    if isinstance(values, np.ndarray):
        return values.dtype.names
    if hasattr(values, "columns"):
        return tuple(map(str, values.columns))
    name = getattr(values, "name", None)
    return None if name is None or np.shape(values)[1:] not in ((), (1,)) else (str(name),)
