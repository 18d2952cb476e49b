"""Tune an inertial platform's feedback gains by orthogonal-table search, as in that paper.

The paper gives neither a disturbance nor limits on the gains. Here a unit torque step acts from
time 0, and each gain may be from a hundredth of the paper's to twice it. The paper's fourth state
is connected to nothing as printed, and is left out.
"""

import numpy as np

import nlident as nl

PAPER = np.array([215_600, 11_640_000, 159_920.0])
BOUNDS = np.column_stack([PAPER / 100, 2 * PAPER])
TIMES = nl.Data(t=np.linspace(0, 0.5, 501))


def closed_loop(x, u, p, t):
    return [1895 * x[1], x[2], -11250 * x[1] - 2 * x[2] + (1 - p.gains @ x) / 250]


PLATFORM = nl.ODEModel(closed_loop, {"gains": PAPER}, [0, 0, 0], lambda x, *_: x[1], substeps=4)


def itae(gains):
    """The integral of t |x2|."""
    deviation = PLATFORM.replace(params={"gains": gains}).simulate(TIMES)
    return 0.001 * TIMES.t @ abs(deviation)


def main():
    found = nl.minimize(itae, PAPER / 10, BOUNDS, method="orthogonal")
    print(f"gains {found.x.round()} after {found.nfev} simulations")
    print(f"ITAE {found.fun:.3g}; with the paper's gains {itae(PAPER):.3g}")
    return found


if __name__ == "__main__":
    main()
