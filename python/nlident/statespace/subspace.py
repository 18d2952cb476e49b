"""Subspace estimates of a linear system, all from one triangular factor of the data's windows."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nlident._types import Flags, Floats
from nlident.statespace.matrices import Matrices

_ROWS_AT_ONCE = 2_000
_NEGLIGIBLE = 1e-11  # a relative singular value


class Signals(NamedTuple):
    """One experiment, standardised, with the gaps in y interpolated."""

    u: Floats
    y: Floats
    is_known: Flags


class Windows:
    """The inputs and outputs from `horizon` samples before a moment until as many after it.

    The columns of the factor have the same inner products as those of all the windows, without
    their means. So they stand in for the signals in every regression.
    """

    def __init__(self, records: list[Signals], horizon: int) -> None:
        self.horizon, self.inputs = horizon, records[0].u.shape[1]
        self.outputs, length = records[0].y.shape[1], 2 * horizon
        records = [each for each in records if len(each.y) >= length]
        gaps = [np.convolve((~r.is_known).sum(axis=1), np.ones(length), "valid") for r in records]
        most_gaps = np.median(np.concatenate(gaps))
        factor = np.zeros((0, 1 + length * (self.inputs + self.outputs)))
        for record, own in zip(records, gaps, strict=True):
            windows = sliding_window_view(np.hstack([record.u, record.y]), length, axis=0)
            kept = np.flatnonzero(own <= most_gaps)
            for first in range(0, len(kept), _ROWS_AT_ONCE):
                chosen = windows[kept[first : first + _ROWS_AT_ONCE]].swapaxes(1, 2)
                rows = np.column_stack([np.ones(len(chosen)), chosen.reshape(len(chosen), -1)])
                factor = np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r"))
        self._signals = factor[1:, 1:].reshape(len(factor) - 1, length, self.inputs + self.outputs)

    def both(self, first: int, end: int) -> Floats:
        return self._columns(first, end, slice(None))

    def u(self, first: int, end: int) -> Floats:
        return self._columns(first, end, slice(self.inputs))

    def y(self, first: int, end: int) -> Floats:
        return self._columns(first, end, slice(self.inputs, None))

    def _columns(self, first: int, end: int, channels: slice) -> Floats:
        chosen = self._signals[:, self.horizon + first : self.horizon + end, channels]
        return chosen.reshape(len(chosen), chosen.shape[1] * chosen.shape[2])


class Moesp:
    """What the past tells of future outputs, beside future inputs, spans the observability matrix.

    With past inputs alone, the modes of the noise are left out.
    """

    def __init__(self, windows: Windows, horizon: int, with_outputs: bool) -> None:
        future = windows.u(0, horizon)
        past = (windows.both if with_outputs else windows.u)(-horizon, 0)
        news = past - future @ _regression(future, past)
        told = news @ _regression(news, windows.y(0, horizon))
        self._observability = np.linalg.svd(told, full_matrices=False)[2].T
        self._outputs = windows.outputs
        self.largest_order = min((horizon - 1) * windows.outputs, *past.shape)

    def of_order(self, order: int) -> Matrices:
        """Only A and C."""
        matrix, step = self._observability[:, :order], self._outputs
        return {"A": _regression(matrix[:-step], matrix[step:]), "C": matrix[:step]}


class PredictorBased:
    """The states are what a long ARX predictor remembers, which holds under feedback too."""

    def __init__(self, windows: Windows, horizon: int, feedthrough: bool) -> None:
        self._windows, self._horizon = windows, horizon
        self._direct = windows.u(0, int(feedthrough))
        past, channels = windows.both(-horizon, 0), windows.inputs + windows.outputs
        arx = _regression(np.hstack([past, self._direct]), windows.y(0, 1))[: past.shape[1]]
        shifts = range(0, len(arx), channels)
        memory = np.hstack([np.pad(arx[: len(arx) - each], ((each, 0), (0, 0))) for each in shifts])
        self._to_states = memory @ np.linalg.svd(past @ memory, full_matrices=False)[2].T
        self.largest_order = self._to_states.shape[1]

    def of_order(self, order: int) -> Matrices:
        windows, to_states = self._windows, self._to_states[:, :order]
        x, after = (windows.both(i - self._horizon, i) @ to_states for i in (0, 1))
        y, shown = windows.y(0, 1), np.hstack([x, self._direct])
        measuring = _regression(shown, y)
        innovations = y - shown @ measuring
        moving = _regression(np.hstack([x, windows.u(0, 1), innovations]), after).T
        a, b, k = np.split(moving, [order, order + windows.inputs], axis=1)
        d = np.zeros((windows.outputs, windows.inputs))
        d[:, : self._direct.shape[1]] = measuring[order:].T
        return {"A": a, "B": b, "C": measuring[:order].T, "D": d, "K": k}


def _regression(regressors: Floats, targets: Floats) -> Floats:
    if not (regressors.size and targets.size):
        return np.zeros((regressors.shape[1], targets.shape[1]))
    return np.asarray(np.linalg.lstsq(regressors, targets, rcond=_NEGLIGIBLE)[0])
