"""A block model of the Wiener-Hammerstein circuit: a filter, a static curve and another filter.

Needs NLIDENT_DATA. The blocks begin as plain low-pass filters with a straight line between them.
"""

import numpy as np
from scipy.signal import butter

import benchmark_data
import nlident as nl

ORDER = 3
KNOTS = np.linspace(-0.4, 1.2, 17)  # volts, where the curve may bend
WARMUP = 50


def filtered(x, v, top, bottom):
    """The output and the next state of a filter in transposed direct form."""
    y = top[0] * v + x[0]
    return y, np.append(x[1:], 0) + top[1:] * v - bottom * y


def blocks(x, u, p):
    # A gain could move from block to block, so the first has the gain 1, and the curve the slope 1
    # at its low end.
    top1 = np.append(p.top1, 1 + p.bottom1.sum() - p.top1.sum())
    v, first = filtered(x[:ORDER], u[0], top1, p.bottom1)
    w = v + p.bends @ (np.hypot(v - KNOTS, 0.1) + v - KNOTS) / 2
    y, second = filtered(x[ORDER:], w, p.top2, p.bottom2)
    return y + p.offset, np.concatenate([first, second])


def model():
    (top1, bottom1), (top2, bottom2) = butter(ORDER, 0.2), butter(ORDER, 0.1)
    params = {"top1": top1[:-1], "bottom1": bottom1[1:], "top2": top2, "bottom2": bottom2[1:]}
    return nl.DiscreteModel(
        lambda x, u, p, t: blocks(x, u, p)[1],
        params | {"bends": np.zeros(len(KNOTS)), "offset": 0.0},
        x0=np.zeros(2 * ORDER),
        output=lambda x, u, p, t: blocks(x, u, p)[0],
    )


def fit(train, **options):
    """The first samples are left out, as the filters' initial state is not known."""
    data = nl.Data(train.y, train.u, dt=train.dt, weights=np.arange(len(train)) >= 200)
    return nl.fit(model(), data, tolerance=1e-3, **options)


def main():
    train, test = benchmark_data.wiener_hammerstein()
    result = fit(train)
    print(result, end="\n\n")
    print(f"test: {1000 * benchmark_data.score(result.model, test, WARMUP):.3f} mV")


if __name__ == "__main__":
    main()
