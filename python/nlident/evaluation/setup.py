"""A model and its experiments, reduced to what an evaluation needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from nlident._types import Flags, Floats
from nlident.compiler.ode.program import FlowProgram
from nlident.compiler.program import Purpose
from nlident.compiler.system import System
from nlident.errors import ModelError
from nlident.evaluation.budget import Budget
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.likelihood import LIKELIHOODS, Likelihood
from nlident.evaluation.loss import LOSSES, Loss
from nlident.experiments import Experiment, columns, inputs_of, intervals_of, weights_of
from nlident.parameters import Parameters


class Stepping(NamedTuple):
    """How an ODE crosses a sample interval."""

    integrator: str = ""  # "auto" is explicit wherever the ODE is not stiff
    substeps: int = 1  # if automatic, the fewest equal steps to consider
    automatic: bool = False
    tolerance: float = 0.0  # a relative error that a fit has found to be harmless
    interval: float = 0.0  # the longest on which a fit has found equal steps to be enough
    rtol: float = 0.0  # if the user has set it
    atol: tuple[float, ...] = ()

    @property
    def order(self) -> int:
        return {"": 0, "euler": 1}.get(self.integrator, 4)

    @property
    def first_rtol(self) -> float:
        return self.rtol or (1e-6 if self.integrator == "euler" else 1e-8)

    @property
    def has_tolerances(self) -> bool:
        return bool(self.rtol or self.atol)

    def after(self, substeps: int, longest: float) -> "Stepping":
        """Remembers what an error check has found, on sample intervals up to `longest`."""
        return self._replace(substeps=substeps or 1, interval=float(longest) if substeps else 0.0)


class Control(NamedTuple):
    """How closely an ODE with automatic steps is followed."""

    rtol: float = 1e-8
    equal_steps: float = 1e-2  # the relative error over one interval at which they are given up


class Point(NamedTuple):
    parameters: Floats
    initial_states: Floats  # a row for each experiment
    substeps: int = 1  # 0: as many as error control takes

    @property
    def key(self) -> tuple[bytes, bytes, int]:
        return self.parameters.tobytes(), self.initial_states.tobytes(), self.substeps


class Struct(Protocol):
    """Owns an nlident_model."""

    address: int
    lanes: int


StructMaker = Callable[[Purpose, bool, bool], Struct]  # as Program.struct


class Code(NamedTuple):
    program: StructMaker | FlowProgram
    drives: Sequence[tuple[str, int]]  # what its functions are told about each sample
    system: System | None  # None for the user's own compiled functions
    # For a flow: the same ODE with equal steps in the graph, unless those could miss something.
    with_equal_steps: Callable[[], "Code | None"] = lambda: None
    given: Callable[[Experiment], Floats] | None = None  # the values of the leaves of that kind

    def reading(self, given: Callable[[Experiment], Floats] | None) -> "Code":
        def with_equal_steps() -> "Code | None":
            other = self.with_equal_steps()
            return other and other.reading(given)

        return self._replace(given=given, with_equal_steps=with_equal_steps) if given else self

    def struct(self, purpose: Purpose, side_by_side: bool, careful: bool) -> Struct:
        assert not isinstance(self.program, FlowProgram)
        return self.program(purpose, side_by_side, careful)

    def drive(self, data: Experiment) -> Floats:
        u = inputs_of(data)
        if len(self.drives) == u.shape[1] and all(kind == "u" for kind, _ in self.drives):
            return u
        table = np.empty((len(data), len(self.drives)))
        given = self.given(data) if self.given else table
        for column, (kind, index) in zip(table.T, self.drives, strict=True):
            if kind == "u":
                column[:] = u[:, index]
            elif kind == "du":
                column[:-1], column[-1] = np.diff(u[:, index]), 0.0
            elif kind == "given":
                column[:] = given[:, index]
            elif kind == "before":
                whole, first = data.part_of or (data, 0)
                column[0], column[1:] = inputs_of(whole)[max(first - 1, 0), index], u[:-1, index]
            elif kind in ("t", "dt"):
                column[:] = data.t if kind == "t" else intervals_of(data)
            else:  # for the engine and the kernels to fill in
                column[:] = 0.0
        return table


class Origin(NamedTuple):
    """Where some of the data begin among all of them."""

    experiment: int = 0
    row: int = 0
    is_among_several: bool = False  # experiments


@dataclass(frozen=True)
class Setup:
    code: Code | None
    experiments: list[Experiment]
    outputs: int
    params: Parameters
    initial: InitialState
    stepping: Stepping
    links: int = 0  # the last outputs, if they are the gaps between shooting segments
    loss: Loss = field(default_factory=Loss)
    control: Control = field(default_factory=Control)
    budget: Budget = field(default_factory=Budget)
    origin: Origin = field(default_factory=Origin)
    likelihood: str = ""  # with "normal", the outputs' standard deviations are further outputs

    @property
    def means(self) -> int:
        """How many of the outputs are the model's own."""
        return (self.outputs - self.links) // (2 if self.likelihood == "normal" else 1)

    @property
    def compiled(self) -> Code:
        if self.code is None:
            raise ModelError("this needs a compiled model, which an ExternalModel is not")
        return self.code

    @property
    def system(self) -> System | None:
        return self.code.system if self.code else None

    @property
    def loss_for_kernel(self) -> tuple[int, tuple[float, ...], int, int]:
        kind, scales = self.loss
        return list(LOSSES).index(kind), scales, LIKELIHOODS.index(self.likelihood), self.links

    def weights_at(self, outputs: Floats) -> Floats:
        """The weights, which under a likelihood depend on the outputs."""
        if not self.likelihood:
            return self.weights
        return self._likelihood.weights(outputs, self.measured, self.weights)

    def errors(self, outputs: Floats) -> Floats:
        """The weighted residuals of the measurements, before any robust loss."""
        with np.errstate(all="ignore"):
            errors = self.weights_at(outputs) * (outputs - self.measured)
        return np.where(self.weights > 0, errors, 0.0)

    def compared(self, outputs: Floats) -> tuple[float, Floats]:
        """The cost and the residuals, as the kernels give them."""
        if self.likelihood:
            return self._likelihood.compared(outputs, self.measured, self.weights)[:2]
        with np.errstate(all="ignore"):
            residuals = self.loss.softened(self.errors(outputs))
            return float(np.einsum("ij,ij", residuals, residuals)) / 2, residuals

    def slopes(self, outputs: Floats) -> Floats:
        """The factor that turns each output's derivatives into a row of the Jacobian."""
        if self.likelihood:
            return self._likelihood.compared(outputs, self.measured, self.weights).slopes
        with np.errstate(all="ignore"):
            return self.weights * self.loss.slopes(self.errors(outputs))

    def widened(self, signal: Floats | None, fill: float) -> Floats | None:
        """Measurements or weights, with a column for every output."""
        if signal is None or self.likelihood != "normal":
            return signal
        missing = self.outputs - columns(signal).shape[1]
        return np.hstack([columns(signal), np.full((len(signal), missing), fill)])

    @property
    def has_residual(self) -> Flags:
        """In the shape of `measured`. A standard deviation has one where its mean is measured."""
        known = self.weights > 0
        if self.likelihood == "normal":
            known[:, self.means : 2 * self.means] = known[:, : self.means]
        return known

    @property
    def constants(self) -> Floats:
        """For each output, the terms of the negative log-likelihood that no unknown changes."""
        if self.likelihood:
            constants = self._likelihood.constants(self.measured, self.weights)
            return constants + self._of_logarithms if self.experiments[0].log_bases else constants
        known = self.weights > 0
        constants = known.sum(axis=0) * math.log(2 * math.pi) / 2
        if any(data.weights is not None for data in self.experiments):
            constants -= np.log(np.where(known, self.weights, 1.0)).sum(axis=0)
        return constants

    @property
    def _of_logarithms(self) -> Floats:
        """Makes the density that of what was measured, where y is its logarithm."""
        bases = np.zeros(self.outputs)
        bases[: self.means] = self.experiments[0].log_bases
        terms = bases * self.measured + np.log(np.where(bases, bases, 1.0))
        return np.sum(terms, axis=0, where=self.weights > 0)

    @property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.likelihood, self.means)

    @cached_property
    def lengths(self) -> list[int]:
        return [len(data) for data in self.experiments]

    @cached_property
    def samples(self) -> int:
        return sum(self.lengths)

    @cached_property
    def measured(self) -> Floats:
        """All experiments' y, one after another, with 0 for a missing value."""
        values = self._stacked(lambda data: data.y)
        return np.where(self.weights > 0, values, 0.0)

    @cached_property
    def weights(self) -> Floats:
        """In the shape of `measured`, and 0 for a missing value."""
        return self._stacked(weights_of)

    def _stacked(self, signal: Callable[[Experiment], Floats | None]) -> Floats:
        result = np.zeros((self.samples, self.outputs))
        for data, part in zip(self.experiments, self.split(result), strict=True):
            if (values := signal(data)) is not None:
                part[:, : columns(values).shape[1]] = columns(values)
        return result

    def split(self, rows: Floats) -> list[Floats]:
        """Cuts an array with a row for each sample into views for each experiment."""
        ends = np.cumsum(self.lengths).tolist()
        return [rows[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def sample_name(self, row: int) -> str:
        for index, data in enumerate(self.experiments):
            if row < len(data):
                time = f" (t = {data.t[row]:g})" if data.is_timed else ""
                if len(self.experiments) > 1 or self.origin.is_among_several:
                    kind = "segment" if self.links else "experiment"
                    return f"sample {row}{time} of {kind} {self.origin.experiment + index}"
                return f"sample {self.origin.row + row}{time}"
            row -= len(data)
        raise IndexError(row)

    def output_name(self, index: int) -> str:
        if self.means <= index < self.outputs - self.links:
            return f"sigma of {self.output_name(index - self.means)}"
        names = self.experiments[0].output_names
        return names[index] if names else "y" if self.means == 1 else f"y[{index}]"
