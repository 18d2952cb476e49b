"""An ODE, and the systems that it can become."""

import functools
from dataclasses import dataclass, replace
from typing import Any

from nlident.compiler.graph import MAX_OPERATIONS, Expressions
from nlident.compiler.layout import IS_SETTLING
from nlident.compiler.ode import Ode, TracedEvent
from nlident.compiler.ode.equal_steps import stepped_system
from nlident.compiler.ode.flow import integrated_system
from nlident.compiler.ode.program import FlowProgram
from nlident.compiler.system import Trace
from nlident.compiler.tracing.named_inputs import Inputs
from nlident.errors import ModelError, counted
from nlident.evaluation.setup import Code
from nlident.experiments import Experiment, require_times
from nlident.models.equations import Dynamic
from nlident.models.events import Event
from nlident.models.traced import Form

MAX_EVENTS = 2_000  # times and crossings, all told


@dataclass(frozen=True, eq=False, kw_only=True)
class Continuous(Dynamic):
    events: tuple[Event, ...] | None = None
    delays: Any = None  # numbers, or a function of p

    @property
    def _functions(self) -> dict[str, object]:
        return {**super()._functions, "events": self.events, "delays": self.delays}

    def _record(self, inputs: Inputs) -> Trace:
        delays = None if self.delays is None else self._numbers(self.delays, "delays")
        if delays and len(delays[1]) != inputs.count:
            raise ModelError(
                f"delays has {counted(len(delays[1]), 'value')}, but u has "
                f"{counted(inputs.count, 'column')}; give 0 for an input without one"
            )
        traced = (self._traced(event, inputs) for event in self.events or ())
        events = tuple(event for event in traced if event.trigger[1])
        if (count := sum(len(event.trigger[1]) for event in events)) > MAX_EVENTS:
            raise ModelError(
                f"the events have {count:,} times and crossings, and the limit is {MAX_EVENTS:,}; "
                "give known doses to Data"
            )
        return (
            super()._record(inputs)._replace(events=events, delays=delays if inputs.count else None)
        )

    def _traced(self, event: Event, inputs: Inputs) -> TracedEvent:
        then = self._new_state(event.then, inputs, "then")
        if event.when is None:
            return TracedEvent(then, self._numbers(event.at, "at"), True)
        return TracedEvent(then, self._of_state(event.when, inputs, "when"), False, event.direction)

    def _numbers(self, given: Any, name: str) -> Expressions:
        return self._of_parameters(given if callable(given) else lambda _: given, name)

    def _code(self, form: Form) -> Code:
        integrator = self.stepping.integrator.replace("auto", "rk4")

        @functools.cache
        def parts() -> tuple[Ode, Expressions]:
            trace, arrival = self._laid_out(form)
            assert trace.f is not None
            ode = Ode(trace.f, self.linear_inputs, trace.events, trace.delays, trace.at_samples)
            settling = IS_SETTLING if form.layout.settles else None
            own = len(form.layout.own)
            return replace(
                ode, arrival=arrival, constant_states=own, settling=settling
            ), trace.output

        def stepped() -> Code:
            return self._compiled(
                form, integrator, lambda: stepped_system(*parts(), form.parameters, integrator)
            )

        trace = self.trace(form.inputs)
        assert trace.f is not None
        has_moments = Ode(trace.f, False, trace.events, trace.delays).has_moments
        may_be_equal = integrator != "rosenbrock" and not (has_moments or form.layout.settles)
        if may_be_equal and not self.stepping.automatic:
            return stepped()
        code = self._compiled(form, "flow", lambda: integrated_system(*parts(), form.parameters))
        assert isinstance(code.program, FlowProgram)
        fits = 8 * len(trace.f[0].nodes) + len(trace.output[0].nodes) < MAX_OPERATIONS
        if may_be_equal and fits and code.program.flow.is_continuous:
            return code._replace(with_equal_steps=stepped)
        return code

    def _check(self, data: Experiment) -> None:
        require_times(data)
