"""The two model forms of the objective compensation paper, on synthetic data.

The paper prints neither its data nor its true values.
"""

import numpy as np

import nlident as nl


def power_sum(u, p):
    """Each term is a times a product of powers of its own inputs."""
    return np.sum(p.a * np.prod(u.reshape(p.powers.shape) ** p.powers, axis=1))


def problem(terms, factors, samples=252, others=1.0, unit=1.0):
    """A model that starts 5% off, and its data.

    Two `factors` make the paper's first form, and three a sum of Cobb-Douglas functions. `others`
    weakens all terms but one on each set of samples.
    """
    random = np.random.default_rng(0)
    truth = {
        "a": unit * random.uniform(1, 2, terms),
        "powers": random.uniform(0.2, 0.8, (terms, factors)),
    }
    u = random.uniform(0.5, 5, (samples, terms, factors))
    if others < 1:
        is_other = np.arange(samples)[:, None] * terms // samples != np.arange(terms)
        u[is_other] *= (others ** (1 / truth["powers"].sum(axis=1)))[np.nonzero(is_other)[1], None]
    y = np.sum(truth["a"] * np.prod(u ** truth["powers"], axis=2), axis=1)
    starts = {
        name: values * (1 + 0.05 * random.choice([-1, 1], values.shape))
        for name, values in truth.items()
    }
    data = nl.Data(y + 0.05 * unit * random.normal(size=samples), u.reshape(samples, -1))
    return nl.StaticModel(power_sum, starts), data


def main():
    print(nl.fit(*problem(terms=3, factors=2), method="compensation"))


if __name__ == "__main__":
    main()
