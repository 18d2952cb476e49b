"""A free run that calls the user's functions on plain numbers."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from nlident._types import Floats
from nlident.compiler.graph import Graph
from nlident.compiler.interpreter import evaluate, jacobians
from nlident.compiler.ode.description import Ode
from nlident.compiler.ode.equal_steps import INSET
from nlident.compiler.system import Expressions
from nlident.compiler.tracing.named_inputs import Inputs
from nlident.experiments import Experiment, inputs_of, intervals_of
from nlident.models.equations import Dynamic
from nlident.models.traced import Function, Traced
from nlident.parameters import Namespace
from nlident.reference import _rosenbrock

OfState = Callable[[Floats, Floats, float], Floats]


def _vector(result: Any) -> Floats:
    try:
        return np.asarray(result, dtype=float).ravel()
    except ValueError:  # a list of numbers and arrays
        return np.concatenate([_vector(item) for item in result])


def functions_of(model: Traced, inputs: int, parameters: Floats) -> tuple[OfState, OfState]:
    """f and the output, of (x, u, t). A model that was saved or pickled has only their graphs."""
    p = Namespace(model.params.by_name(parameters.copy()))
    named = Inputs(inputs, model.by_name[inputs].names if model.by_name else None).named

    def called(function: Function | None) -> OfState:
        if not model.initial.size:
            return lambda x, u, t: _vector(cast(Function, model.f)(named(u.copy()), p))
        return lambda x, u, t: _vector(function(x.copy(), named(u.copy()), p, t) if function else x)

    def interpreted(graph: Expressions | None) -> OfState:
        return lambda x, u, t: _vector(
            evaluate(*(graph or (Graph(), [])), {"x": x, "u": u, "p": parameters, "t": [t]})
        )

    if model.f:
        f, output = called(model.f), called(model.output)
    else:
        f, output = interpreted(model.trace(inputs).f), interpreted(model.trace(inputs).output)

    def with_sigma(x: Floats, u: Floats, t: float) -> Floats:
        y = output(x, u, t)
        if model.sigma is None or (isinstance(model, Dynamic) and model.sigma_reads_state):
            return np.append(y, interpreted(model.trace(inputs).sigma)(x, u, t))
        return np.append(y, np.broadcast_to(_vector(model.sigma(y.copy(), p)), y.shape))

    return f, with_sigma if model.likelihood == "normal" else output


def _euler(f: Callable[[Floats, float], Floats], x: Floats, h: float) -> Floats:
    return x + h * f(x, 0.0)


def _rk4(f: Callable[[Floats, float], Floats], x: Floats, h: float) -> Floats:
    k1 = f(x, 0.0)
    k2 = f(x + h / 2 * k1, 0.5)
    k3 = f(x + h / 2 * k2, 0.5)
    k4 = f(x + h * k3, 1.0)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def run(
    model: Traced, data: Experiment, parameters: Floats, x0: Floats, substeps: int
) -> tuple[Floats, Floats]:
    """The outputs at each sample, and the state at the start of each substep."""
    u, t, states = inputs_of(data), data.t, [x0]
    f, output = functions_of(model, u.shape[1], parameters)
    if integrator := model.stepping.integrator:
        dt, span, graph = intervals_of(data), 1 / substeps, model.trace(u.shape[1]).f
        assert graph is not None
        jump = model.trace(u.shape[1]).at_samples
        change = np.diff(u, axis=0) * model.linear_inputs
        inset = INSET * Ode(graph).switches_in_time
        linearise = jacobians(graph, len(x0), u.shape[1]) if integrator == "rosenbrock" else None

        def signals(fraction: float) -> tuple[Floats, float]:
            at = j * span + min(max(fraction, inset), 1 - inset) * span
            return u[k] + at * change[k], t[k] + at * dt[k]

        def slope(x: Floats, fraction: float) -> Floats:
            return f(x, *signals(fraction))

        for k in range(len(u) - 1):
            for j in range(substeps):
                x, h = states[-1], span * dt[k]
                if jump and not j:
                    x = _vector(evaluate(*jump, {"x": x, "u": u[k], "p": parameters, "t": [t[k]]}))
                if linearise:
                    by_x, by_u, by_t = linearise(x, *signals(0.0), parameters)
                    drift = span * (by_u @ change[k] + by_t * dt[k])
                    states.append(_rosenbrock.step(slope, x, h, by_x, drift))
                else:
                    states.append((_euler if integrator == "euler" else _rk4)(slope, x, h))
    else:
        for k in range(len(u) - 1):
            states.append(f(states[-1], u[k], t[k]) if len(x0) else x0)
    return np.array(list(map(output, states[::substeps], u, t))), np.array(states)
