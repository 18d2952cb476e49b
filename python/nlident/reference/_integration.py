"""An ODE under error control, by SciPy. It has no modes, so it cannot slide on a switch."""

from collections.abc import Callable

import numpy as np

from nlident._types import Floats
from nlident.compiler.graph import Expressions
from nlident.compiler.interpreter import evaluate
from nlident.compiler.ode import TracedEvent
from nlident.compiler.operations import JUMPS, TESTS
from nlident.experiments import Experiment, inputs_of
from nlident.models.traced import Traced
from nlident.reference._simulation import functions_of

_FEWEST_TIMED_STEPS = 1024  # in a record, lest a pulse be missed
_NUDGE = 1e-12  # of an interval


class Integration:
    """One experiment, in pieces between the times at which an input or an event is due."""

    def __init__(self, model: Traced, data: Experiment, parameters: Floats) -> None:
        self._t, self._u, self._p = data.t, inputs_of(data), parameters
        self._is_linear, trace = model.linear_inputs, model.trace(self._u.shape[1])
        self._f, self._output = functions_of(model, self._u.shape[1], parameters)
        self._delays = self._at(trace.delays) if trace.delays else np.zeros(self._u.shape[1])
        self._at_samples = trace.at_samples
        self._timed = [(self._at(each.trigger), each) for each in trace.events if each.is_timed]
        self._crossings = [
            (each, root) for each in trace.events if not each.is_timed for root in each.trigger[1]
        ]
        # LSODA may stall at a jump, and the other is slow on stiff equations.
        has_jumps = trace.f and any(node.op in JUMPS for node in trace.f[0].nodes)
        self._method = "DOP853" if has_jumps else "LSODA"
        reads_time = trace.f and any(node.op == "t" for node in trace.f[0].nodes)
        self._longest = np.ptp(self._t) / _FEWEST_TIMED_STEPS if reads_time else np.inf

    def run(self, x: Floats) -> tuple[Floats, Floats]:
        """The outputs and states at the samples."""
        t, due = self._t, [self._t + delay for delay in self._delays]
        edges = np.unique(np.concatenate([t, *due, *(times for times, _ in self._timed)]))
        edges, states = edges[(edges >= t[0]) & (edges <= t[-1])].tolist(), {}
        for start, end in zip(edges, [*edges[1:], edges[-1]], strict=True):
            for times, event in self._timed:
                for _ in range(np.count_nonzero(times == start)):
                    x = self._at(event.then, x, self._inputs(start, start), start)
            states[start] = x
            if self._at_samples and start in t:
                x = self._at(self._at_samples, x, self._inputs(start, start), start)
            x = self._crossed(x, start, end)
        at_samples = np.array([states[time] for time in t.tolist()])
        inputs = [self._inputs(time, time) for time in t] if self._delays.any() else self._u
        return np.array(list(map(self._output, at_samples, inputs, t))), at_samples

    def _at(
        self, function: Expressions, x: Floats | None = None, u: Floats | None = None, t: float = 0
    ) -> Floats:
        return np.array(evaluate(*function, {"x": x, "u": u, "p": self._p, "t": [t]}), dtype=float)

    def _inputs(self, time: float, middle: float) -> Floats:
        """`middle` is that of the piece, and says which samples the inputs are from."""
        rows = np.searchsorted(self._t, middle - self._delays, "right") - 1
        early, late = (np.clip(rows + k, 0, len(self._t) - 1) for k in (0, self._is_linear))
        columns, lengths = np.arange(len(rows)), self._t[late] - self._t[early]
        fractions = (time - self._delays - self._t[early]) / np.where(lengths, lengths, np.inf)
        return (1 - fractions) * self._u[early, columns] + fractions * self._u[late, columns]

    def _crossed(self, x: Floats, start: float, end: float) -> Floats:
        from scipy.integrate import solve_ivp  # slow to import

        middle = (start + end) / 2

        def rate(time: float, x: Floats) -> Floats:
            return self._f(x, self._inputs(time, middle), time)

        watched = [self._watched(event, root, middle) for event, root in self._crossings]
        while start < end and np.isfinite(rate(start, x)).all():
            size = max(abs(x).max(), 1e-3 * (end - start) * abs(rate(start, x)).max()) or 1.0
            options = {"rtol": 1e-12, "atol": 1e-13 * size, "max_step": self._longest}
            run = solve_ivp(rate, (start, end), x, self._method, events=watched or None, **options)
            x, start = run.y[:, -1] if run.success else x * np.nan, run.t[-1]
            if run.status != 1:
                return x
            for (event, _), times in zip(self._crossings, run.t_events, strict=True):
                x = self._at(event.then, x, self._inputs(start, middle), start) if len(times) else x
            nudge = _NUDGE * (end - middle)  # off the surface, so as not to fire again
            x, start = x + nudge * rate(start, x), start + nudge
        return x if start >= end else x * np.nan

    def _watched(
        self, event: TracedEvent, root: int, middle: float
    ) -> Callable[[float, Floats], float]:
        is_condition = event.trigger[0].nodes[root].op in TESTS

        def value(time: float, x: Floats) -> float:
            [found] = self._at((event.trigger[0], [root]), x, self._inputs(time, middle), time)
            return float(found) - 0.5 * is_condition

        vars(value).update(terminal=True, direction=event.direction or int(is_condition))
        return value
