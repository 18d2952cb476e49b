"""An ODE, and the systems that it can become."""

from dataclasses import dataclass
from typing import Any

from nlident.compiler.graph import MAX_OPERATIONS, Expressions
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

    def ode(self, inputs: int) -> Ode:
        trace = self.trace(inputs)
        assert trace.f is not None
        return Ode(trace.f, self.linear_inputs, trace.events, trace.delays, trace.at_samples)

    def code(self, inputs: int) -> tuple[Code, int]:
        ode, output = self.ode(inputs), self._shown(inputs).output
        integrator = self.stepping.integrator.replace("auto", "rk4")
        may_be_equal = integrator != "rosenbrock" and not ode.has_moments

        def stepped() -> Code:
            return self._compiled(
                inputs,
                integrator,
                lambda: stepped_system(ode, output, self.params.size, integrator),
            )

        def with_equal_steps() -> Code | None:
            assert isinstance(code.program, FlowProgram)
            fits = 8 * len(ode.rate[0].nodes) + len(output[0].nodes) < MAX_OPERATIONS
            return stepped() if may_be_equal and fits and code.program.flow.is_continuous else None

        if may_be_equal and not self.stepping.automatic:
            code = stepped()
        else:
            code = self._compiled(
                inputs, "flow", lambda: integrated_system(ode, output, self.params.size)
            )._replace(with_equal_steps=with_equal_steps)
        assert code.system is not None
        return code, len(code.system.output)

    def _check(self, data: Experiment) -> None:
        require_times(data)
