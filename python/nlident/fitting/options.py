"""The options of `fit`, once they are checked."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nlident.evaluation.part import Backend
from nlident.experiments import Experiment
from nlident.fitting.monitor import Iteration
from nlident.objectives.criteria.least_squares import Criterion


class SearchSettings(NamedTuple):
    seed: "int | np.random.Generator | None"
    starts: int | None
    options: dict[str, Any] | None


class CompensationSettings(NamedTuple):
    blocks: Sequence[Sequence[str]] | None
    rule: int | None
    relaxation: float | None


class Settings(NamedTuple):
    max_iterations: int | None
    max_evals: int | None
    tolerance: float
    focus: str | None
    callback: Callable[[Iteration], object] | None
    progress: bool | None
    backend: Backend
    executor: object
    criterion: Criterion
    shooting: bool | int
    search: SearchSettings
    compensation: CompensationSettings
    validation: list[Experiment] | None = None
    rescue: bool = True
