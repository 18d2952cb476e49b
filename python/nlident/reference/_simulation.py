"""A free run that calls the user's functions on plain numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlident._types import Floats
from nlident.compiler.system import INSET, switches_in_time
from nlident.data import Data, inputs_of, intervals_of
from nlident.models.definitions import ODEModel, StaticModel
from nlident.parameters import Namespace


def _vector(result: Any) -> Floats:
    try:
        return np.asarray(result, dtype=float).ravel()
    except ValueError:  # a list of numbers and arrays
        return np.concatenate([_vector(item) for item in result])


def _euler(f: Callable[[Floats, float], Floats], x: Floats, h: float) -> Floats:
    return x + h * f(x, 0.0)


def _rk4(f: Callable[[Floats, float], Floats], x: Floats, h: float) -> Floats:
    k1 = f(x, 0.0)
    k2 = f(x + h / 2 * k1, 0.5)
    k3 = f(x + h / 2 * k2, 0.5)
    k4 = f(x + h * k3, 1.0)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def run(
    model: Any, data: Data, parameters: Floats, x0: Floats, substeps: int
) -> tuple[Floats, Floats]:
    """The outputs at each sample, and the state at the start of each substep."""
    p = Namespace(model.params._by_name(parameters.copy()))
    u, t = inputs_of(data), data.t
    if isinstance(model, StaticModel):
        return np.array([_vector(model._f(row.copy(), p)) for row in u]), np.empty((len(u), 0))

    states = [x0]
    if isinstance(model, ODEModel):
        dt, span = intervals_of(data), 1 / substeps
        change = np.diff(u, axis=0) * model._linear_inputs
        system = model._setup(data).program.system
        inset = INSET * switches_in_time(system.graph, system.step)
        integrate = {"euler": _euler, "rk4": _rk4}[model._integrator]

        def slope(x: Floats, fraction: float) -> Floats:
            at = j * span + min(max(fraction, inset), 1 - inset) * span
            return _vector(model._f(x.copy(), u[k] + at * change[k], p, t[k] + at * dt[k]))

        for k in range(len(u) - 1):
            for j in range(substeps):  # noqa: B007
                states.append(integrate(slope, states[-1], span * dt[k]))
    else:
        for k in range(len(u) - 1):
            states.append(_vector(model._f(states[-1].copy(), u[k].copy(), p, t[k])))

    output = model._output or (lambda x, *_: x)
    samples = zip(states[::substeps], u, t, strict=True)
    return np.array([_vector(output(x.copy(), v.copy(), p, s)) for x, v, s in samples]), np.array(
        states
    )
