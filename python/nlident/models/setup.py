"""A model and its experiments, reduced to what an evaluation needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.compiler.program import Program
from nlident.data import Data, columns
from nlident.errors import ModelError
from nlident.models.budget import Budget
from nlident.models.initial_state import InitialState
from nlident.parameters import Flat, Param, Parameters, flat


class Stepping(NamedTuple):
    substeps: int = 1  # if automatic, the fewest to consider
    automatic: bool = False
    order: int = 0  # of the integrator; 0 if there is none
    tolerance: float = 0.0  # a relative error that a fit has found to be harmless


class Point(NamedTuple):
    parameters: Floats
    initial_states: Floats  # a row for each experiment
    substeps: int


class Traced(NamedTuple):
    program: Program
    drives: Callable[[Data, Sequence[tuple[str, int]]], Floats]


@dataclass(frozen=True)
class Setup:
    traced: Traced | None
    experiments: list[Data]
    outputs: int
    params: Parameters
    initial: InitialState
    stepping: Stepping
    budget: Budget = field(default_factory=Budget)

    @property
    def program(self) -> Program:
        return self._traced().program

    def drive(self, data: Data) -> Floats:
        """What the compiled functions are told about each sample."""
        return self._traced().drives(data, self.program.system.drives)

    def _traced(self) -> Traced:
        if self.traced is None:
            raise ModelError("this needs a traced model, which an ExternalModel is not")
        return self.traced

    def residuals(self, outputs: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(self.weights > 0, self.weights * (outputs - self.measured), 0.0)

    @cached_property
    def initial_rows(self) -> Param:
        return self.initial.rows(len(self.experiments))

    @cached_property
    def everything(self) -> Flat:
        """The parameters, then each experiment's initial state."""
        return flat([*self.params.values(), self.initial_rows])

    @property
    def unknowns(self) -> int:
        return int(np.count_nonzero(self.everything.free))

    @cached_property
    def samples(self) -> int:
        return sum(map(len, self.experiments))

    @cached_property
    def measured(self) -> Floats:
        """All experiments' y, one after another, with 0 for a missing value."""
        values = self._stacked(lambda data: data.y)
        return np.where(self.weights > 0, values, 0.0)

    @cached_property
    def weights(self) -> Floats:
        """In the shape of `measured`, and 0 for a missing value."""
        return self._stacked(_weights)

    def _stacked(self, signal: Callable[[Data], Floats | None]) -> Floats:
        result = np.zeros((self.samples, self.outputs))
        for data, part in zip(self.experiments, self.split(result), strict=True):
            if (values := signal(data)) is not None:
                part[:] = columns(values)
        return result

    def split(self, rows: Floats) -> list[Floats]:
        """Cuts an array with a row for each sample into views for each experiment."""
        ends = np.cumsum([len(data) for data in self.experiments]).tolist()
        return [rows[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def sample_name(self, row: int) -> str:
        for index, data in enumerate(self.experiments):
            if row < len(data):
                time = f" (t = {data.t[row]:g})" if data._is_timed else ""
                experiment = f" of experiment {index}" if len(self.experiments) > 1 else ""
                return f"sample {row}{time}{experiment}"
            row -= len(data)
        raise IndexError(row)

    def output_name(self, index: int) -> str:
        names = self.experiments[0]._output_names
        return names[index] if names else "y" if self.outputs == 1 else f"y[{index}]"


def _weights(data: Data) -> Floats | None:
    if data.y is None or data.weights is not None:
        return data.weights
    return np.where(np.isnan(data.y), 0.0, 1.0)
