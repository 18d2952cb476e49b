"""A model whose functions are traced to graphs, after which it needs only those."""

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
                self._input_count()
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

    def _input_count(self) -> int:
        """That of its fit, or else of its first use, or else the fewest that its functions take."""
        if self._inputs is not None:
            return self._inputs
        errors = []
        for inputs in () if self._traces else range(_MOST_INFERRED_INPUTS + 1):
            try:
                if (trace := self._record(inputs)).output[1]:
                    self._traces[inputs] = trace
                    break
            except ModelError as error:
                errors.append(error)
        if not self._traces:
            raise errors[-1] if errors else ModelError("the model returns no output")
        return next(iter(self._traces))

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
