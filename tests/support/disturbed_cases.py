"""Plants that are pushed about by noise, with the exact structure as their model."""

import numpy as np
from scipy.signal import lfilter

import nlident as nl


def room(seed, disturbance=0.075):
    """One thermal capacity, with a random heat gain."""
    random, k, decay = np.random.default_rng(seed), np.arange(232), np.exp(-0.5 / (18 * 4.5))
    heat = 2.0 * ((k > 30) & (k < 130)) + 2.0 * (k > 170) * (k // 6 % 2)
    u = np.column_stack([12 + 4 * np.sin(2 * np.pi * k / 48), heat])
    pushes = (1 - decay) * (u[:, 0] + 18 * heat) + random.normal(0, disturbance, len(k))
    y = 25 * decay**k + lfilter([0, 1], [1, -decay], pushes) + random.normal(0, 0.03, len(k))
    return nl.Data(y, u, dt=0.5)


ROOM = nl.ODEModel(
    lambda x, u, p, t: ((u[0] - x) / p.R + u[1]) / p.C, {"R": 18, "C": 4.5}, [nl.Param(25.0)]
)


def duffing_step(x, u, p, t):
    speed = x[1] + 0.1 * (u[0] - p["c"] * x[1] - p["k"] * x[0] - p["cubic"] * x[0] ** 3)
    return [x[0] + 0.1 * speed, speed]


def duffing(seed, disturbance=0.05, samples=1000, cubic=0.5):
    random, x, y = np.random.default_rng(seed), [0.0, 0.0], []
    u = np.repeat(random.normal(size=samples // 5), 5)
    for force, push in zip(
        u.tolist(), random.normal(0, disturbance, samples).tolist(), strict=True
    ):
        y.append(x[0])
        x = duffing_step(x, [force], {"c": 0.2, "k": 1.0, "cubic": cubic}, 0)
        x[1] += push
    return nl.Data(y + random.normal(0, 0.03, samples), u)


DUFFING = nl.DiscreteModel(
    duffing_step, {"c": 0.2, "k": 1.0, "cubic": 0.5}, [0, 0], lambda x, *_: x[0]
)


def beam(seed, disturbance=0.04):
    """A ball on a beam under PD control, which alone keeps it from rolling away."""
    random, position, speed, rows = np.random.default_rng(seed), 0.0, 0.0, []
    for dither in np.repeat(random.normal(0, 0.015, 200), 5).tolist():
        y = position + random.normal(0, 0.001)
        rows.append((y, u := dither - 0.2 * y - 1.5 * (y - (rows[-1][0] if rows else 0))))
        acceleration = 4.5 * u + random.normal(0, disturbance)
        position, speed = position + 0.1 * speed + 0.005 * acceleration, speed + 0.1 * acceleration
    return nl.Data(*np.transpose(rows), dt=0.1)


BEAM = nl.ODEModel(
    lambda x, u, p, t: [x[1], p.k * u[0] + p.c - p.d * x[1]],
    {"k": 4.5, "c": 0.0, "d": 0.0},
    [nl.Param(0.0), nl.Param(0.0)],
    lambda x, *_: x[0],
)

PLANTS = {"room": (ROOM, room), "duffing": (DUFFING, duffing), "beam": (BEAM, beam)}
