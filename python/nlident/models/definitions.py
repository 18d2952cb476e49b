"""The kinds of model that are written as NumPy functions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nlident._checks import as_floats, one_of, real_number, whole_number
from nlident._times import as_seconds
from nlident._types import Floats
from nlident.errors import ModelError
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.setup import Stepping
from nlident.evaluation.step_control import MAX_SUBSTEPS
from nlident.models.continuous import Continuous
from nlident.models.equations import Discrete, Static, dynamic, with_disturbances, with_noise
from nlident.models.events import Event, checked_events
from nlident.models.kalman.face import Filterable
from nlident.models.signatures import checked_function
from nlident.models.traced import Function, TracedModel
from nlident.parameters import Parameters

INTEGRATORS = ("auto", "rk4", "rosenbrock", "euler")
TIGHTEST_RTOL = 1e-14


class StaticModel(TracedModel):
    """A model without memory: `y = f(u, p)`.

    Parameters
    ----------
    f : function
        Takes one sample's regressors `u`, always a vector, and the parameters `p`, read as
        `p.name` or `p["name"]`. Returns the output, or a sequence of outputs.
    params : dict
        A start for each parameter: a number, an array or a `Param`.
    sigma : function, optional
        `sigma(y, p)` is each output's standard deviation, from the vector `y` of the model's
        outputs. `fit` then maximises the likelihood.

    Examples
    --------
    >>> import nlident as nl
    >>> line = nl.StaticModel(lambda u, p: p.slope * u[0] + 1, {"slope": 2.0})
    >>> line.simulate(nl.Data(u=[0, 1, 2]))
    array([1., 3., 5.])
    """

    def __init__(
        self, f: Function, params: Mapping[str, Any], *, sigma: Function | None = None
    ) -> None:
        model = Static(
            params=Parameters(params),
            initial=InitialState.empty(),
            f=checked_function(f, "f", "u", "p", params=params),
        )
        self._stand_for(with_noise(model, sigma))


class _DynamicModel(Filterable):
    @property
    def x0(self) -> Floats:
        """The initial state, with a row for each experiment if they have one each.

        One that is worked out from the parameters is the first experiment's.
        """
        return self._inner.shown_x0


class DiscreteModel(_DynamicModel):
    """A difference equation: the next state is `f(x, u, p, t)`.

    Parameters
    ----------
    f : function
        Takes the state and input vectors, the parameters and the sample's time, by default
        0, 1, 2, ... Returns the state at the next sample.
    params : dict
        A start for each parameter: a number, an array or a `Param`.
    x0 : sequence, function or SteadyState
        The state at the first sample. A number is known; a `Param` is estimated, for each
        experiment. A sequence of such sequences gives each experiment its own. A function
        `x0(p)` works it out from the parameters and constants.
    output : function, optional
        `output(x, u, p, t)` is what is measured. By default, the whole state.
    sigma : function, optional
        As for `StaticModel`.
    process_noise : function, optional
        `process_noise(p)` is the standard deviation of each state's disturbance in one step. `fit`
        then maximises the likelihood of an extended Kalman filter.
    x0_sigma : number, or one for each state, optional
        The standard deviation with which that filter starts.

    Examples
    --------
    >>> import nlident as nl
    >>> lag = nl.DiscreteModel(lambda x, u, p, t: p.a * x + u, {"a": 0.5}, x0=[0])
    >>> lag.simulate(nl.Data(u=[1, 0, 0, 0]))
    array([0.  , 1.  , 0.5 , 0.25])
    """

    def __init__(
        self,
        f: Function,
        params: Mapping[str, Any],
        x0: Any,
        output: Function | None = None,
        *,
        sigma: Function | None = None,
        process_noise: Function | None = None,
        x0_sigma: Any = None,
    ) -> None:
        model = with_noise(dynamic(Discrete, f, params, x0, output), sigma)
        self._stand_for(with_disturbances(model, process_noise, x0_sigma))


class ODEModel(_DynamicModel):
    """A differential equation: `dx/dt = f(x, u, p, t)`.

    Parameters
    ----------
    f, params, x0, output, sigma, process_noise, x0_sigma
        As for `DiscreteModel`, but `f` returns the state's derivative, and the process noise is
        per square root of time.
    integrator : {"auto", "rk4", "rosenbrock", "euler"}
        "auto" takes explicit steps, and Rosenbrock steps wherever the equations are stiff. The
        others keep to one method.
    substeps : int, optional
        Equal steps from one sample to the next, in place of error control.
    inputs : {"hold", "linear"}
        Whether an input keeps its value until the next sample, or runs straight to the next value.
    rtol : float, optional
        The error that a step may have, relative to each state. By default it is 1e-8, or less if
        the errors add up to enough to matter.
    atol : number, or one for each state, optional
        The absolute error that a step may have besides. By default it follows each state's peak.
    events : list of Event, optional
        Jumps of the state.
    delays : function of `p`, or numbers, optional
        A dead time for each input, which has its first value before the record.

    Examples
    --------
    >>> import nlident as nl
    >>> decay = nl.ODEModel(lambda x, u, p, t: -p.k * x, {"k": 1.0}, x0=[1])
    >>> decay.simulate(nl.Data(t=[0, 1, 3])).round(5)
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
        sigma: Function | None = None,
        process_noise: Function | None = None,
        x0_sigma: Any = None,
        rtol: float | None = None,
        atol: Any = None,
        events: Sequence[Event] | None = None,
        delays: Any = None,
    ) -> None:
        model = with_noise(dynamic(Continuous, f, params, x0, output), sigma)
        self._stand_for(
            replace(
                with_disturbances(model, process_noise, x0_sigma),
                stepping=_stepping(integrator, substeps, rtol, atol, model.initial.size),
                linear_inputs=one_of(inputs, "inputs", ("hold", "linear")) == "linear",
                events=checked_events(events),
                delays=_delays(delays),
            )
        )


def _stepping(
    integrator: str, substeps: int | None, rtol: float | None, atol: Any, states: int
) -> Stepping:
    one_of(integrator, "integrator", INTEGRATORS)
    if substeps is not None:
        if rtol is not None or atol is not None:
            raise ValueError("substeps sets equal steps without error control, so not rtol or atol")
        count = whole_number(substeps, "substeps", 1, MAX_SUBSTEPS)
        return Stepping(integrator.replace("auto", "rk4"), count)
    absolute = np.empty(0)
    if atol is not None:
        absolute = as_floats(atol, "atol", ValueError)
        if absolute.shape not in ((), (states,)) or not np.all(
            (absolute >= 0) & (absolute < np.inf)
        ):
            raise ValueError("atol must be a number that is not negative, or one for each state")
        absolute = np.broadcast_to(absolute, states)
    relative = 0.0 if rtol is None else real_number(rtol, "rtol", TIGHTEST_RTOL, 1)
    return Stepping(integrator, automatic=True, rtol=relative, atol=tuple(absolute.tolist()))


def _delays(delays: Any) -> Any:
    if delays is None:
        return None
    if callable(delays):
        return checked_function(delays, "delays", "p")
    times = as_seconds(delays, "delays", ModelError).ravel()
    if not np.all((times >= 0) & (times < np.inf)):
        raise ModelError("delays must be finite and not negative")
    return times
