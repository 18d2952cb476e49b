"""What every model with named parameters can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeVar

from nlident._checks import Immutable
from nlident._types import Floats
from nlident.compiler.program import Purpose
from nlident.data import Data
from nlident.errors import ModelError, counted
from nlident.models.engine import Engine
from nlident.models.initial_state import InitialState
from nlident.models.setup import Setup, Stepping
from nlident.parameters import Parameters

_Self = TypeVar("_Self", bound="Model")


class Model(Immutable, ABC):
    params: Parameters
    _initial: InitialState
    _stepping: Stepping
    _linear_inputs = False
    _inputs: int | None = None  # those of the data that it was fitted to
    _dt: float | None = None
    _t0 = 0.0

    def __init__(self, params: Mapping[str, Any], initial: InitialState) -> None:
        self._set(params=Parameters(params), _initial=initial, _stepping=Stepping())

    def replace(self: _Self, params: Mapping[str, Any] | None = None, x0: Any = None) -> _Self:
        """A copy with other values for some parameters, or another `x0`. It is not compiled again.

        A `Param` replaces the old one; a bare value keeps the old bounds.
        """
        initial = self._initial if x0 is None else InitialState.given(x0)
        if initial.size != self._initial.size:
            raise ModelError(
                f"x0 has {counted(initial.size, 'state')}, but the model has {self._initial.size}"
            )
        # What a fit found about the steps holds for its own values.
        stepping = self._stepping._replace(interval=0.0) if params else self._stepping
        return self._with(
            params=self.params._updated(params or {}), _initial=initial, _stepping=stepping
        )

    def __repr__(self) -> str:
        states = f", {counted(self._initial.size, 'state')}" if self._initial.size else ""
        return f"{type(self).__name__}({counted(self.params._size, 'parameter')}{states})"

    def __copy__(self: _Self) -> _Self:
        return self

    def __deepcopy__(self: _Self, memo: Any) -> _Self:
        return self

    def _for_validation(self, experiments: list[Data], warmup: int) -> tuple[list[Floats], int]:
        """The outputs whose errors should be only noise, and how many first ones to leave out."""
        return self.simulate(experiments, warmup), warmup

    @abstractmethod
    def simulate(self, data: Any, warmup: int = 0, *, threads: int | None = None) -> Any: ...

    @abstractmethod
    def _setup(self, data: Any) -> Setup:
        """The model on these data, checked against them."""

    @abstractmethod
    def _engine(self, setup: Setup, purpose: Purpose, threads: int) -> Engine: ...


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        hint = "; pass its `model`" if hasattr(model, "model") else ""
        kind = type(model).__name__
        raise TypeError(f"a model with known equations is needed, not a {kind}{hint}")
    return model
