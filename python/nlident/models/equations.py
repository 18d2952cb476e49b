"""The kinds of traced model: what each calls the user's functions with, and makes of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from nlident.compiler.graph import Expressions
from nlident.compiler.system import Trace
from nlident.compiler.tracing.named_inputs import Inputs
from nlident.compiler.tracing.symbols import Recording
from nlident.compiler.tracing.trace import trace
from nlident.errors import ModelError, counted
from nlident.evaluation.initial_state import InitialState
from nlident.experiments import Experiment, require_regular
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
        assert self.f is not None
        step = self._new_state(self.f, inputs, "f")
        output = self._of_state(self.output or (lambda x, *_: x), inputs, "output")
        return Trace(step, output, self._traced_sigma(output))

    def _of_state(self, function: Function, inputs: Inputs, name: str) -> Expressions:
        def arguments(r: Recording) -> tuple[object, ...]:
            x, u = r.vector("x", self.initial.size), inputs.named(r.vector("u", inputs.count))
            return x, u, self._namespace(r), r.vector("t", 1)[0]

        return trace(function, arguments, f"{name}(x, u, p, t)")

    def _new_state(self, function: Function, inputs: Inputs, name: str) -> Expressions:
        found, states = self._of_state(function, inputs, name), self.initial.size
        if len(found[1]) != states:
            values = counted(len(found[1]), "value")
            raise ModelError(f"{name} returns {values}, but x0 has {counted(states, 'state')}")
        return found

    def _of_parameters(self, function: Function, name: str) -> Expressions:
        return trace(function, lambda recording: (self._namespace(recording),), f"{name}(p)")


class Discrete(Dynamic):
    def _check(self, data: Experiment) -> None:
        require_regular(data)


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
