"""The extended Kalman filter as textbooks write it, with all of a sample's measurements at once."""

from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.compiler.interpreter import evaluate, jacobians
from nlident.experiments import Experiment, columns, inputs_of, weights_of
from nlident.models.equations import Dynamic
from nlident.models.kalman.filters import estimated_states, first_span
from nlident.reference._simulation import functions_of


class Filtered(NamedTuple):
    """The arrays have a row for each sample."""

    log_likelihood: float
    predictions: Floats
    x: Floats
    covariance: Floats


class _Filter:
    def __init__(self, model: Dynamic, data: Experiment) -> None:
        self._model, self._t, self._u = model, data.t, inputs_of(data)
        self._p, self.size, inputs = model.params.flat.values, model.initial.size, self._u.shape[1]
        self._trace = trace = model.trace(inputs)
        assert trace.f
        assert trace.process_noise
        self._f, self._output = functions_of(model, inputs, self._p)
        self._f_slopes = jacobians(trace.f, self.size, inputs)
        self._output_slopes = jacobians(trace.output, self.size, inputs)
        self.disturbance = np.diag(np.square(evaluate(*trace.process_noise, {"p": self._p})))

    def expected(self, k: int, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The outputs, their Jacobian and their sigma."""
        u, t = self._u[k], self._t[k]
        assert self._trace.sigma
        sigma = evaluate(*self._trace.sigma, {"x": x, "u": u, "p": self._p, "t": [t]})
        return self._output(x, u, t), self._output_slopes(x, u, t, self._p)[0], np.array(sigma)

    def advanced(self, k: int, x: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        from scipy.integrate import solve_ivp  # slow to import

        u, (start, end) = self._u[k], self._t[k : k + 2]
        if not self._model.stepping.order:
            slopes = self._f_slopes(x, u, start, self._p)[0]
            return self._f(x, u, start), slopes @ covariance @ slopes.T + self.disturbance
        if start == end:
            return x, covariance
        ramp = (self._u[k + 1] - u) / (end - start) * self._model.linear_inputs

        def rate(t: float, both: Floats) -> Floats:
            mean, now = both[: self.size], u + ramp * (t - start)
            half = self._f_slopes(mean, now, t, self._p)[0] @ both[self.size :].reshape(
                self.size, -1
            )
            return np.append(self._f(mean, now, t), half + half.T + self.disturbance)

        run = solve_ivp(
            rate, (start, end), np.append(x, covariance), "LSODA", rtol=1e-11, atol=1e-16
        )
        return run.y[: self.size, -1], run.y[self.size :, -1].reshape(self.size, -1)


def filtered(model: Dynamic, data: Experiment, x: Floats) -> Filtered:
    parts, weights = _Filter(model, data), weights_of(data)
    assert data.y is not None
    assert weights is not None
    covariance = np.diag(np.zeros(parts.size) + (model.x0_sigma or 0)) ** 2
    own = estimated_states(model)
    covariance[own, own] = parts.disturbance[own, own] * (
        first_span(data) if model.stepping.order else 1
    )
    deviance, rows = 0.0, []
    for k, (y, weight) in enumerate(zip(columns(data.y), columns(weights), strict=True)):
        (outputs, slopes, sigma), known = parts.expected(k, x), weight > 0
        error, slopes = (y - outputs)[known], slopes[known]
        spread = slopes @ covariance @ slopes.T + np.diag((sigma[known] / weight[known]) ** 2)
        gain = np.linalg.solve(spread, slopes @ covariance).T
        deviance += np.linalg.slogdet(2 * np.pi * spread)[1] + error @ np.linalg.solve(
            spread, error
        )
        x, covariance = x + gain @ error, covariance - gain @ spread @ gain.T
        rows.append((outputs, x, covariance))
        if k + 1 < len(data):
            x, covariance = parts.advanced(k, x, covariance)
    return Filtered(-float(deviance) / 2, *map(np.array, zip(*rows, strict=True)))
