"""A model whose functions are traced to graphs, after which it needs only those."""

import math
import pickle
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from nlident import _core
from nlident.compiler.program import Program, program_for
from nlident.compiler.system import System, Trace, discrete_system, with_links
from nlident.compiler.tracing.symbols import Recording
from nlident.errors import DataError, ModelError, counted
from nlident.evaluation.setup import Code
from nlident.models.embeddable import Exportable
from nlident.models.runnable import Runnable, RunnableModel
from nlident.parameters import Namespace

_MOST_INFERRED_INPUTS = 64


Function = Callable[..., Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Traced(Runnable):
    f: Function | None = None  # None once it has been pickled or saved
    output: Function | None = None
    # By the number of inputs. Both are shared with this model's copies.
    traces: dict[int, Trace] = field(default_factory=dict)
    programs: dict[tuple[int, str, int], Program] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        """Machine code belongs to one process, and functions may not travel at all."""
        if not self.traces:
            try:
                pickle.dumps((self.f, self.output))
                return {**self.__dict__, "programs": {}}
            except (pickle.PicklingError, AttributeError, TypeError):
                return self.with_some_trace().__getstate__()
        return {**self.__dict__, "programs": {}, "f": None, "output": None}

    @abstractmethod
    def _record(self, inputs: int) -> Trace:
        """Calls the user's functions."""

    def _namespace(self, recording: Recording) -> Namespace:
        return Namespace(self.params.by_name(recording.vector("p", self.params.size)))

    def _system(self, trace: Trace, inputs: int) -> System:
        return discrete_system(*trace, self.params.size)

    def trace(self, inputs: int) -> Trace:
        if inputs not in self.traces:
            if self.f is None:
                known = " or ".join(map(str, self.traces))
                raise DataError(f"u has {counted(inputs, 'column')}, but the model takes {known}")
            self.traces[inputs] = self._record(inputs)
        return self.traces[inputs]

    def with_some_trace(self) -> "Traced":
        """If it has seen no data, a copy traced for the fewest inputs that it takes, and for any
        likely larger number of which it reads more."""
        if self.traces:
            return self
        traces: dict[int, Trace] = {}
        error = ModelError("the model returns no output")
        sizes = {n for shape in self.params.shapes.values() for n in (*shape, math.prod(shape))}
        for inputs in sorted({*range(_MOST_INFERRED_INPUTS + 1), *sizes}):
            fewest = min(traces, default=inputs)
            if inputs <= fewest + 1 or inputs in {*sizes, self.initial.size}:
                try:
                    trace = self._record(inputs)
                except ModelError as found:
                    error = found
                    continue
                if trace.output[1] and (not traces or _inputs_read(trace) > fewest):
                    traces[inputs] = trace
        if not traces:
            raise error
        return replace(self, traces=traces)

    def input_count(self) -> int:
        if self.inputs is not None:
            return self.inputs
        known = self.with_some_trace().traces
        if len(known) > 1:
            counts = " or ".join(map(str, known))
            raise ModelError(f"the model could have {counts} inputs; pass an example as data=")
        return next(iter(known))

    def functions(self, inputs: int) -> Trace:
        return self.trace(inputs)

    def _program(self, inputs: int) -> Program:
        key = inputs, self.stepping.integrator, self.links
        if key not in self.programs:
            system = self._system(self.trace(inputs), inputs)
            linked = with_links(system) if self.links else system
            self.programs[key] = program_for(linked, _core.vector_width())
        return self.programs[key]

    def code(self, inputs: int) -> tuple[Code, int]:
        program = self._program(inputs)
        return Code(program.struct, program.system.drives, program.system), len(
            program.system.output
        )


class TracedModel(RunnableModel[Traced], Exportable):
    pass


def _inputs_read(trace: Trace) -> int:
    nodes = (graph.nodes[i] for graph, roots in filter(None, trace) for i in graph.reachable(roots))
    return 1 + max((node.value for node in nodes if node.op == "u"), default=-1)
