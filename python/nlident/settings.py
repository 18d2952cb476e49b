"""The options of `fit`, once they are checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

from nlident.models.part import Backend
from nlident.models.weighting import Criterion
from nlident.monitor import Iteration


class SearchSettings(NamedTuple):
    seed: Any
    starts: int | None
    options: dict[str, Any] | None


class CompensationSettings(NamedTuple):
    blocks: Any
    rule: int | None
    relaxation: float | None


class Settings(NamedTuple):
    max_iterations: int | None
    max_evals: int | None
    tolerance: float
    callback: Callable[[Iteration], object] | None
    progress: bool | None
    backend: Backend
    executor: Any
    criterion: Criterion
    shooting: bool | int
    search: SearchSettings
    compensation: CompensationSettings
