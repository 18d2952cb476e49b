from collections.abc import Sequence

from nlident._types import Floats

_Point = tuple[Floats, Floats, int]

def vector_width() -> int: ...

class Problem:
    def __init__(
        self,
        model: int,
        experiments: Sequence[tuple[Floats, Floats | None, Floats | None]],
        threads: int,
        /,
    ) -> None: ...
    def cost(self, model: int, point: _Point, /) -> float: ...
    def residuals(self, model: int, point: _Point, /) -> tuple[float, Floats]: ...
    def simulate(self, model: int, point: _Point, states: bool, /) -> tuple[Floats, Floats]: ...
    def gradient(
        self, model: int, point: _Point, cotangent: Floats | None, /
    ) -> tuple[float, Floats]: ...
    def factor(
        self,
        model: int,
        point: _Point,
        states: Sequence[int],
        parameters: Sequence[int],
        cotangent: Floats | None,
        /,
    ) -> tuple[float, Floats, Floats]: ...
    def jacobian(
        self, model: int, point: _Point, states: Sequence[int], parameters: Sequence[int], /
    ) -> tuple[float, Floats]: ...
