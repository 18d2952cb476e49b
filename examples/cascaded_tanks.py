"""Two tanks, the upper of which overflows partly into the lower. Needs NLIDENT_DATA."""

import numpy as np

import benchmark_data
import nlident as nl

SUBSTEPS = 4
STEP = 4.0 / SUBSTEPS
FULL = 10.0
BEST_KNOWN_COST = 25.686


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
    """Nothing is known but bounds."""
    return nl.DiscreteModel(
        tanks,
        params={
            **dict.fromkeys(["pump", "drain", "feed", "outlet"], nl.Param(lower=0.001, upper=1)),
            "leak": nl.Param(lower=-0.5, upper=0.5),
            "caught": nl.Param(lower=0, upper=1),
            "rim": nl.Param(lower=5, upper=12),
            "offset": nl.Param(lower=-5, upper=5),
        },
        x0=[nl.Param(lower=0, upper=FULL)] * 2,
        output=lambda x, u, p, t: x[1] + p.offset,
    )


def main():
    train, test = benchmark_data.tanks()
    result = nl.fit(model(), train, method="foraging")  # the cost has many local minima
    print(result)
    print(f"\nTest RMSE: {benchmark_data.score(result.model, test, warmup=50):.3f} V")


if __name__ == "__main__":
    main()
