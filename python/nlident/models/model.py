"""The public face of every model with named parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, overload

from nlident._checks import whole_number
from nlident._faces import Face, Immutable, face_like, face_on, inner_of
from nlident._types import Floats
from nlident.data import Data, as_experiments, one_or_each
from nlident.errors import ModelError, counted
from nlident.evaluation.definition import Definition
from nlident.parameters import Param, ParamsByName

_Kind = TypeVar("_Kind", bound=Definition, covariant=True)
_Same = TypeVar("_Same", bound=Definition)
_Self = TypeVar("_Self", bound="Model[Definition]")


class Model(Immutable, Face[_Kind]):
    @property
    def params(self) -> Mapping[str, Param]:
        return face_on(ParamsByName, self._inner.params)

    def replace(self: _Self, params: Mapping[str, Any] | None = None, x0: Any = None) -> _Self:
        """A copy with other values for some parameters, or another `x0`. It is not compiled again.

        A `Param` replaces the old one; a bare value keeps the old bounds.
        """
        return face_like(self, with_values(self._inner, params, x0))

    @overload
    def simulate(self, data: Data, warmup: int = 0, *, threads: int | None = None) -> Floats: ...
    @overload
    def simulate(
        self, data: Sequence[Data], warmup: int = 0, *, threads: int | None = None
    ) -> list[Floats]: ...
    def simulate(
        self, data: Data | Sequence[Data], warmup: int = 0, *, threads: int | None = None
    ) -> Floats | list[Floats]:
        """The outputs of a free run, in the shape of `data.y`; a list for several experiments.

        With `warmup`, the whole initial state is fitted to that many first samples of `data.y`.
        No later measurement is read, or shown to an `ExternalModel`.
        """
        warmup = whole_number(warmup, "warmup", 0)
        experiments = as_experiments(data, self._inner.matched)
        return one_or_each(data, self._inner.simulate(experiments, warmup, threads))

    def __repr__(self) -> str:
        params, states = self._inner.params.size, self._inner.initial.size
        sizes = [counted(params, "parameter"), *[counted(states, "state")] * bool(states)]
        return f"{type(self).__name__}({', '.join(sizes)})"

    def __copy__(self: _Self) -> _Self:
        return self

    def __deepcopy__(self: _Self, memo: object) -> _Self:
        return self


def with_values(model: _Same, params: Mapping[str, Any] | None, x0: Any = None) -> _Same:
    size = model.initial.size
    model = model if x0 is None else model.with_x0(x0)
    if model.initial.size != size:
        raise ModelError(f"x0 has {counted(model.initial.size, 'state')}, but the model has {size}")
    # What a fit found about the steps holds for its own values.
    stepping = model.stepping._replace(interval=0.0) if params else model.stepping
    updated = model.params.updated(params or {})
    return replace(model, params=updated, stepping=stepping)


def definition_of(model: object) -> Definition:
    if not isinstance(model, Model):
        hint = "; pass its `model`" if hasattr(model, "model") else ""
        kind = type(model).__name__
        raise TypeError(f"a model with known equations is needed, not a {kind}{hint}")
    return inner_of(model)
