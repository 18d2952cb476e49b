"""The heavy-oil cracking model of the foraging paper, fitted from its bounds alone.

The paper's measurements are not available. These are synthetic, made from its estimates.
"""

import numpy as np

import nlident as nl

# The paper's estimate and bounds.
PAPER = {
    "KL": (4.161, 0, 10),
    "KW": (2.925, 0, 10),
    "KWL": (3.117, 0, 10),
    "EL": (1124, 800, 1500),
    "EW": (2916, 1500, 4000),
    "EWL": (3198, 1500, 4500),
    "nL": (1.614, 0, 5),
    "nW": (1.721, 0, 5),
}


def light_yield(u, p):
    conversion, temperature = u
    left, k = 1 - conversion, p.KWL * np.exp(-p.EWL / temperature)
    direct = p.KL * np.exp(-p.EL / temperature) / p.nL * (1 - left**p.nL)
    through_heavy = (1 - left**k) / k + (left**p.nW - 1) / p.nW
    return direct + p.KW * k * np.exp(-p.EW / temperature) / (p.nW - k) * through_heavy


MODEL = nl.StaticModel(light_yield, {name: nl.Param(None, *row[1:]) for name, row in PAPER.items()})
TRUTH = MODEL.replace(params={name: row[0] for name, row in PAPER.items()})


def synthetic_data():
    random = np.random.default_rng(0)
    u = np.column_stack([random.uniform(0.1, 0.9, 56), random.uniform(670, 710, 56)])
    return nl.Data(TRUTH.simulate(nl.Data(u=u)) + 0.002 * random.normal(size=56), u)


def main():
    print(nl.fit(MODEL, synthetic_data(), method="foraging"))


if __name__ == "__main__":
    main()
