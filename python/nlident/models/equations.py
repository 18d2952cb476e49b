"""The kinds of traced model: what each calls the user's functions with, and makes of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from nlident._checks import as_floats
from nlident._types import Floats
from nlident.compiler.graph import Expressions
from nlident.compiler.system import Trace
from nlident.compiler.tracing.named_inputs import Inputs
from nlident.compiler.tracing.symbols import Recording
from nlident.compiler.tracing.trace import trace
from nlident.errors import ModelError, counted
from nlident.experiments import Experiment, require_only_samples, require_regular
from nlident.models.signatures import checked_function
from nlident.models.starts import initial_fields
from nlident.models.traced import Function, Traced
from nlident.parameters import Parameters

_Kind = TypeVar("_Kind", bound="Dynamic")
_Traced = TypeVar("_Traced", bound=Traced)


class Static(Traced):
    def _check(self, data: Experiment) -> None:
        require_only_samples(data, "a static model")

    def _record(self, inputs: Inputs) -> Trace:
        def arguments(r: Recording) -> tuple[object, ...]:
            return inputs.named(r.vector("u", inputs.count)), self._namespace(r)

        assert self.f is not None
        output = trace(self.f, arguments, "f(u, p)")
        return Trace(None, output, self._traced_sigma(output))


@dataclass(frozen=True, eq=False, kw_only=True)
class Dynamic(Traced):
    sigma_reads_state: bool = False  # it is a function of (x, u, p, t), as in an imported model
    process_noise: Function | None = None
    x0_sigma: tuple[float, ...] = ()

    @property
    def _functions(self) -> dict[str, object]:
        return {**super()._functions, "process_noise": self.process_noise}

    @property
    def is_disturbed(self) -> bool:
        return self.process_noise is not None or any(t.process_noise for t in self.traces.values())

    def for_validation(
        self, experiments: list[Experiment], warmup: int
    ) -> tuple[list[Floats], int]:
        if not (self.is_disturbed and self.has_sigma):
            return super().for_validation(experiments, warmup)
        from nlident.models.kalman.forecasts import predictions  # which builds on this class

        return predictions(self, experiments, 1, None), warmup

    def _record(self, inputs: Inputs) -> Trace:
        assert self.f is not None
        step = self._new_state(self.f, inputs, "f")
        output = self._of_state(self.output or (lambda x, *_: x), inputs, "output")
        if self.sigma and self.sigma_reads_state:
            sigma: Expressions | None = self._of_state(self.sigma, inputs, "sigma")
        else:
            sigma = self._traced_sigma(output)
        disturbances, start = self._disturbances(), self._traced_start()
        return Trace(step, output, sigma, process_noise=disturbances, start=start)

    def with_x0(self: _Kind, x0: object) -> _Kind:
        other = replace(self, **initial_fields(x0, self.params))
        if other.x0_function is None:
            return other
        if self.f is None:
            raise ModelError("a model that was saved or pickled cannot take a new function as x0")
        return replace(other, traces={}, by_name={}, trace_doubts={}, programs={}, constants={})

    def _traced_start(self) -> Expressions | None:
        if self.x0_function is None:
            return None
        start = self._of_parameters(self.x0_function, "x0")
        if len(start[1]) != self.initial.size:
            raise ModelError("x0 must list the states one by one, as [p.first[0], p.first[1]]")
        return start

    def _disturbances(self) -> Expressions | None:
        if self.process_noise is None:
            return None
        (graph, roots), states = (
            self._of_parameters(self.process_noise, "process_noise"),
            self.initial.size,
        )
        if len(roots) not in (1, states):
            values = counted(len(roots), "value")
            raise ModelError(
                f"process_noise returns {values}, but x0 has {counted(states, 'state')}"
            )
        return graph, list(roots) * (states // len(roots))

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
        if self.start.settles:
            raise ModelError("a SteadyState is for an ODEModel; begin earlier with Data(t0=...)")


def dynamic(
    kind: type[_Kind], f: Function, params: Mapping[str, Any], x0: Any, output: Function | None
) -> _Kind:
    arguments, names = ("x", "u", "p", "t"), Parameters(params)
    return kind(
        **initial_fields(x0, names),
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


def with_disturbances(model: _Kind, process_noise: Function | None, x0_sigma: Any) -> _Kind:
    if process_noise is not None:
        model = replace(model, process_noise=checked_function(process_noise, "process_noise", "p"))
    if x0_sigma is None:
        return model
    sizes, states = as_floats(x0_sigma, "x0_sigma", ModelError), model.initial.size
    if sizes.shape not in ((), (states,)) or not np.all((sizes >= 0) & (sizes < np.inf)):
        raise ModelError("x0_sigma must be a number that is not negative, or one for each state")
    return replace(model, x0_sigma=tuple(np.broadcast_to(sizes, states).tolist()))
