"""The best linear start of each order, among several subspace estimates."""

import math
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.analysis.free_runs import excerpt, measured
from nlident.errors import DataError, counted
from nlident.experiments import Experiment, inputs_of
from nlident.statespace.linear import recurrence, spectral_radius, stabilised
from nlident.statespace.matrices import Matrices, Scales, whitened
from nlident.statespace.subspace import Moesp, PredictorBased, Signals, Windows

_LONGEST_HORIZON = 40
_MOST_COLUMNS = 400  # of the windows, unless the order needs more
_MOST_VALUES, _FEWEST_SAMPLES = 12_000, 2_000  # of the data that starts are made from
_MOST_EXPERIMENTS = 40
_PRICE_OF_INSTABILITY = 2.0  # a factor on the error
_MOST_GROWTH = 1e10  # of an unstable mode, over an experiment
_RIDGE = 1e-4  # offsets and initial states can stand in for each other


class Start(NamedTuple):
    matrices: Matrices
    error: float  # of the standardised outputs


class Starts:
    def __init__(
        self,
        experiments: list[Experiment],
        scales: Scales,
        predicts: bool,
        feedthrough: bool,
        order: int | None,
    ) -> None:
        """`order` is one that must be possible."""
        self._scales, self._predicts, self._feedthrough = scales, predicts, feedthrough
        inputs, outputs = len(scales.u), len(scales.y)
        chosen = excerpt(experiments, max(_MOST_VALUES // (inputs + outputs), _FEWEST_SAMPLES), 2)
        records = [_standardised(each, scales) for each in chosen]
        windows = Windows(records, _horizon(records, order or 1))
        horizons = sorted({max(windows.horizon // part, 2) for part in (1, 2, 4)})
        self._estimators: list[Moesp | PredictorBased] = [
            PredictorBased(windows, each, feedthrough) for each in horizons
        ]
        if not predicts:
            self._estimators += [Moesp(windows, each, with_outputs=True) for each in horizons]
            self._estimators += [Moesp(windows, horizons[-1], with_outputs=False)] * bool(inputs)
        self.largest_order = max(each.largest_order for each in self._estimators)
        self._records = records[:: -(-len(records) // _MOST_EXPERIMENTS)]
        self._found: dict[int, Start] = {}

    def of_order(self, order: int) -> Start:
        if order not in self._found:
            able = (each for each in self._estimators if order <= each.largest_order)
            with np.errstate(all="ignore"):
                tried = [found for each in able for found in self._completed(each.of_order(order))]
                if not tried:
                    raise DataError(f"the data are too few for a model of order {order}")
                best = min(tried, key=self._priced)
                states = np.vstack(
                    [self._states(best.matrices, record) for record in self._records]
                )
            matrices = self._scales.in_own_units(whitened(best.matrices, states, states[:0])[0])
            self._found[order] = Start(matrices, self._priced(best))
        return self._found[order]

    def _priced(self, start: Start) -> float:
        is_unstable = not self._predicts and spectral_radius(start.matrices["A"]) > 1
        return start.error * _PRICE_OF_INSTABILITY**is_unstable

    def _completed(self, estimate: Matrices) -> list[Start]:
        if self._predicts:
            return [self._as_predictor(estimate)]
        radius, longest = spectral_radius(estimate["A"]), max(len(r.y) for r in self._records)
        choices = [stabilised(estimate["A"], reflect=True)]
        choices += [estimate["A"]] * (1 < radius < _MOST_GROWTH ** (1 / longest))
        return [self._with_best_gains(each, estimate["C"]) for each in choices]

    def _with_best_gains(self, a: Floats, c: Floats) -> Start:
        """The free run is linear in everything else, each experiment's initial state included."""
        (outputs, order), inputs = c.shape, len(self._scales.u)
        triangles = []
        for record in self._records:
            rows = self._regression_rows(a, c, record)
            if not np.isfinite(rows).all():
                return Start({"A": a}, math.inf)
            damped = np.vstack([rows, _RIDGE * np.eye(order, rows.shape[1])])
            triangles.append(np.asarray(np.linalg.qr(damped, mode="r"))[order:, order:])
        rows = np.vstack(triangles)
        count = rows.shape[1] - 1
        damped = np.vstack([rows, _RIDGE * np.eye(count, count + 1)])
        triangle = np.asarray(np.linalg.qr(damped, mode="r"))
        solution = np.linalg.solve(triangle[:count, :count], triangle[:count, -1])
        to_states = solution[: order * (inputs + 1)].reshape(inputs + 1, order).T
        direct = solution[order * (inputs + 1) :].reshape(-1, outputs).T
        known = sum(int(record.is_known.sum()) for record in self._records)
        error = np.linalg.norm(rows @ np.append(solution, -1)) / math.sqrt(max(known, 1))
        matrices = {
            "A": a,
            "B": to_states[:, :-1],
            "C": c,
            "D": direct[:, :-1] if self._feedthrough else np.zeros((outputs, inputs)),
            "drift": to_states[:, -1],
            "y_offset": direct[:, -1],
        }
        return _start(matrices, float(error))

    def _regression_rows(self, a: Floats, c: Floats, record: Signals) -> Floats:
        """The columns are for x0, B and the drift, D and the offset, and then y."""
        (samples, outputs), order = record.y.shape, len(a)
        signals = np.column_stack([np.zeros(samples), record.u, np.ones(samples)])
        drive = (signals[:, :, None, None] * c).reshape(samples, -1, order)
        first = np.vstack([c, np.zeros((len(drive[0]) - outputs, order))])
        responses = recurrence(a, first, drive).reshape(samples, -1, outputs, order)
        by_output = responses.swapaxes(1, 2).reshape(samples * outputs, -1)
        direct = np.kron(signals[:, 1 if self._feedthrough else -1 :], np.eye(outputs))
        return np.column_stack([by_output, direct, record.y.ravel()])[record.is_known.ravel()]

    def _as_predictor(self, estimate: Matrices) -> Start:
        correction = estimate["K"] @ estimate["C"]
        a = stabilised(estimate["A"] - correction, reflect=True) + correction
        zeros = {"drift": np.zeros(len(a)), "y_offset": np.zeros(len(estimate["C"]))}
        matrices, errors = estimate | zeros | {"A": a}, []
        for record in self._records:
            predicted = self._states(matrices, record) @ matrices["C"].T
            own = record.y - predicted - record.u @ matrices["D"].T
            settled = slice(min(_LONGEST_HORIZON, len(own) // 4), None)
            errors.append(own[settled][record.is_known[settled]])
        return _start(matrices, float(np.sqrt(np.mean(np.concatenate(errors) ** 2))))

    def _states(self, matrices: Matrices, record: Signals) -> Floats:
        a, drive = matrices["A"], record.u @ matrices["B"].T + matrices["drift"]
        if "K" in matrices:
            a = a - matrices["K"] @ matrices["C"]
            drive += (record.y - record.u @ matrices["D"].T) @ matrices["K"].T
        first: Floats = np.zeros((1, len(a)))
        if "K" not in matrices:  # where the free run best begins
            free = recurrence(a, matrices["C"], np.zeros((len(drive), *matrices["C"].shape)))
            forced = recurrence(a.T, first, drive[:, None])[:, 0] @ matrices["C"].T
            left = record.y - forced - record.u @ matrices["D"].T - matrices["y_offset"]
            damped = np.vstack([free[record.is_known], _RIDGE * np.eye(len(a))])
            target = np.append(left[record.is_known], first)
            first = np.asarray(np.linalg.lstsq(damped, target, rcond=None)[0][None], dtype=float)
        return recurrence(a.T, first, drive[:, None])[:, 0]


def _start(matrices: Matrices, error: float) -> Start:
    noise = np.full(len(matrices["C"]), error if error < 1 else 1.0)
    return Start(matrices | {"noise": noise}, error if math.isfinite(error) else math.inf)


def _standardised(data: Experiment, scales: Scales) -> Signals:
    y, weights = measured([data])
    y, is_known, rows = (y - scales.y_mean) / scales.y, weights > 0, np.arange(len(y))
    for values, known in zip(y.T, is_known.T, strict=True):
        values[:] = np.interp(rows, rows[known], values[known]) if known.any() else 0.0
    return Signals((inputs_of(data) - scales.u_mean) / scales.u, y, is_known)


def _horizon(records: list[Signals], order: int) -> int:
    """The longest that leaves each regression some three windows for each of its columns."""
    inputs, outputs = records[0].u.shape[1], records[0].y.shape[1]
    lengths = np.array([len(each.y) for each in records])

    def windows_per_column(horizon: int) -> float:
        return np.maximum(lengths - 2 * horizon + 1, 0).sum() / (horizon * (2 * inputs + outputs))

    least = math.ceil(order / outputs) + 1
    if windows_per_column(least) < 1.5:
        raise DataError(
            f"{counted(int(lengths.sum()), 'training sample')} of {counted(inputs, 'input')} and "
            f"{counted(outputs, 'output')}, in experiments of up to {lengths.max():,}, are too few "
            f"for a state-space model of order {order}"
        )
    most = min(_LONGEST_HORIZON, _MOST_COLUMNS // (2 * (inputs + outputs)), lengths.max() // 3)
    return max([least, *(h for h in range(least, most + 1) if windows_per_column(h) >= 3)])
