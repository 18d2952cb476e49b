"""What every model that the kernels can run has in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, overload

from nlident._checks import thread_count
from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.compiler.system import Trace
from nlident.data import Data, as_experiments, columns, inputs_of, intervals_of, regular_interval
from nlident.embedding.interfaces import Steppable
from nlident.embedding.plant import Plant
from nlident.errors import DataError, ModelError, counted, warn
from nlident.models import step_control
from nlident.models.compiled import CompiledEngine
from nlident.models.engine import Engine
from nlident.models.model import Model
from nlident.models.part import Backend, Part, Tuning
from nlident.models.setup import Code, Point, Setup
from nlident.models.simulation import simulate
from nlident.parameters import element_labels

MAX_INPUTS = 20_000


class RunnableModel(Model, Steppable):
    _links = 0

    @overload
    def simulate(self, data: Data, warmup: int = 0, *, threads: int | None = None) -> Floats: ...
    @overload
    def simulate(
        self, data: Sequence[Data], warmup: int = 0, *, threads: int | None = None
    ) -> list[Floats]: ...
    def simulate(self, data: Any, warmup: int = 0, *, threads: int | None = None) -> Any:
        """The outputs of a free run, in the shape of `data.y`; a list for several experiments.

        With `warmup`, the whole initial state is fitted to that many first samples of `data.y`.
        No later measurement is read.
        """
        return simulate(self, data, warmup, Backend("value", thread_count(threads)))

    def _setup(self, data: Any) -> Setup:
        experiments = as_experiments(data)
        for each in experiments:
            self._check(each)
        inputs = inputs_of(experiments[0]).shape[1]
        if inputs > MAX_INPUTS:
            raise DataError(
                f"u has {inputs:,} columns, and a model may have {MAX_INPUTS:,} inputs; "
                "time runs along axis 0, so perhaps u.T (and y.T) is meant"
            )
        code, outputs = self._code(inputs)
        for index, each in enumerate(experiments):
            name = "y" if isinstance(data, Data) else f"y of experiment {index}"
            _check_outputs(each, outputs, name)
        return Setup(
            code, experiments, outputs, self.params, self._initial, self._stepping, self._links
        )

    def _engine(self, setup: Setup, purpose: Purpose, threads: int) -> Engine:
        return CompiledEngine(setup, purpose, threads)

    def _plant(self, data: Data | None) -> Plant:
        model, x0 = self if data is None else self._suited_to(data), self._initial.param.value[0]
        inputs, stepping = model._input_count(), model._stepping
        code, outputs = model._code(inputs)
        is_controlled = stepping.automatic and not stepping.interval
        return Plant(
            struct=lambda: code.struct("value", False, False),
            drives=code.drives,
            system=code.system,
            functions=model._functions(inputs),
            parameters=self.params._flat.values,
            parameter_names=self.params._labels(),
            x0=x0,
            state_names=element_labels("x", x0.shape),
            inputs=inputs,
            outputs=outputs,
            linear_inputs=self._linear_inputs,
            is_continuous=bool(stepping.order),
            dt=model._dt,
            t0=model._t0,
            substeps=0 if is_controlled else stepping.substeps,
            interval=stepping.interval if stepping.automatic else 0.0,
            tolerance=step_control.ACCURACY.get(stepping.order, 0) / 100,
        )

    def _suited_to(self, data: Data) -> "RunnableModel":
        """With their inputs and interval, and the steps that a simulation of them takes."""
        part, stepping = Part(self, [data._with_y(None)], Backend("value", 1)), self._stepping
        point = Point(self.params._flat.values, self._initial.param.value[:1])
        verdict = step_control.for_simulation(part, Tuning(stepping.substeps), point)
        if verdict.warning:
            warn(verdict.warning)
        stepping = stepping.after(
            verdict.tuning.substeps, bool(verdict.tuning.anchor), intervals_of(data).max()
        )
        return self._with(
            _stepping=stepping,
            _inputs=inputs_of(data).shape[1],
            _dt=regular_interval(data),
            _t0=float(data.t[0]),
        )

    def _functions(self, inputs: int) -> Trace | None:
        return None

    @abstractmethod
    def _input_count(self) -> int: ...

    @abstractmethod
    def _code(self, inputs: int) -> tuple[Code, int]:
        """For this many inputs, with the number of outputs."""

    def _check(self, data: Data) -> None:
        """Refuses sample times that this kind of model cannot use."""


def _check_outputs(data: Data, outputs: int, name: str) -> None:
    if not outputs:
        raise ModelError("the model returns no output")
    if data.y is None or columns(data.y).shape[1] == outputs:
        return
    given = columns(data.y).shape[1]
    if len(data) == outputs:
        raise DataError(
            f"{name} has {counted(len(data), 'row')} and {given:,} columns, but the model has "
            f"{counted(outputs, 'output')}; time runs along axis 0, so pass y.T (and u.T)"
        )
    raise ModelError(
        f"the model has {counted(outputs, 'output')}, but {name} has {counted(given, 'column')}. "
        "A dynamic model's output is its whole state unless `output=` says what is measured"
    )
