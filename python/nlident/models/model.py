"""What every model with named parameters can do."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeVar

from nlident._checks import Immutable
from nlident.compiler.program import Purpose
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
        return self._with(params=self.params._updated(params or {}), _initial=initial)

    def __repr__(self) -> str:
        states = f", {counted(self._initial.size, 'state')}" if self._initial.size else ""
        return f"{type(self).__name__}({counted(self.params._size, 'parameter')}{states})"

    def _with(self: _Self, **attributes: Any) -> _Self:
        other = object.__new__(type(self))
        other._set(**{**self.__dict__, **attributes})
        return other

    @abstractmethod
    def simulate(self, data: Any, warmup: int = 0, *, threads: int | None = None) -> Any: ...

    @abstractmethod
    def _setup(self, data: Any) -> Setup:
        """The model on these data, checked against them."""

    @abstractmethod
    def _engine(self, setup: Setup, purpose: Purpose, threads: int | None) -> Engine: ...


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        hint = "; pass its `model`" if hasattr(model, "model") else ""
        kind = type(model).__name__
        raise TypeError(f"a model with known equations is needed, not a {kind}{hint}")
    return model
