"""The second example of the bidiagonal least-squares paper: a cubic with coloured output noise."""

import numpy as np
from scipy.signal import lfilter

import nlident as nl

PROCESS = {"y(t-1)": 0.8, "u(t-1)": 0.4, "u(t-1)^2": 0.4, "u(t-1)^3": 0.4}
# Substituting x = y - e(t) - 0.6 e(t-1) gives these; the paper's table has -0.30 and -0.60.
NOISE = {"e(t-1)": -0.2, "e(t-2)": -0.48}


def measurements(samples, seed):
    random = np.random.default_rng(seed)
    u, e = random.uniform(-(3**0.5), 3**0.5, samples), random.uniform(-0.3, 0.3, samples)
    x = lfilter([0, 0.4], [1, -0.8], u + u**2 + u**3)
    return nl.Data(x + lfilter([1, 0.6], [1], e), u)


def main():
    data = measurements(2000, seed=0)
    result = nl.fit(nl.Narmax(ny=2, nu=2, ne=2, degree=3), data)
    print(result, nl.correlation_tests(result.model, data), sep="\n\n")


if __name__ == "__main__":
    main()
