"""The example of the adjoint trust-region paper, from its four starts.

The factor exp(-t) is illegible in our copy of the paper; it is our reconstruction.
"""

import numpy as np

import nlident as nl

TRUTH = (1.0, 0.5, 0.4)
# Each start, and the iterations that the paper took from it to an error of 4e-4.
STARTS = {(1.2, 0.3, 0.6): 68, (1.3, 0.7, 0.1): 53, (0.8, 0.3, 0.6): 34, (1.6, 0.1, 0.8): 73}


def step(x, u, p, t):
    return p.a[0] * x * np.sin(x) + (2 + p.a[1] * np.exp(-t)) * np.cos(x)


def output(x, u, p, t):
    return x * (1 + p.a[2] * np.sin(x))


def fit_from(start, **options):
    truth = nl.DiscreteModel(step, {"a": TRUTH}, x0=[0.0], output=output)
    data = nl.Data(y=nl.reference.simulate(truth, nl.Data(t=np.arange(31))))
    return nl.fit(truth.replace(params={"a": start}), data, **options)


def main():
    for start, published in STARTS.items():
        result = fit_from(start, method="quasi-newton")
        error = np.abs(result.params["a"] - TRUTH).max()
        print(f"{start}: error {error:.0e} in {result.iterations} iterations (paper: {published})")


if __name__ == "__main__":
    main()
