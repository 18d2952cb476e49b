"""The kinds of traced model: what each calls the user's functions with, and makes of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from nlident.compiler.integrators import integrated_system
from nlident.compiler.system import System, Trace
from nlident.compiler.tracing.named_inputs import Inputs
from nlident.compiler.tracing.symbols import Recording
from nlident.compiler.tracing.trace import trace
from nlident.errors import ModelError, counted
from nlident.evaluation.initial_state import InitialState
from nlident.experiments import Experiment, require_regular, require_times
from nlident.models.signatures import checked_function
from nlident.models.traced import Function, Traced
from nlident.parameters import Parameters

_Kind = TypeVar("_Kind", bound="Dynamic")
_Traced = TypeVar("_Traced", bound=Traced)


class Static(Traced):
    def _record(self, inputs: Inputs) -> Trace:
        def arguments(r: Recording) -> tuple[object, ...]:
            return inputs.named(r.vector("u", inputs.count)), self._namespace(r)

        assert self.f is not None
        output = trace(self.f, arguments, "f(u, p)")
        return Trace(None, output, self._traced_sigma(output))


class Dynamic(Traced):
    def _record(self, inputs: Inputs) -> Trace:
        states = self.initial.size

        def arguments(r: Recording) -> tuple[object, ...]:
            x, u, t = (
                r.vector("x", states),
                inputs.named(r.vector("u", inputs.count)),
                r.vector("t", 1)[0],
            )
            return x, u, self._namespace(r), t

        assert self.f is not None
        step = trace(self.f, arguments, "f(x, u, p, t)")
        if len(step[1]) != states:
            raise ModelError(
                f"f returns {counted(len(step[1]), 'value')}, but x0 has {counted(states, 'state')}"
            )
        output = trace(self.output or (lambda x, *_: x), arguments, "output(x, u, p, t)")
        return Trace(step, output, self._traced_sigma(output))


class Discrete(Dynamic):
    def _check(self, data: Experiment) -> None:
        require_regular(data)


class Continuous(Dynamic):
    def _system(self, trace: Trace, inputs: int) -> System:
        assert trace.f is not None
        integrator = self.stepping.integrator.replace("auto", "rk4")
        moving = inputs * self.linear_inputs
        return integrated_system(trace.f, trace.output, self.params.size, integrator, moving)

    def _check(self, data: Experiment) -> None:
        require_times(data)


def dynamic(
    kind: type[_Kind], f: Function, params: Mapping[str, Any], x0: Any, output: Function | None
) -> _Kind:
    arguments, names = ("x", "u", "p", "t"), Parameters(params)
    return kind(
        initial=InitialState.given(x0),
        params=names,
        f=checked_function(f, "f", *arguments, params=names),
        output=None
        if output is None
        else checked_function(output, "output", *arguments, params=names),
    )


def with_noise(model: _Traced, sigma: Function | None) -> _Traced:
    return replace(
        model, sigma=None if sigma is None else checked_function(sigma, "sigma", "y", "p")
    )
