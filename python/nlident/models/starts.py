"""Initial states that are worked out from the parameters."""

from typing import Any, NamedTuple

import numpy as np

from nlident._checks import as_floats, frozen
from nlident._faces import Immutable
from nlident._types import Floats
from nlident.compiler.tracing.symbols import Recording
from nlident.compiler.tracing.trace import together, trace
from nlident.errors import ModelError
from nlident.evaluation.initial_state import InitialState
from nlident.models.signatures import checked_function
from nlident.parameters import Namespace, Param, Parameters


class SteadyState(Immutable):
    """As an ODE's `x0`: the equilibrium that is reached from a start.

    Time stands still on the way there, and totals that the equations conserve are kept.

    Parameters
    ----------
    start : sequence, or a function of `p`
        As `x0` would be.
    u : sequence, optional
        The inputs on the way. By default they have each experiment's first values. Constants can
        differ too, by `Data(before=...)`.

    Examples
    --------
    >>> import nlident as nl
    >>> tank = nl.ODEModel(lambda x, u, p, t: u - p.k * x, {"k": 0.5}, x0=nl.SteadyState([0]))
    >>> tank.simulate(nl.Data(u=[3, 3], dt=1)).round(6)
    array([6., 6.])
    """

    start: Any
    u: Floats | None

    def __init__(self, start: Any, u: Any = None) -> None:
        if isinstance(start, SteadyState):
            raise ModelError("a SteadyState starts from numbers or a function of p")
        inputs = None if u is None else frozen(as_floats(u, "u", ModelError).ravel())
        if inputs is not None and not np.isfinite(inputs).all():
            raise ModelError("a SteadyState's u must be finite")
        vars(self).update(start=start, u=inputs)

    def __repr__(self) -> str:
        return f"SteadyState({self.start!r}{'' if self.u is None else f', u={self.u.tolist()}'})"


class Start(NamedTuple):
    """How a model gets from its `initial` values to its first state."""

    adds_function: bool = False
    settles: bool = False
    settling_inputs: tuple[float, ...] | None = None


def initial_fields(x0: Any, params: Parameters) -> dict[str, Any]:
    """The fields of a dynamic model that its x0 decides."""
    start = Start()
    if isinstance(x0, SteadyState):
        start, x0 = Start(False, True, None if x0.u is None else tuple(x0.u.tolist())), x0.start
    if not callable(x0):
        return {"initial": InitialState.given(x0), "start": start, "x0_function": None}
    function = checked_function(x0, "x0", "p")
    zeros = InitialState.given(Param(np.zeros(_length(function, params)), fixed=True))
    return {"initial": zeros, "start": start._replace(adds_function=True), "x0_function": function}


class _AnyConstant(float):
    """Stands for a constant of data that have not been seen, or for any element of one."""

    def __getitem__(self, key: object) -> "_AnyConstant":
        return self


class _AnyConstants(dict[str, Any]):
    def __contains__(self, name: object) -> bool:
        return not str(name).startswith("__")

    def __missing__(self, name: str) -> _AnyConstant:
        return _AnyConstant(0.7)

    def __bool__(self) -> bool:
        return True


def _length(function: Any, params: Parameters) -> int:
    def arguments(recording: Recording) -> tuple[Namespace]:
        return (Namespace(params.by_name(recording.vector("p", params.size)), _AnyConstants()),)

    with together({"p": params.flat.values}):
        return len(trace(function, arguments, "x0(p)")[1])
