"""What every model that is compiled from a function can do."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np

from nlident import _core
from nlident._types import Floats
from nlident.compiler.program import Program, Purpose, program_for
from nlident.compiler.system import System
from nlident.data import Data, as_experiments, columns, inputs_of
from nlident.errors import DataError, ModelError, counted
from nlident.models.engine import CompiledEngine, Engine
from nlident.models.initial_state import InitialState
from nlident.models.model import Model
from nlident.models.setup import Setup, Traced
from nlident.models.simulation import simulate

MAX_INPUTS = 20_000


class TracedModel(Model):
    _programs: dict[int, Program]  # by the number of inputs; shared with this model's copies

    def __init__(self, params: Mapping[str, Any], initial: InitialState) -> None:
        super().__init__(params, initial)
        self._set(_programs={})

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
        outputs = simulate(self._setup(data), warmup, threads)
        return outputs[0] if isinstance(data, Data) else outputs

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_programs": {}}  # machine code belongs to one process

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
        if inputs not in self._programs:
            self._programs[inputs] = program_for(self._build(inputs), _core.vector_width())
        program = self._programs[inputs]
        for index, each in enumerate(experiments):
            name = "y" if isinstance(data, Data) else f"y of experiment {index}"
            _check_outputs(each, len(program.system.output), name)
        return Setup(
            Traced(program, self._drives),
            experiments,
            len(program.system.output),
            self.params,
            self._initial,
            self._stepping,
        )

    def _engine(self, setup: Setup, purpose: Purpose, threads: int | None) -> Engine:
        return CompiledEngine(setup, purpose, threads)

    @abstractmethod
    def _build(self, inputs: int) -> System:
        """Traces the model for this many inputs."""

    def _check(self, data: Data) -> None:
        """Refuses sample times that this kind of model cannot use."""

    def _drives(self, data: Data, leaves: Sequence[tuple[str, int]]) -> Floats:
        table = np.empty((len(data), len(leaves)))
        for place, leaf in enumerate(leaves):
            table[:, place] = self._drive(data, *leaf)
        return table

    def _drive(self, data: Data, kind: str, index: int) -> Floats:
        return data.t if kind == "t" else inputs_of(data)[:, index]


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
