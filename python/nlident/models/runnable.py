"""What every model that the kernels can run has in common."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TypeVar

from nlident._checks import thread_count
from nlident._types import Floats
from nlident.compiler.ode.program import FlowProgram
from nlident.compiler.program import Purpose
from nlident.compiler.system import Trace
from nlident.embedding.plant import Plant
from nlident.errors import DataError, ModelError, counted, warn
from nlident.evaluation import step_control
from nlident.evaluation.compiled import CompiledEngine
from nlident.evaluation.definition import Definition
from nlident.evaluation.engine import Engine
from nlident.evaluation.integrated import IntegratedEngine, settings_for
from nlident.evaluation.part import Backend, Part, Tuning
from nlident.evaluation.setup import Code, Point, Setup
from nlident.experiments import Experiment, columns, inputs_of, intervals_of, regular_interval
from nlident.models.embeddable import Steppable
from nlident.models.model import Model
from nlident.models.simulation import free_runs
from nlident.parameters import element_labels

MAX_INPUTS = 20_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Runnable(Definition):
    @property
    def is_static(self) -> bool:
        return not self.initial.size

    def simulate(
        self, experiments: list[Experiment], warmup: int = 0, threads: int | None = None
    ) -> list[Floats]:
        return free_runs(self, experiments, warmup, Backend("value", thread_count(threads)))

    def setup(self, experiments: list[Experiment]) -> Setup:
        if (inputs := inputs_of(experiments[0]).shape[1]) > MAX_INPUTS:
            raise DataError(
                f"u has {inputs:,} columns, and a model may have {MAX_INPUTS:,} inputs; "
                "time runs along axis 0, so perhaps u.T (and y.T) is meant"
            )
        for each in experiments:
            self._check(each)
        experiments = list(map(self.matched, experiments))
        inputs = inputs_of(experiments[0]).shape[1]
        code, outputs = self.code(inputs, experiments)
        setup = Setup(
            code,
            experiments,
            outputs,
            self.params,
            self.all_states,
            self.stepping,
            self.links,
            likelihood=self.likelihood,
        )
        for index, each in enumerate(experiments):
            name = "y" if len(experiments) == 1 else f"y of experiment {index}"
            _check_outputs(each, outputs if self.links else setup.means, name)
        return setup

    def engine(self, setup: Setup, purpose: Purpose, threads: int) -> Engine:
        if isinstance(program := setup.compiled.program, FlowProgram):
            return IntegratedEngine(setup, program, purpose, threads)
        return CompiledEngine(setup, purpose, threads)

    def plant(self, data: Experiment | None) -> Plant:
        model, x0 = self if data is None else self._suited_to(data), self.initial.param.value[0]
        inputs, stepping = model.input_count(), model.stepping
        code, outputs = model.code(inputs)
        equal = code.with_equal_steps() if stepping.automatic and stepping.interval else None
        code = equal or code
        settings = None
        if isinstance(code.program, FlowProgram):
            rtol = stepping.rtol or stepping.first_rtol / 10  # no second run will check it
            settings = settings_for(stepping, rtol, stepping.substeps)
        return Plant(
            program=code.program,
            settings=settings,
            drives=code.drives,
            system=code.system,
            functions=model.functions(inputs),
            parameters=self.params.flat.values,
            parameter_names=self.params.labels(),
            x0=x0,
            state_names=element_labels("x", x0.shape),
            inputs=inputs,
            outputs=outputs,
            linear_inputs=self.linear_inputs,
            is_continuous=bool(stepping.order),
            dt=model.dt,
            t0=model.t0,
            substeps=stepping.substeps,
            interval=stepping.interval if equal else 0.0,
            labels=self.labels if data is None else self.labels.completed(self.matched(data)),
        )

    def _suited_to(self, data: Experiment) -> "Runnable":
        """With their inputs and interval, and the steps that a simulation of them takes."""
        part, stepping = Part(self, [data.with_y(None)], Backend("value", 1)), self.stepping
        point = Point(self.params.flat.values, self.all_states.param.value[:1])
        verdict = step_control.for_simulation(part, Tuning.first(stepping), point)
        if verdict.warning:
            warn(verdict.warning)
        stepping = stepping.after(verdict.tuning.substeps, intervals_of(data).max())
        if not verdict.tuning.substeps:
            stepping = stepping._replace(rtol=verdict.tuning.control.rtol)
        return replace(
            self,
            stepping=stepping,
            inputs=inputs_of(part.setup.experiments[0]).shape[1],
            dt=regular_interval(data),
            t0=float(data.t[0]) if data.t0 is None else data.t0,
        )

    def functions(self, inputs: int) -> Trace | None:
        return None

    @abstractmethod
    def input_count(self) -> int: ...

    @abstractmethod
    def code(self, inputs: int, experiments: list[Experiment] | None = None) -> tuple[Code, int]:
        """For this many inputs, with the number of outputs. Without data, it is for export."""

    def _check(self, data: Experiment) -> None:
        """Refuses sample times that this kind of model cannot use."""


_Kind = TypeVar("_Kind", bound=Runnable, covariant=True)


class RunnableModel(Model[_Kind], Steppable):
    def _plant(self, example: Experiment | None) -> Plant:
        return self._inner.plant(example)


def _check_outputs(data: Experiment, outputs: int, name: str) -> None:
    if not outputs:
        raise ModelError("the model returns no output")
    if data.y is None or columns(data.y).shape[1] == outputs:
        return
    given = columns(data.y).shape[1]
    if outputs == data.y.size and len(data) > 1:
        raise ModelError(
            f"the model returns {outputs:,} values for one sample, as many as all of {name} has. "
            "Its function is called for one sample at a time, so it must read the regressors "
            "from u, and not from an array of them all. (For one sample of many outputs, give y "
            "one row.)"
        )
    if len(data) == outputs:
        raise DataError(
            f"{name} has {counted(len(data), 'row')} and {given:,} columns, but the model has "
            f"{counted(outputs, 'output')}; time runs along axis 0, so pass y.T (and u.T)"
        )
    raise ModelError(
        f"the model has {counted(outputs, 'output')}, but {name} has {counted(given, 'column')}. "
        "A dynamic model's output is its whole state unless `output=` says what is measured"
    )
