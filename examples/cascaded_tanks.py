"""Two tanks, the upper of which overflows partly into the lower. Needs NLIDENT_DATA."""

import warnings

import numpy as np

import benchmark_data
import nlident as nl

SUBSTEPS = 4
STEP = 4.0 / SUBSTEPS
FULL = 10.0


def root(level):
    return np.sqrt(np.maximum(level, 0))


def tanks(x, u, p, t):
    """One sample interval. The rim resets the level, which a derivative could not do."""
    upper, lower = x
    for _ in range(SUBSTEPS):
        filled = upper + STEP * (p.pump * u[0] + p.leak - p.drain * root(upper))
        spill = np.maximum(filled - FULL, 0)
        lower = lower + STEP * (p.feed * root(upper) - p.outlet * root(lower)) + p.caught * spill
        upper, lower = np.minimum(filled, FULL), np.minimum(lower, p.rim)
    return [upper, lower]


def model():
    rate = nl.Param(0.05, lower=0)
    return nl.DiscreteModel(
        tanks,
        params={
            **dict.fromkeys(["pump", "drain", "feed", "outlet"], rate),
            "leak": 0.0,
            "caught": nl.Param(0.5, lower=0),
            "rim": 10.0,
            "offset": 0.0,
        },
        x0=[nl.Param(5.0, lower=0, upper=FULL), nl.Param(5.0, lower=0)],
        output=lambda x, u, p, t: x[1] + p.offset,
    )


def best_fit(train, starts=60):
    """The cost has many local minima, so this keeps the lowest from random starts."""
    random, first = np.random.default_rng(0), model()
    results = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.FitWarning)  # the best one's are in its report
        for _ in range(starts):
            rates = {
                name: 10 ** random.uniform(-2, -0.7) for name in ("pump", "drain", "feed", "outlet")
            }
            results.append(nl.fit(first.replace(params=rates), train))
    return min(results, key=lambda result: result.cost)


def main():
    train, test = benchmark_data.tanks()
    result = best_fit(train)
    print(result)
    print(f"\nTest RMSE: {benchmark_data.score(result.model, test, warmup=50):.3f} V")


if __name__ == "__main__":
    main()
