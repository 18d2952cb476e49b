"""The vector u, whose elements can also be read by the names of the data's columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nlident.compiler.tracing.symbols import Array
from nlident.errors import ModelError
from nlident.labels import columns_named


class Inputs:
    """Notes the names that are read. Without data, it gives them places as they are asked for."""

    def __init__(self, count: int, names: Sequence[str] | None, has_data: bool = True) -> None:
        self.count, self.names = count, list(names or ())
        self.read: set[str] = set()
        self._has_data = has_data

    def named(self, vector: Any) -> Any:
        view = vector.view(_NamedArray if isinstance(vector, Array) else _NamedNumbers)
        view.inputs = self
        return view

    def place(self, name: str) -> int:
        if not self._has_data and name not in self.names and len(self.names) < self.count:
            self.names.append(name)
        if self.names.count(name) != 1:
            raise ModelError(f"it reads u[{name!r}], but {columns_named(self.names)}")
        self.read.add(name)
        return self.names.index(name)


class _Named:
    inputs: Inputs | None = None  # a part or a function of u has no names

    def _position(self, key: Any) -> Any:
        if isinstance(key, list) and any(isinstance(item, str) for item in key):
            return list(map(self._position, key))
        return self.inputs.place(key) if self.inputs and isinstance(key, str) else key


class _NamedArray(_Named, Array):
    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(self._position(key))


class _NamedNumbers(_Named, np.ndarray):
    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[self._position(key)]

    def __array_wrap__(self, array: Any, *_: Any) -> Any:
        return np.asarray(array)[()]
