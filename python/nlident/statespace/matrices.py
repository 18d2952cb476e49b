"""A model's arrays by name, and the equations that they belong to.

    v = u - u_offset                h = tanh(Wx x + Wu v + bias)
    y = C x + D v + y_offset + Vy h
    next x = A x + B v + drift + Vx h + K (measured y - y)

A linear model has no h, and one that was not fitted to predict has no K. `noise` is the size of
the errors that a warm-up should expect.
"""

from typing import Any, NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.parameters import Namespace

Matrices = dict[str, Floats]

# What the axes of each run over: states, inputs, outputs or hidden units.
AXES = {
    **{"A": "xx", "B": "xu", "C": "yx", "D": "yu", "drift": "x", "y_offset": "y"},
    **{"u_offset": "u", "noise": "y", "K": "xy"},
    **{"Wx": "hx", "Wu": "hu", "bias": "h", "Vx": "xh", "Vy": "yh"},
}
NETWORK = tuple(name for name, axes in AXES.items() if "h" in axes)

_FIRST_SLOPES = 0.6  # the spread of a new unit's argument
_SLOWEST_PACE = 1e-3


class Scales(NamedTuple):
    """The signals' means and standard deviations."""

    u_mean: Floats
    u: Floats
    y_mean: Floats
    y: Floats

    def unit(self, name: str, shape: tuple[int, ...]) -> Floats:
        """What an entry is in the user's units if it is 1 for standardised signals."""
        rows, *across = ({"u": self.u, "y": self.y}.get(axis, np.ones(1)) for axis in AXES[name])
        return np.broadcast_to(rows[:, None] / across[0] if across else rows, shape)

    def in_own_units(self, standardised: Matrices) -> Matrices:
        own = {name: each * self.unit(name, each.shape) for name, each in standardised.items()}
        return own | {"u_offset": self.u_mean, "y_offset": own["y_offset"] + self.y_mean}


def flat(matrices: Matrices) -> Floats:
    """In the order of the model's parameters."""
    return np.concatenate([matrices[name].ravel() for name in AXES if name in matrices])


def next_state(x: Any, u: Any, p: Namespace, t: object) -> Any:
    """Of one sample, or of a row for each of several."""
    linear = x @ p.A.T + _driven(u, p, p.B) + p.drift
    return linear + _hidden(x, u, p) @ p.Vx.T if "Vx" in p else linear


def output(x: Any, u: Any, p: Namespace, t: object) -> Any:
    linear = x @ p.C.T + _driven(u, p, p.D) + p.y_offset
    return linear + _hidden(x, u, p) @ p.Vy.T if "Vy" in p else linear


def next_filtered_state(x: Any, signals: Any, p: Namespace, t: object) -> Any:
    """`signals` are the inputs, the measurements, and for each of those 1, or 0 in a gap."""
    u, (y, is_known) = signals[: len(p.u_offset)], signals[len(p.u_offset) :].reshape(2, -1)
    return next_state(x, u, p, t) + p.K @ (is_known * (y - output(x, u, p, t)))


def predicted_output(x: Any, signals: Any, p: Namespace, t: object) -> Any:
    return output(x, signals[: len(p.u_offset)], p, t)


def _hidden(x: Any, u: Any, p: Namespace) -> Any:
    return np.tanh(x @ p.Wx.T + _driven(u, p, p.Wu) + p.bias)


def _driven(u: Any, p: Namespace, gains: Any) -> Any:
    return (u - p.u_offset) @ gains.T if len(p.u_offset) else 0.0


def with_network(linear: Matrices, hidden: int, scales: Scales, seed: int) -> Matrices:
    """The units are random, and have no effect yet."""
    random, (states, inputs) = np.random.default_rng(seed), linear["B"].shape
    slopes = random.normal(0, _FIRST_SLOPES / np.sqrt(states + inputs), (hidden, states + inputs))
    return linear | {
        "Wx": slopes[:, :states],
        "Wu": slopes[:, states:] / scales.u,
        "bias": random.uniform(-1, 1, hidden),
        "Vx": np.zeros((states, hidden)),
        "Vy": np.zeros((len(scales.y), hidden)),
    }


def whitened(old: Matrices, states: Floats, points: Floats) -> tuple[Matrices, Floats]:
    """The model and some points, in coordinates where `states` have mean 0 and covariance I."""
    if not np.isfinite(np.einsum("ij,ij", states, states)):
        return old, points
    mean = states.mean(axis=0)
    variances, axes = np.linalg.eigh((states - mean).T @ (states - mean) / len(states))
    if not variances[-1] > 1e-20 * (mean @ mean):
        return old, points
    sizes = np.sqrt(np.maximum(variances, 1e-12 * variances[-1]))
    to_old, to_new = axes * sizes, (axes / sizes).T
    a = to_new @ old["A"] @ to_old
    slowest_first = np.linalg.eigh(-a - a.T)[1]
    to_old, to_new = to_old @ slowest_first, slowest_first.T @ to_new
    new = old | {"drift": old["drift"] + old["A"] @ mean - mean}
    new["y_offset"] = old["y_offset"] + old["C"] @ mean
    if "bias" in old:
        new["bias"] = old["bias"] + old["Wx"] @ mean
    for name, values in new.items():
        values = to_new @ values if AXES[name][0] == "x" else values
        new[name] = values @ to_old if AXES[name][1:] == "x" else values
    return new, (points - mean) @ to_new.T


def units_of(matrices: Matrices, scales: Scales) -> Matrices:
    """A plausible size for a change of each entry. A slow state moves little in one sample."""
    paces = np.sqrt(np.clip(2 - 2 * matrices["A"].diagonal(), _SLOWEST_PACE**2, 1))
    units = {name: scales.unit(name, each.shape) for name, each in matrices.items()}
    return {n: (each.T * paces).T if AXES[n][0] == "x" else each for n, each in units.items()}


def independent_unknowns(matrices: Matrices) -> int:
    """Without those that a change of the states' basis and origin can undo."""
    order, count = len(matrices["A"]), sum(each.size for each in matrices.values())
    return count - matrices["u_offset"].size - matrices["noise"].size - order * (order + 1)


def poles(matrices: Matrices) -> Any:
    """At the mean state and input, slowest first."""
    slopes = matrices["A"]
    if "Vx" in matrices:
        slopes = slopes + matrices["Vx"] * (1 - np.tanh(matrices["bias"]) ** 2) @ matrices["Wx"]
    found = np.linalg.eigvals(slopes)
    return found[np.argsort(-abs(found), kind="stable")]
