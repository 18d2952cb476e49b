"""ODEs with switches, events and delays, each beside its closed form."""

from typing import NamedTuple

import numpy as np

import nlident as nl

T = np.array([0, 0.4, 1, 1.7, 2.5, 4, 5.5, 8])
STEPS = np.array([1.0, 1, 3, 3, -2, -2, 0.5, 0.5])


class Case(NamedTuple):
    """`exact(p)` has the outputs at `t`, and takes complex parameters."""

    f: object
    params: dict
    x0: list
    exact: object
    options: dict
    t: np.ndarray = T
    u: np.ndarray | None = None

    def model(self, **options):
        return nl.ODEModel(self.f, self.params, self.x0, **(self.options | options))

    def data(self):
        return nl.Data(self.values(list(self.params.values())), self.u, t=self.t)

    def values(self, theta):
        return self.exact(type("P", (), dict(zip(self.params, theta, strict=True))))

    def jacobian(self):
        theta = np.array(list(self.params.values()))
        steps = 1e-30j * np.eye(len(theta))
        return np.transpose([self.values(theta + h).imag.ravel() / 1e-30 for h in steps])


def after(time, t=T):
    return np.where(t > np.real(time), t - time, 0)


def lag_response(k, time, t=T):
    """To a unit step in the rate."""
    return (1 - np.exp(-k * after(time, t))) / k


def ramp_response(k, time):
    return (after(time) - lag_response(k, time)) / k


def first(x, u, p, t):
    return x[0]


def _threshold(p):
    reached = -np.log(1 - p.level / p.a) / p.k
    return np.where(reached.real > T, p.a * (1 - np.exp(-p.k * T)), p.level + p.b * (T - reached))


def _friction(p):
    """Pushed until t = 1 from rest, it then slows down and sticks."""
    top = p.push - p.c
    stop = 1 + top / p.c
    coasted = after(1) - after(stop)
    moved = top * (T - after(1)) ** 2 / 2 + top * coasted - p.c * coasted**2 / 2
    return np.column_stack([moved, top * (T - after(1)) - p.c * coasted])


def _blocks(p):
    """Two masses stick at once, and the second's friction pulls on the first as it breaks away."""
    loose = p.c / p.ramp
    return np.column_stack([0 * T, p.ramp * after(loose) ** 2 / 2])


def _ball(p):
    heights, t, speed = 10 - p.g * T**2 / 2 + 0j, np.sqrt(20 / p.g), np.sqrt(20 * p.g)
    while t.real < T[-1]:
        speed = p.e * speed
        heights = np.where(t.real < T, speed * (T - t) - p.g * (T - t) ** 2 / 2, heights)
        t = t + 2 * speed / p.g
    return heights if np.iscomplexobj(p.g) else heights.real


def _sawtooth(p):
    period = -np.log(1 - p.top) / p.k
    return 1 - np.exp(-p.k * (T - period * np.floor((T / period).real)))


def _doses(p):
    given = [(0, 1), (1, 1), (p.second, p.dose)]
    return sum(size * (np.real(at) <= T) * np.exp(-p.k * after(at)) for at, size in given)


def _held_delay(p):
    later = sum(
        lag_response(p.k, t + p.dead) * d for t, d in zip(T[1:], np.diff(STEPS), strict=True)
    )
    return STEPS[0] * lag_response(p.k, 0) + later


def _linear_delay(p):
    bends = np.diff(np.diff(STEPS) / np.diff(T), prepend=0, append=0)
    state = sum(ramp_response(p.k, t + p.dead) * bend for t, bend in zip(T, bends, strict=True))
    signal = sum(after(t + p.dead) * bend for t, bend in zip(T, bends, strict=True))
    return STEPS[0] * (lag_response(p.k, 0) + 1) + state + signal


def _train(p):
    starts = p.period * np.arange(12)
    return sum(lag_response(p.k, s) - lag_response(p.k, s + p.width) for s in starts)


def _wave(p):
    rises = (np.arcsin(p.level) + 2 * np.pi * np.arange(20)) / p.omega
    length = (np.pi - 2 * np.arcsin(p.level)) / p.omega
    return sum(after(start) - after(start + length) for start in rises)


def _tank(p):
    return (after(0) * -p.k / 2 + 1 + after(2 / p.k) * p.k / 2) ** 2


def _table(p):
    """x' = k (1 + |x - 1|) as a long table."""
    top = np.log(2) / p.k
    return np.where(top.real > T, 2 - 2 * np.exp(-p.k * T), np.exp(p.k * (T - top)))


KNOTS = np.linspace(0, 40, 41)

CASES = {
    "lag": Case(
        lambda x, u, p, t: np.where(t > p.lag, 1, 0) - p.k * x,
        {"lag": 1.3, "k": 0.6},
        [0],
        lambda p: lag_response(p.k, p.lag),
        {},
    ),
    "narrow pulse": Case(
        lambda x, u, p, t: 1e4 * ((t >= p.on) & (t < p.on + p.width / 1e4)) - p.k * x,
        {"on": 2.1, "width": 1.5, "k": 0.4},
        [0],
        lambda p: 1e4 * (lag_response(p.k, p.on) - lag_response(p.k, p.on + p.width / 1e4)),
        {},
    ),
    "pulse train": Case(
        lambda x, u, p, t: (t % p.period < p.width) - p.k * x,
        {"period": 0.77, "width": 0.05, "k": 0.5},
        [0],
        _train,
        {},
    ),
    "wave": Case(
        lambda x, u, p, t: np.where(np.sin(p.omega * t) > p.level, 1, 0),
        {"omega": 9.0, "level": 0.99},
        [0],
        _wave,
        {},
    ),
    "threshold": Case(
        lambda x, u, p, t: np.where(x < p.level, p.k * (p.a - x), p.b),
        {"level": 1.2, "a": 2.0, "k": 0.7, "b": 0.1},
        [0],
        _threshold,
        {},
    ),
    "friction": Case(
        lambda x, u, p, t: [x[1], p.push * u[0] - p.c * np.sign(x[1])],
        {"push": 3.1, "c": 1.0},
        [0, 0],
        _friction,
        {},
        u=1.0 * (T < 1),
    ),
    "two frictions": Case(
        lambda x, u, p, t: [
            p.c * np.sign(x[1] - x[0]) - 3 * np.sign(x[0]),
            p.ramp * t - p.c * np.sign(x[1] - x[0]),
        ],
        {"c": 1.1, "ramp": 0.5},
        [0, 0],
        _blocks,
        {},
    ),
    "quantiser": Case(
        lambda x, u, p, t: p.a - np.floor(x / p.size),
        {"a": 0.8, "size": 1.1},
        [0.0],
        lambda p: p.a * (T - after(p.size / p.a)),
        {},
    ),
    "tank": Case(lambda x, u, p, t: -p.k * np.sqrt(np.maximum(x, 0)), {"k": 0.6}, [1], _tank, {}),
    "table": Case(
        lambda x, u, p, t: p.k * np.interp(x, KNOTS, 1 + abs(KNOTS - 1)),
        {"k": 0.4},
        [0],
        _table,
        {},
    ),
    "ball": Case(
        lambda x, u, p, t: [x[1], -p.g],
        {"g": 9.81, "e": 0.8},
        [10, 0],
        _ball,
        {"output": first, "events": [nl.Event(lambda x, u, p, t: [x[0], -p.e * x[1]], when=first)]},
    ),
    "reset": Case(
        lambda x, u, p, t: p.k * (1 - x),
        {"k": 0.9, "top": 0.65},
        [0],
        _sawtooth,
        {"events": [nl.Event(lambda x, u, p, t: 0, when=lambda x, u, p, t: x[0] > p.top)]},
    ),
    "doses": Case(
        lambda x, u, p, t: -p.k * x,
        {"k": 0.3, "second": 3.2, "dose": 2.0},
        [0],
        _doses,
        {
            "events": [
                nl.Event(lambda x, u, p, t: x + 1, at=[0, 1]),
                nl.Event(lambda x, u, p, t: x + p.dose, at=lambda p: p.second),
            ]
        },
    ),
    "held delay": Case(
        lambda x, u, p, t: u - p.k * x,
        {"k": 0.8, "dead": 1.23},
        [0],
        _held_delay,
        {"delays": lambda p: [p.dead]},
        u=STEPS,
    ),
    "linear delay": Case(
        lambda x, u, p, t: u - p.k * x,
        {"k": 0.8, "dead": 0.93},
        [0],
        _linear_delay,
        {"delays": lambda p: [p.dead], "inputs": "linear", "output": lambda x, u, p, t: x + u},
        u=STEPS,
    ),
}
