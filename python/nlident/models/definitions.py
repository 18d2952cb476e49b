"""The kinds of model that are written as NumPy functions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nlident._checks import one_of, whole_number
from nlident._types import Floats
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.setup import Stepping
from nlident.evaluation.step_control import MAX_SUBSTEPS
from nlident.models.equations import (
    Continuous,
    Discrete,
    Static,
    dynamic,
    with_noise,
)
from nlident.models.signatures import checked_function
from nlident.models.traced import Function, TracedModel
from nlident.parameters import Parameters

INTEGRATORS = ("auto", "rk4", "rosenbrock", "euler")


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


class _DynamicModel(TracedModel):
    @property
    def x0(self) -> Floats:
        """The initial state, with a row for each experiment if they have one each."""
        return self._inner.initial.shown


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
    sigma : function, optional
        As for `StaticModel`.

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
    ) -> None:
        self._stand_for(with_noise(dynamic(Discrete, f, params, x0, output), sigma))


class ODEModel(_DynamicModel):
    """A differential equation: `dx/dt = f(x, u, p, t)`.

    Parameters
    ----------
    f, params, x0, output, sigma
        As for `DiscreteModel`, but `f` returns the state's derivative.
    integrator : {"auto", "rk4", "rosenbrock", "euler"}
        "rosenbrock" is for stiff equations. "auto" is RK4 unless they prove to be stiff.
    substeps : int, optional
        Steps from one sample to the next. By default an error check chooses them.
    inputs : {"hold", "linear"}
        Whether an input keeps its value until the next sample, or runs straight to the next value.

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
    ) -> None:
        model = with_noise(dynamic(Continuous, f, params, x0, output), sigma)
        one_of(integrator, "integrator", INTEGRATORS)
        stepping = Stepping(integrator, automatic=True)
        if substeps is not None:
            count = whole_number(substeps, "substeps", 1, MAX_SUBSTEPS)
            stepping = Stepping(integrator.replace("auto", "rk4"), count)
        is_linear = one_of(inputs, "inputs", ("hold", "linear")) == "linear"
        self._stand_for(replace(model, stepping=stepping, linear_inputs=is_linear))
