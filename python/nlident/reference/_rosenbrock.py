"""One step of Hairer and Wanner's RODAS, which is L-stable and of order 4."""

from collections.abc import Callable

import numpy as np

from nlident._types import Floats

_GAMMA = 0.25
_LATE = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_IN_DRIFT = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_IN_STATE = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LATE,
    (*_LATE, 1.0),
)
_IN_SIDE = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)


def step(
    f: Callable[[Floats, float], Floats], x: Floats, h: float, by_state: Floats, drift: Floats
) -> Floats:
    """`drift` is how much f would change over the step at a fixed state."""
    matrix, stages = np.eye(len(x)) - _GAMMA * h * by_state, np.empty((0, len(x)))
    for time, in_drift, in_state, in_side in zip(
        _TIMES, _IN_DRIFT, _IN_STATE, _IN_SIDE, strict=True
    ):
        at = x + np.dot(in_state, stages)
        side = _GAMMA * (h * (f(at, time) + in_drift * drift) + np.dot(in_side, stages))
        stages = np.vstack([stages, np.linalg.solve(matrix, side)])
    return at + stages[-1]
