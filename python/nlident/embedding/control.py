"""A model as a system of SciPy or python-control."""

import functools
from typing import Any

import numpy as np

from nlident import _core
from nlident._checks import as_floats, real_number
from nlident._types import Floats
from nlident.compiler.graph import Graph
from nlident.compiler.interpreter import evaluate, jacobians
from nlident.compiler.program import Program, program_for
from nlident.compiler.system import System
from nlident.embedding.plant import Plant
from nlident.errors import ModelError, counted


def linearized(plant: Plant, x: Any, u: Any, t: float) -> Any:
    from scipy.signal import StateSpace  # slow to import

    assert plant.functions is not None
    at = (
        _vector(x, plant.x0, "x"),
        _vector(u, np.zeros(plant.inputs), "u"),
        real_number(t, "t", -1e300),
    )
    matrices: list[Floats] = []
    for function in (plant.functions.f, plant.functions.output):
        graph = function or (Graph(), [])
        values = evaluate(*graph, {"x": at[0], "u": at[1], "t": [at[2]], "p": plant.parameters})
        matrices += jacobians(graph, len(plant.x0), plant.inputs)(*at, plant.parameters)[:2]
        if not np.isfinite(values).all() or not all(np.isfinite(each).all() for each in matrices):
            raise ModelError("the model or its derivative is not finite at this point")
    if not (len(plant.x0) or plant.inputs):
        raise ModelError("the model has neither a state nor an input")
    return (
        StateSpace(*matrices) if plant.is_continuous else StateSpace(*matrices, dt=plant.dt or 1.0)
    )


def _vector(given: Any, usual: Floats, name: str) -> Floats:
    values = usual if given is None else as_floats(given, name, ValueError).ravel()
    if values.shape != usual.shape or not np.isfinite(values).all():
        raise ValueError(
            f"{name} must have {counted(len(usual), 'finite value')}, not {given!r:.80}"
        )
    return values


class _OwnParameters(dict[str, float]):
    """python-control pools the parameters of connected systems with `|`, and then gives each system
    the last value of a name. These stay out of the pool."""

    def __ror__(self, pool: Any) -> Any:
        return dict(pool)


def nonlinear_system(plant: Plant) -> Any:
    try:
        import control
    except ImportError:
        raise ImportError("to_control needs the package `control`") from None

    assert plant.functions is not None
    graph, size, names = Graph(), len(plant.x0), plant.parameter_names
    # Both functions are the output of a system whose state stands still.
    roots = [
        root for function in plant.functions[:2] if function for root in graph.insert(*function)
    ]
    system = System(graph, [graph.leaf("x", i) for i in range(size)], roots, len(names))
    program = program_for(system, _core.vector_width())
    assert isinstance(program, Program)
    still = plant._replace(program=program.struct, drives=system.drives, linear_inputs=False)

    @functools.lru_cache(maxsize=1)
    def evaluator(parameters: tuple[float, ...]) -> _core.Stepper:
        return still._replace(parameters=np.array(parameters)).stepper(1.0)

    def both(t: float, x: Floats, u: Floats, params: dict[str, float]) -> Floats:
        x, u = np.ravel(x)[:size], np.ravel(u)  # a static system is called with a dummy state
        if not (np.isfinite(x).all() and np.isfinite(u).all()):
            return np.full(len(roots), np.nan)
        stepper = evaluator(tuple(params[name] for name in names))
        stepper.reset(x, float(t))
        return np.atleast_1d(stepper.output(u))

    result = control.nlsys(
        (lambda *at: both(*at)[:size]) if size else None,
        lambda *at: both(*at)[size:],
        inputs=plant.inputs,
        outputs=plant.outputs,
        states=size or None,
        dt=0 if plant.is_continuous else (plant.dt or 1.0) if size else None,
        params=dict(zip(names, plant.parameters.tolist(), strict=True)),
    )
    result.params = _OwnParameters(result.params)
    return result
