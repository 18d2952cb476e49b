"""The kinds of model that are written as NumPy functions."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from nlident._checks import one_of, whole_number
from nlident._types import Floats
from nlident.compiler.integrators import integrated_system
from nlident.compiler.system import System, Trace
from nlident.compiler.tracing.symbols import Recording
from nlident.compiler.tracing.trace import trace
from nlident.data import Data, require_regular, require_times
from nlident.errors import ModelError, counted
from nlident.models.initial_state import InitialState
from nlident.models.setup import Stepping
from nlident.models.step_control import MAX_SUBSTEPS
from nlident.models.traced import TracedModel
from nlident.parameters import Namespace

INTEGRATORS = ("auto", "rk4", "rosenbrock", "euler")

Function = Callable[..., Any]


def checked_function(function: Function, name: str, *arguments: str) -> Function:
    form = f"{name}({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function {form}, not {type(function).__name__}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # some callables have none
        return function
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ModelError(f"{name} is called as {form}, but it takes {signature}") from None
    return function


class _FunctionModel(TracedModel):
    _f: Function

    def _namespace(self, recording: Recording) -> Namespace:
        return Namespace(self.params._by_name(recording.vector("p", self.params._size)))


class StaticModel(_FunctionModel):
    """A model without memory: `y = f(u, p)`.

    Parameters
    ----------
    f : function
        Takes one sample's regressors `u`, always a vector, and the parameters `p`, read as
        `p.name` or `p["name"]`. Returns the output, or a sequence of outputs.
    params : dict
        A start for each parameter: a number, an array or a `Param`.

    Examples
    --------
    >>> line = StaticModel(lambda u, p: p.slope * u[0] + 1, {"slope": 2.0})
    >>> line.simulate(Data(u=[0, 1, 2]))
    array([1., 3., 5.])
    """

    _is_static = True

    def __init__(self, f: Function, params: Mapping[str, Any]) -> None:
        super().__init__(params, InitialState.empty())
        self._set(_f=checked_function(f, "f", "u", "p"))

    def _record(self, inputs: int) -> Trace:
        return Trace(
            None, trace(self._f, lambda r: (r.vector("u", inputs), self._namespace(r)), "f(u, p)")
        )


class _DynamicModel(_FunctionModel):
    def __init__(
        self, f: Function, params: Mapping[str, Any], x0: Any, output: Function | None = None
    ) -> None:
        super().__init__(params, InitialState.given(x0))
        self._set(_f=checked_function(f, "f", "x", "u", "p", "t"))
        if output is not None:
            self._set(_output=checked_function(output, "output", "x", "u", "p", "t"))

    @property
    def x0(self) -> Floats:
        """The initial state, with a row for each experiment if they have one each."""
        return self._initial.shown

    def _record(self, inputs: int) -> Trace:
        states = self._initial.size

        def arguments(r: Recording) -> tuple[Any, ...]:
            x, u, t = r.vector("x", states), r.vector("u", inputs), r.vector("t", 1)[0]
            return x, u, self._namespace(r), t

        step = trace(self._f, arguments, "f(x, u, p, t)")
        if len(step[1]) != states:
            raise ModelError(
                f"f returns {counted(len(step[1]), 'value')}, but x0 has {counted(states, 'state')}"
            )
        return Trace(
            step, trace(self._output or (lambda x, *_: x), arguments, "output(x, u, p, t)")
        )


class DiscreteModel(_DynamicModel):
    """A difference equation: the next state is `f(x, u, p, t)`.

    Parameters
    ----------
    f : function
        Takes the state and input vectors, the parameters and the sample's time, by default
        0, 1, 2, ... Returns the state at the next sample.
    params : dict
        A start for each parameter: a number, an array or a `Param`.
    x0 : sequence
        The state at the first sample. A number is known; a `Param` is estimated, for each
        experiment. A sequence of such sequences gives each experiment its own.
    output : function, optional
        `output(x, u, p, t)` is what is measured. By default, the whole state.

    Examples
    --------
    >>> lag = DiscreteModel(lambda x, u, p, t: p.a * x + u, {"a": 0.5}, x0=[0])
    >>> lag.simulate(Data(u=[1, 0, 0, 0]))
    array([0.  , 1.  , 0.5 , 0.25])
    """

    def _check(self, data: Data) -> None:
        require_regular(data)


class ODEModel(_DynamicModel):
    """A differential equation: `dx/dt = f(x, u, p, t)`.

    Parameters
    ----------
    f, params, x0, output
        As for `DiscreteModel`, but `f` returns the state's derivative.
    integrator : {"auto", "rk4", "rosenbrock", "euler"}
        "rosenbrock" is for stiff equations. "auto" is RK4 unless they prove to be stiff.
    substeps : int, optional
        Steps from one sample to the next. By default an error check chooses them.
    inputs : {"hold", "linear"}
        Whether an input keeps its value until the next sample, or runs straight to the next value.

    Examples
    --------
    >>> decay = ODEModel(lambda x, u, p, t: -p.k * x, {"k": 1.0}, x0=[1])
    >>> decay.simulate(Data(t=[0, 1, 3])).round(5)
    array([1.     , 0.36788, 0.04979])
    """

    def __init__(
        self,
        f: Function,
        params: Mapping[str, Any],
        x0: Any,
        output: Function | None = None,
        integrator: str = "auto",
        substeps: int | None = None,
        *,
        inputs: str = "hold",
    ) -> None:
        super().__init__(f, params, x0, output)
        one_of(integrator, "integrator", INTEGRATORS)
        stepping = Stepping(integrator, automatic=True)
        if substeps is not None:
            count = whole_number(substeps, "substeps", 1, MAX_SUBSTEPS)
            stepping = Stepping(integrator.replace("auto", "rk4"), count)
        is_linear = one_of(inputs, "inputs", ("hold", "linear")) == "linear"
        self._set(_stepping=stepping, _linear_inputs=is_linear)

    def _system(self, trace: Trace, inputs: int) -> System:
        assert trace.f is not None
        integrator = self._stepping.integrator.replace("auto", "rk4")
        moving = inputs * self._linear_inputs
        return integrated_system(trace.f, trace.output, self.params._size, integrator, moving)

    def _check(self, data: Data) -> None:
        require_times(data)
