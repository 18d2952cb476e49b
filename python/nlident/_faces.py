"""A public class is a thin face on an internal object, whose members have plain names."""

from typing import Any, Generic, TypeVar

_Inner = TypeVar("_Inner", covariant=True)
_Face = TypeVar("_Face", bound="Face[object]")


class Face(Generic[_Inner]):
    _inner: _Inner

    def _stand_for(self, inner: object) -> None:
        vars(self)["_inner"] = inner


def inner_of(face: Face[_Inner]) -> _Inner:
    """The package's one way behind a face."""
    return vars(face)["_inner"]


def face_on(kind: type[_Face], inner: object) -> _Face:
    face = object.__new__(kind)
    vars(face)["_inner"] = inner
    return face


def face_like(face: _Face, inner: object) -> _Face:
    """Keeps the class, which may be the user's own, and whatever that has added."""
    other = face_on(type(face), inner)
    vars(other).update(vars(face), _inner=inner)
    return other


class Immutable:
    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; make a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)
