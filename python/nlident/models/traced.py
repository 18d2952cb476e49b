"""A model whose functions are traced to graphs, after which it needs only those."""

import math
import pickle
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from nlident import _core
from nlident.compiler.program import Program, program_for
from nlident.compiler.system import System, Trace, discrete_system, with_links
from nlident.embedding.interfaces import Exportable
from nlident.errors import DataError, ModelError, counted
from nlident.models.initial_state import InitialState
from nlident.models.runnable import RunnableModel
from nlident.models.setup import Code

_MOST_INFERRED_INPUTS = 64


class TracedModel(RunnableModel, Exportable):
    _f: Callable[..., Any] | None = None  # None once it has been pickled or saved
    _output: Callable[..., Any] | None = None
    # By the number of inputs. Both are shared with this model's copies.
    _traces: dict[int, Trace]
    _programs: dict[tuple[int, str, int], Program]

    def __init__(self, params: Mapping[str, Any], initial: InitialState) -> None:
        super().__init__(params, initial)
        self._set(_traces={}, _programs={})

    def __getstate__(self) -> dict[str, Any]:
        """Machine code belongs to one process, and functions may not travel at all."""
        if not self._traces:
            try:
                pickle.dumps((self._f, self._output))
                return {**self.__dict__, "_programs": {}}
            except (pickle.PicklingError, AttributeError, TypeError):
                return self._with_some_trace().__getstate__()
        return {**self.__dict__, "_programs": {}, "_f": None, "_output": None}

    @abstractmethod
    def _record(self, inputs: int) -> Trace:
        """Calls the user's functions."""

    def _system(self, trace: Trace, inputs: int) -> System:
        return discrete_system(*trace, self.params._size)

    def _trace(self, inputs: int) -> Trace:
        if inputs not in self._traces:
            if self._f is None:
                known = " or ".join(map(str, self._traces))
                raise DataError(f"u has {counted(inputs, 'column')}, but the model takes {known}")
            self._traces[inputs] = self._record(inputs)
        return self._traces[inputs]

    def _with_some_trace(self) -> "TracedModel":
        """If it has seen no data, a copy traced for the fewest inputs that it takes, and for any
        likely larger number of which it reads more."""
        if self._traces:
            return self
        traces: dict[int, Trace] = {}
        error = ModelError("the model returns no output")
        sizes = {n for shape in self.params._shapes.values() for n in (*shape, math.prod(shape))}
        for inputs in sorted({*range(_MOST_INFERRED_INPUTS + 1), *sizes}):
            fewest = min(traces, default=inputs)
            if inputs <= fewest + 1 or inputs in {*sizes, self._initial.size}:
                try:
                    trace = self._record(inputs)
                except ModelError as found:
                    error = found
                    continue
                if trace.output[1] and (not traces or _inputs_read(trace) > fewest):
                    traces[inputs] = trace
        if not traces:
            raise error
        return self._with(_traces=traces)

    def _input_count(self) -> int:
        if self._inputs is not None:
            return self._inputs
        known = self._with_some_trace()._traces
        if len(known) > 1:
            counts = " or ".join(map(str, known))
            raise ModelError(f"the model could have {counts} inputs; pass an example as data=")
        return next(iter(known))

    def _functions(self, inputs: int) -> Trace:
        return self._trace(inputs)

    def _program(self, inputs: int) -> Program:
        key = inputs, self._stepping.integrator, self._links
        if key not in self._programs:
            system = self._system(self._trace(inputs), inputs)
            linked = with_links(system) if self._links else system
            self._programs[key] = program_for(linked, _core.vector_width())
        return self._programs[key]

    def _code(self, inputs: int) -> tuple[Code, int]:
        program = self._program(inputs)
        return Code(program.struct, program.system.drives, program.system), len(
            program.system.output
        )


def _inputs_read(trace: Trace) -> int:
    nodes = (graph.nodes[i] for graph, roots in filter(None, trace) for i in graph.reachable(roots))
    return 1 + max((node.value for node in nodes if node.op == "u"), default=-1)
