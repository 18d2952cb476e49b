"""A model whose functions are traced to graphs, after which it needs only those."""

import math
import pickle
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from nlident import _core
from nlident.compiler.graph import Graph, leaves_of
from nlident.compiler.ode.program import FlowProgram
from nlident.compiler.program import program_for
from nlident.compiler.system import Expressions, System, Trace, discrete_system, with_links
from nlident.compiler.tracing.named_inputs import Inputs
from nlident.compiler.tracing.symbols import Recording
from nlident.compiler.tracing.trace import together, trace
from nlident.embedding.plant import Plant
from nlident.errors import DataError, FitWarning, ModelError, counted
from nlident.evaluation.setup import Code, Setup
from nlident.experiments import Experiment, inputs_of
from nlident.labels import InputsByName, clock_doubt
from nlident.models.embeddable import Exportable
from nlident.models.runnable import Runnable, RunnableModel
from nlident.models.signatures import looks_foreign, translation
from nlident.parameters import Namespace

_MOST_INFERRED_INPUTS = 64


Function = Callable[..., Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Traced(Runnable):
    f: Function | None = None  # None once it has been pickled or saved
    output: Function | None = None
    sigma: Function | None = None
    # By the number of inputs. All are shared with this model's copies.
    traces: dict[int, Trace] = field(default_factory=dict)
    by_name: dict[int, InputsByName] = field(default_factory=dict)  # if a trace read any so
    trace_doubts: dict[int, list[str]] = field(default_factory=dict)
    programs: dict[tuple[object, ...], Code] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        """Machine code belongs to one process, and functions may not travel at all."""
        if not self.traces:
            try:
                pickle.dumps(self._functions)
                return {**self.__dict__, "programs": {}}
            except (pickle.PicklingError, AttributeError, TypeError):
                return self.with_some_trace().__getstate__()
        return {**self.__dict__, "programs": {}, **dict.fromkeys(self._functions)}

    @property
    def _functions(self) -> dict[str, object]:
        """The fields that hold what the user wrote."""
        return {"f": self.f, "output": self.output, "sigma": self.sigma}

    @property
    def user_functions(self) -> list[str]:
        return list(self._functions)

    @property
    def has_sigma(self) -> bool:
        return self.sigma is not None or any(each.sigma for each in self.traces.values())

    @abstractmethod
    def _record(self, inputs: Inputs) -> Trace:
        """Calls the user's functions."""

    def _namespace(self, recording: Recording) -> Namespace:
        return Namespace(self.params.by_name(recording.vector("p", self.params.size)))

    def _traced_sigma(self, output: Expressions) -> Expressions | None:
        if self.sigma is None:
            return None
        count = len(output[1])
        own, roots = trace(
            self.sigma, lambda r: (r.vector("x", count), self._namespace(r)), "sigma(y, p)"
        )
        if len(roots) not in (1, count):
            raise ModelError(
                f"sigma returns {counted(len(roots), 'value')}, "
                f"but the model has {counted(count, 'output')}"
            )
        graph = Graph()
        means = {("x", index): mean for index, mean in enumerate(graph.insert(*output))}
        deviations = graph.insert(own, roots, means)
        return graph, deviations if len(roots) == count else deviations * count

    def _system(self, trace: Trace) -> System:
        return discrete_system(trace.f, trace.output, self.params.size)

    def matched(self, data: Experiment) -> Experiment:
        if not self.by_name:
            data = super().matched(data)
            self.trace(inputs_of(data).shape[1], data.input_names)
        if not self.by_name:
            return data
        if data.input_names is None and inputs_of(data).shape[1] == self.inputs:
            return data  # in the order of the fit
        by_name = next(iter(self.by_name.values()))
        return by_name.matched(self.labels._replace(inputs=None).matched(data))

    def doubts(self, setup: Setup) -> list[FitWarning]:
        inputs = inputs_of(setup.experiments[0]).shape[1]
        doubts = self.trace_doubts.get(inputs, [])
        clocks = clock_doubt(self.labels.clock, setup.experiments)
        trace = self.trace(inputs)
        if clocks and (_leaves_read(trace, "t") or any(event.is_timed for event in trace.events)):
            doubts = [*doubts, clocks]
        return list(map(FitWarning, doubts))

    def trace(self, inputs: int, names: tuple[str, ...] | None = None) -> Trace:
        if inputs not in self.traces:
            if self.f is None:
                known = " or ".join(map(str, self.traces))
                raise DataError(f"u has {counted(inputs, 'column')}, but the model takes {known}")
            self.add_trace(Inputs(inputs, names))
        return self.traces[inputs]

    def add_trace(self, inputs: Inputs) -> Trace:
        starts = {"p": self.params.flat.values, "x": self.initial.param.value[0]}
        try:
            with together(starts) as doubts:
                trace = self._record(inputs)
        except ModelError as error:
            if self.f is None or not looks_foreign(self.f, self.params):
                raise
            arguments = ("u", "p") if self.is_static else ("x", "u", "p", "t")
            cure = translation(self.f, arguments, self.params)
            message = f"{error}\nf seems to take the arguments of another library{cure}"
            raise ModelError(message) from error.__cause__
        self.trace_doubts[inputs.count] = doubts
        if inputs.read:
            names = (*inputs.names, *map(str, range(len(inputs.names), inputs.count)))
            needed = tuple(names[index] for index in sorted(_leaves_read(trace, "u")))
            self.by_name[inputs.count] = InputsByName(names, needed)
        self.traces[inputs.count] = trace
        return trace

    def with_some_trace(self) -> "Traced":
        """If it has seen no data, a copy traced for the fewest inputs that it takes, and for any
        likely larger number of which it reads more."""
        if self.traces:
            return self
        other = replace(self, traces={}, by_name={}, trace_doubts={}, programs={})
        traces, error = other.traces, ModelError("the model returns no output")
        sizes = {n for shape in self.params.shapes.values() for n in (*shape, math.prod(shape))}
        for inputs in sorted({*range(_MOST_INFERRED_INPUTS + 1), *sizes}):
            fewest = min(traces, default=inputs)
            if inputs <= fewest + 1 or inputs in {*sizes, self.initial.size}:
                try:
                    trace = other.add_trace(Inputs(inputs, None, has_data=False))
                except ModelError as found:
                    error = found
                    continue
                if other.by_name:
                    break
                reads_more = max(_leaves_read(trace, "u"), default=-1) >= fewest
                if not trace.output[1] or (len(traces) > 1 and not reads_more):
                    del traces[inputs]
        if not traces:
            raise error
        return other

    def input_count(self) -> int:
        if self.inputs is not None:
            return self.inputs
        known = self.with_some_trace().traces
        if len(known) > 1:
            counts = " or ".join(map(str, known))
            raise ModelError(f"the model could have {counts} inputs; pass an example as data=")
        return next(iter(known))

    def plant(self, data: Experiment | None) -> Plant:
        if data is None and not self.traces:
            return self.with_some_trace().plant(None)
        return super().plant(data)

    def functions(self, inputs: int) -> Trace:
        return self.trace(inputs)

    def code(self, inputs: int) -> tuple[Code, int]:
        code = self._compiled(inputs, "", lambda: self._system(self._shown(inputs)))
        assert code.system is not None
        return code, len(code.system.output)

    def _shown(self, inputs: int) -> Trace:
        """With all the outputs that the kernels are to see."""
        trace = self.trace(inputs)
        return trace.with_sigma_as_outputs() if self.likelihood == "normal" else trace

    def _compiled(self, inputs: int, form: str, made: Callable[[], System]) -> Code:
        """`form` tells apart the systems that one trace can become."""
        if (key := (inputs, form, self.links, self.likelihood == "normal")) not in self.programs:
            system = with_links(made()) if self.links else made()
            program = program_for(system, _core.vector_width())
            maker = program if isinstance(program, FlowProgram) else program.struct
            self.programs[key] = Code(maker, program.system.drives, program.system)
        return self.programs[key]


class TracedModel(RunnableModel[Traced], Exportable):
    pass


def _leaves_read(trace: Trace, kind: str) -> set[int]:
    return {index for each, index in leaves_of(trace.functions) if each == kind}
