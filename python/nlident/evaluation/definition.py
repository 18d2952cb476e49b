"""What the package asks of a kind of model. The kinds themselves are in `models`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import TypeVar

from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.errors import FitWarning
from nlident.evaluation.engine import Engine
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.setup import Setup, Stepping
from nlident.experiments import Experiment, inputs_of
from nlident.labels import Labels
from nlident.parameters import Parameters

_Self = TypeVar("_Self", bound="Definition")


@dataclass(frozen=True, eq=False, kw_only=True)
class Definition(ABC):
    params: Parameters
    initial: InitialState
    stepping: Stepping = field(default_factory=Stepping)
    linear_inputs: bool = False
    links: int = 0  # outputs added for the gaps between shooting segments
    likelihood: str = ""  # one of LIKELIHOODS, in the copy that a fit evaluates
    levels: tuple[str, ...] = ()  # parameters that focus="prediction" has added for the noise
    # Of the data that it was fitted to:
    inputs: int | None = None
    dt: float | None = None
    t0: float = 0.0
    labels: Labels = field(default_factory=Labels)

    @property
    def all_states(self) -> InitialState:
        """As the kernels see them."""
        return self.initial if self.links else self.initial.with_own(self.params)

    def first_states(self, experiments: list[Experiment], rows: Floats) -> Floats:
        """Those that they really begin with, for these rows of `all_states`."""
        return rows

    def with_x0(self: _Self, x0: object) -> _Self:
        return replace(self, initial=InitialState.given(x0))

    def fitted_to(self: _Self, first: Experiment) -> _Self:
        """Remembers what an export needs of the first experiment."""
        return replace(
            self,
            inputs=inputs_of(first).shape[1],
            t0=float(first[:1].t[0]) if first.t0 is None else first.t0,
        )

    @property
    def is_static(self) -> bool:
        return False

    @property
    def has_sigma(self) -> bool:
        """Whether it gives a standard deviation for each output."""
        return False

    @property
    def is_disturbed(self) -> bool:
        """Whether it has process noise."""
        return False

    @property
    def memory(self) -> int:
        """The measured samples that a free run needs before it can begin."""
        return 0

    def matched(self, data: Experiment) -> Experiment:
        """With its columns in the model's order."""
        return self.labels.matched(data)

    def doubts(self, setup: Setup) -> list[FitWarning]:
        """Signs that the model does not read these data as the user means it to."""
        return []

    @abstractmethod
    def setup(self, experiments: list[Experiment]) -> Setup:
        """The model on these data, matched and checked against them."""

    @abstractmethod
    def engine(self, setup: Setup, purpose: Purpose, threads: int) -> Engine: ...

    @abstractmethod
    def simulate(
        self, experiments: list[Experiment], warmup: int = 0, threads: int | None = None
    ) -> list[Floats]:
        """A free run of each, in the shape and order of its y."""

    def for_validation(
        self, experiments: list[Experiment], warmup: int
    ) -> tuple[list[Floats], int]:
        """The outputs whose errors should be only noise, and how many first ones to leave out."""
        return self.simulate(experiments, warmup), warmup
