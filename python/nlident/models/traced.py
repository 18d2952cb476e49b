"""A model whose functions are traced to graphs, after which it needs only those."""

import functools
import math
import pickle
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nlident import _core
from nlident._types import Floats
from nlident.compiler.graph import Graph, after, leaves_of
from nlident.compiler.interpreter import evaluate
from nlident.compiler.layout import Laid, Layout, laid_out
from nlident.compiler.ode.program import FlowProgram
from nlident.compiler.program import Purpose, program_for
from nlident.compiler.system import Expressions, System, Trace, discrete_system, with_links
from nlident.compiler.tracing.named_inputs import Inputs
from nlident.compiler.tracing.symbols import Recording
from nlident.compiler.tracing.trace import together, trace
from nlident.embedding.plant import Plant
from nlident.errors import DataError, FitWarning, ModelError, counted
from nlident.evaluation.engine import Engine
from nlident.evaluation.padded import PaddedEngine
from nlident.evaluation.part import Backend, Part, Tuning
from nlident.evaluation.setup import Code, Point, Setup
from nlident.experiments import Experiment, inputs_of
from nlident.labels import InputsByName, clock_doubt
from nlident.models.circumstances import (
    Example,
    Slots,
    given_values,
    layout_of,
    misspelt,
    padding_of,
)
from nlident.models.embeddable import Exportable
from nlident.models.runnable import Runnable, RunnableModel
from nlident.models.signatures import looks_foreign, translation
from nlident.models.starts import Start
from nlident.parameters import Namespace, element_labels

_MOST_INFERRED_INPUTS = 64


Function = Callable[..., Any]
_Self = TypeVar("_Self", bound="Traced")


class Form(NamedTuple):
    """Tells apart the systems that one model can become."""

    inputs: int
    layout: Layout
    parameters: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Traced(Runnable):
    f: Function | None = None  # None once it has been pickled or saved
    output: Function | None = None
    sigma: Function | None = None
    x0_function: Function | None = None
    start: Start = field(default_factory=Start)
    example: Example = field(default_factory=Example)
    # By the number of inputs. All are shared with this model's copies.
    traces: dict[int, Trace] = field(default_factory=dict)
    by_name: dict[int, InputsByName] = field(default_factory=dict)  # if a trace read any so
    constants: dict[str, tuple[int, ...]] = field(default_factory=dict)  # the traces', with shapes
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
        return {name: getattr(self, name) for name in ("f", "output", "sigma", "x0_function")}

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
        slots = self.slots
        vector = recording.vector("p", sum(map(len, slots.places.values())))
        constants = {}
        for name, shape in self.constants.items():
            part = vector[slots.places[name].start : slots.places[name].stop]
            constants[name] = part.reshape(shape) if shape else part[0]
        return Namespace(self.params.by_name(vector), constants)

    @property
    def slots(self) -> Slots:
        return Slots(self.params, self.constants)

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

    def matched(self, data: Experiment) -> Experiment:
        if self.f and inputs_of(data).shape[1] not in self.traces:
            for name, value in {**data.before, **data.constants}.items():
                if name not in self.params:
                    self.constants.setdefault(name, self.slots.shape_of(name, value))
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
        if any(data.constants or data.before for data in setup.experiments):
            doubts = [*doubts, *misspelt(self.slots, self._read(inputs), setup.experiments)]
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
        other = replace(self, traces={}, by_name={}, trace_doubts={}, programs={}, constants={})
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

    def fitted_to(self: _Self, first: Experiment) -> _Self:
        return replace(super().fitted_to(first), example=Example.of(first))

    def first_states(self, experiments: list[Experiment], rows: Floats) -> Floats:
        if self.start == Start():
            return rows
        if self.start.settles:
            heads = [
                each[:1].changed(y=None, weights=None, doses=None, t0=None) for each in experiments
            ]
            part = Part(replace(self, likelihood=""), heads, Backend("value", 1))
            tuning = Tuning.first(self.stepping)
            point = Point(self.params.flat.values, rows, tuning.substeps)
            return part.tuned(tuning).engine.simulate(point, states=True)[1]
        states, size = rows.copy(), self.initial.size
        for data, row in zip(map(self.matched, experiments), states, strict=True):
            start = self.trace(inputs_of(data).shape[1]).start
            assert start is not None
            row[:size] += evaluate(*start, {"p": self.values_in(data, row[size:])})
        return states

    def values_in(self, data: Experiment, own: Floats) -> Floats:
        """The parameters and constants, for an experiment with these values of its own."""
        slots, parameters = self.slots, self.params.flat.values.copy()
        parameters[[place for name in self.params.own for place in slots.places[name]]] = own
        read = self._read(inputs_of(data).shape[1])
        slots.require(slots.choices(data.constants), read, "data= must be given; it has seen")
        return np.nan_to_num(slots.values(data.constants, parameters))

    @property
    def shown_x0(self) -> Floats:
        if self.start == Start():
            return self.initial.shown
        model = self.with_some_trace()
        data, rows = (
            model.example.as_experiment(model.input_count(), self.t0),
            self.all_states.param,
        )
        return model.first_states([data], rows.value[:1])[0, : self.initial.size]

    def plant(self, data: Experiment | None) -> Plant:
        if data is None and not self.traces:
            return self.with_some_trace().plant(None)
        return super().plant(data)._replace(**self.as_in(data))

    def as_in(self, data: Experiment | None) -> dict[str, Any]:
        """The fields of a Plant that depend on the experiment. Constants become parameters."""
        if self.start == Start() and not (self.constants or (data or self.example).constants):
            return {}
        data = data or self.example.as_experiment(self.input_count(), self.t0)
        [row] = self.first_states([data], self.all_states.param.value[:1])
        names = [label for each in self.slots.shapes.items() for label in element_labels(*each)]
        return {
            "parameters": self.values_in(self.matched(data), row[self.initial.size :]),
            "parameter_names": names,
            "x0": row[: self.initial.size],
        }

    def functions(self, inputs: int) -> Trace:
        return self.trace(inputs)

    def engine(self, setup: Setup, purpose: Purpose, threads: int) -> Engine:
        def engine_on(own: Setup) -> Engine:
            return Runnable.engine(self, own, purpose, threads)

        is_continuous = bool(self.stepping.order)
        paddings = [padding_of(data, self.start, is_continuous) for data in setup.experiments]
        if not any(len(padding.times) for padding in paddings):
            return engine_on(setup)
        return PaddedEngine(setup, paddings, self.linear_inputs, engine_on)

    def code(self, inputs: int, experiments: list[Experiment] | None = None) -> tuple[Code, int]:
        layout, parameters, given = Layout(), self.params.size, None
        if experiments is None:
            parameters += sum(map(math.prod, self.constants.values()))
        elif self._differs_between(experiments):
            slots, states = self.slots, self._dosed_states
            layout = layout_of(slots, self._read(inputs), self.start, states, experiments)
            given = functools.partial(given_values, slots, layout)
        code = self._code(Form(inputs, layout, parameters))
        assert code.system is not None
        return code.reading(given), len(code.system.output)

    @property
    def _dosed_states(self) -> int:
        own = sum(len(self.params.places[name]) for name in self.params.own)
        return self.links - own if self.links else self.initial.size

    def _differs_between(self, experiments: list[Experiment]) -> bool:
        of_model = self.params.own or self.constants or self.start != Start()
        return bool(of_model) or any(d.constants or d.doses or d.before for d in experiments)

    def _read(self, inputs: int) -> set[int]:
        trace = self.trace(inputs)
        return _leaves_read(trace if self.start.adds_function else trace._replace(start=None), "p")

    def _code(self, form: Form) -> Code:
        def system() -> System:
            trace, arrival = self._laid_out(form)
            step = trace.f and after(trace.f, arrival)
            return discrete_system(step, after(trace.output, arrival), form.parameters)

        return self._compiled(form, "", system)

    def _laid_out(self, form: Form) -> Laid:
        """With all the outputs that the kernels are to see."""
        trace = self.trace(form.inputs)
        shown = trace.with_sigma_as_outputs() if self.likelihood == "normal" else trace
        return laid_out(shown, form.layout, bool(self.stepping.order))

    def _compiled(self, form: Form, steps: str, made: Callable[[], System]) -> Code:
        if (key := (form, steps, self.links, self.likelihood == "normal")) not in self.programs:
            system = with_links(made()) if self.links else made()
            program = program_for(system, _core.vector_width())
            maker = program if isinstance(program, FlowProgram) else program.struct
            self.programs[key] = Code(maker, program.system.drives, program.system)
        return self.programs[key]


class TracedModel(RunnableModel[Traced], Exportable):
    pass


def _leaves_read(trace: Trace, kind: str) -> set[int]:
    return {index for each, index in leaves_of(trace.functions) if each == kind}
