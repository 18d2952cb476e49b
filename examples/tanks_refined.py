"""The tanks of cascaded_tanks.py, read by a sensor that is not linear. Needs NLIDENT_DATA.

The structure was chosen on the training record alone, by leaving out each of eight stretches in
turn. The error on those fell from 0.28 V to 0.19 V with a curved sensor, to 0.13 V with a step in
the curve, and to 0.11 V with backlash. The pump's leak was then of no use. Linear losses, lags, a
nonlinear pump and other forms of overflow gained under 2% more, and were left out.
"""

import numpy as np

import benchmark_data
import nlident as nl
from cascaded_tanks import FULL, STEP, SUBSTEPS, root

TOP = 10.0  # volts from a full tank


def tanks(x, u, p, t):
    """One sample interval. The sensed level follows the lower one with some backlash."""
    upper, lower, sensed = x
    for _ in range(SUBSTEPS):
        filled = upper + STEP * (p.pump * u[0] - p.drain * root(upper))
        spill = np.maximum(filled - FULL, 0)
        lower = lower + STEP * (p.feed * root(upper) - p.outlet * root(lower)) + p.caught * spill
        upper, lower = np.minimum(filled, FULL), np.minimum(lower, FULL)
        sensed = np.clip(sensed, lower - p.backlash, lower + p.backlash)
    return [upper, lower, sensed]


def sensor(x, u, p, t):
    """A parabola down from the rim, with a smooth step in it."""
    depth = FULL - x[2]
    step = p.step * (np.tanh((x[2] - p.step_level) / p.step_width) - 1)
    return TOP - p.gain * depth + p.curve * depth**2 + step


def fit(train):
    """Nothing is known but bounds."""
    model = nl.DiscreteModel(
        tanks,
        params={
            **dict.fromkeys(["pump", "drain", "feed", "outlet"], nl.Param(lower=0.001, upper=1)),
            "caught": nl.Param(lower=0, upper=1),
            "backlash": nl.Param(lower=0, upper=0.5),
            "gain": nl.Param(lower=0, upper=3),
            "curve": nl.Param(lower=-0.2, upper=0.2),
            "step": nl.Param(lower=0, upper=1),
            "step_level": nl.Param(lower=0, upper=FULL),
            "step_width": nl.Param(lower=0.1, upper=2),
        },
        x0=[nl.Param(lower=0, upper=FULL)] * 3,
        output=sensor,
    )
    return nl.fit(model, train, method="foraging", starts=64)  # the cost has many local minima


def main():
    train, test = benchmark_data.tanks()
    result = fit(train)
    print(result)
    print(f"\nTest RMSE: {benchmark_data.score(result.model, test, warmup=50):.3f} V")


if __name__ == "__main__":
    main()
