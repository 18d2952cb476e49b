"""What a state-space fit and `identify` share: their checks, held-out data and progress."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from nlident._types import Floats
from nlident.analysis.free_runs import held_out_from, measured, usual_warmup, validation_runs
from nlident.errors import DataError, attach_result, counted
from nlident.experiments import Experiment, dropped_as_missing, inputs_of, measured_outputs
from nlident.fitting.early_stopping import matched_validation
from nlident.fitting.monitor import Iteration, Monitor
from nlident.statespace.conclusion import as_it_is, conclude
from nlident.statespace.matrices import Matrices
from nlident.statespace.problem import Options, Problem
from nlident.statespace.training import INTERRUPTED, Stage, Training

MAX_CHANNELS = 50  # inputs and outputs together
_FEWEST_MEASUREMENTS = 16  # of each output


class Watch:
    """Follows the steps of many state-space models, on any threads, for one `Monitor`."""

    def __init__(
        self, callback: Callable[[Iteration], object] | None, progress: bool | None
    ) -> None:
        self._monitor = Monitor(self._shown, callback, progress, False)
        self._lock, self._latest = threading.Lock(), Matrices()
        self._best: Stage | None = None
        self._predicts = False

    def __call__(self, matrices: Matrices, cost: float, error: float) -> bool:
        with self._lock:
            if self._monitor.stopped:
                return True
            is_comparable = ("K" in matrices) == self._predicts
            if is_comparable and error < (self._best.error if self._best else math.inf):
                self._best = Stage(matrices, 0.0, 0.0, error, error)
            self._latest = matrices
            return self._monitor(np.empty(0), cost)

    def announce(self, stage: str) -> None:
        with self._lock:
            self._monitor.announce(stage)

    @property
    def has_stopped(self) -> bool:
        return self._monitor.stopped

    @contextlib.contextmanager
    def over(self, problem: Problem, experiments: list[Experiment]) -> Iterator[None]:
        """An exception stops every thread, and leaves with the best model so far."""
        self._predicts = problem.options.predicts
        try:
            with contextlib.closing(self._monitor):
                yield
        except BaseException as error:
            self._monitor.stopped = True
            if best := self._best:
                cut_short = Training(best.matrices, best, best, ending=INTERRUPTED)
                final = as_it_is(problem.on(experiments), best.matrices)
                result = conclude(problem, cut_short, final, experiments)[0]
                attach_result(error, replace(result, message=f"stopped by {type(error).__name__}"))
            raise

    def _shown(self, theta: Floats) -> Matrices:
        return {name: values.copy() for name, values in self._latest.items()}


def usable(given: list[Experiment]) -> list[Experiment]:
    """The experiments, checked once for the many fits to come."""
    outputs = measured_outputs(given)[0].shape[1]
    experiments = [dropped_as_missing(each).changed(jumps=None) for each in given]
    if (channels := outputs + inputs_of(experiments[0]).shape[1]) > MAX_CHANNELS:
        raise DataError(
            f"a state-space model may have {MAX_CHANNELS} inputs and outputs in all, not "
            f"{channels:,}; time runs along axis 0"
        )
    counts = np.count_nonzero(measured(experiments)[1], axis=0)
    for index in np.flatnonzero(counts < _FEWEST_MEASUREMENTS).tolist():
        name = "y" if outputs == 1 else f"y[:, {index}]"
        raise DataError(
            f"{name} has {counted(counts[index], 'measurement')}, and a state-space model needs "
            f"at least {_FEWEST_MEASUREMENTS}"
        )
    return experiments


def problem_of(
    experiments: list[Experiment],
    validation: list[Experiment] | None,
    options: Options,
    watch: Watch,
    least_warmup: int = 0,
) -> Problem:
    if validation is None:
        return Problem(*held_out_from(experiments, least_warmup), options, watch)
    validation = matched_validation(experiments, validation)
    warmup = max(usual_warmup(validation), least_warmup)
    return Problem(experiments, validation_runs(validation, warmup, experiments), options, watch)
