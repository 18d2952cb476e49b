"""A model of the Silverbox circuit from data alone, in one call. Needs NLIDENT_DATA.

With --choose, it shows how the lags and the size were chosen, on the training data alone.
"""

import itertools
import sys

import numpy as np
from scipy.ndimage import maximum_filter1d

import benchmark_data
import nlident as nl


def fit(train, lags=5, size=50, **options):
    search = nl.Narmax(ny=lags, nu=range(lags + 1), degree=3, n_terms=size)
    return nl.fit(search, train, focus="simulation", **options)


def choose(train):
    """The arrow test goes beyond the training range, so the largest swings are held out."""
    held_out = maximum_filter1d(abs(train.y), 21) > 0.16
    for lags, size in itertools.product((5, 7, 10), (25, 30, 40, 50)):
        model = fit(nl.Data(train.y, train.u, weights=~held_out), lags, size).model
        errors = (model.simulate(train, warmup=50) - train.y)[held_out]
        print(f"lags {lags}, {size} terms: {1000 * np.sqrt(np.mean(errors**2)):.3f} mV")


def main():
    train, tests = benchmark_data.silverbox()
    if "--choose" in sys.argv:
        return choose(train)
    result = fit(train)
    print(result, end="\n\n")
    for name, test in tests.items():
        print(f"{name}: {1000 * benchmark_data.score(result.model, test, warmup=50):.3f} mV")


if __name__ == "__main__":
    main()
