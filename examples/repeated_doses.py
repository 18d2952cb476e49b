"""A drug given to six subjects every 12 hours. Each absorbs it at a rate of their own, and the
assay's error is proportional to the concentration. The measurements are simulated."""

import numpy as np

import nlident as nl

HOURS = np.array([0.5, 1, 2, 4, 8, 11.5, 13, 16, 23.5, 25, 28, 36, 48])
WEIGHTS = [58, 64, 70, 77, 85, 96]  # kg
TRUTH = {"ka": [0.6, 1.4, 0.9, 2.0, 1.1, 0.8], "ke": 0.09, "volume": 0.5, "error": 0.08}


def gut_and_blood(x, u, p, t):
    return [-p.ka * x[0], p.ka * x[0] - p.ke * x[1]]


MODEL = nl.ODEModel(
    gut_and_blood,
    {
        "ka": nl.Param(1.0, log=True, each=True),
        "ke": nl.Param(0.2, log=True),
        "volume": nl.Param(1.0, log=True),  # litres for each kg
        "error": nl.Param(0.2, log=True),
    },
    x0=[0, 0],
    output=lambda x, u, p, t: x[1] / (p.volume * p.weight),
    sigma=lambda y, p: p.error * y,
)


def subject(weight, y=None):
    doses = [(hour, [300, 0]) for hour in (0, 12, 24)]
    return nl.Data(y, t=HOURS, t0=0, doses=doses, constants={"weight": weight})


def main():
    rng = np.random.default_rng(0)
    exact = MODEL.replace(params=TRUTH).simulate([subject(weight) for weight in WEIGHTS])
    measured = [y * rng.normal(1, TRUTH["error"], len(y)) for y in exact]
    result = nl.fit(MODEL, list(map(subject, WEIGHTS, measured)))
    print(result)
    return result


if __name__ == "__main__":
    main().plot().savefig("doses.png")
