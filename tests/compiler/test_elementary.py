"""The accuracy of the vectorised functions, against 40-digit arithmetic."""

import functools
import warnings

import mpmath
import numpy as np
import pytest

import nlident as nl

pytestmark = pytest.mark.kernels

NAMES = {"exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos, "tanh": np.tanh}
RANDOM = np.random.default_rng(0)


def spread(low, high, count=1500):
    return 10 ** RANDOM.uniform(low, high, count) * RANDOM.choice([-1, 1], count)


ANGLES = np.r_[spread(-8, 6), spread(0, 1), spread(6, 300, 50), np.arange(1, 500) * (np.pi / 2)]
ARGUMENTS = {
    "exp": np.r_[spread(-12, 1), RANDOM.uniform(-708, 709.7, 1500)],
    "log": np.r_[abs(spread(-307, 308)), 1 + spread(-15, -0.1), RANDOM.uniform(0.5, 2, 1500)],
    "sin": ANGLES,
    "cos": ANGLES,
    "tanh": np.r_[spread(-200, 2), spread(-1, 0.5)],
}


@functools.cache
def model(function):
    return nl.StaticModel(lambda u, p: function(*u), {})


def compiled(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.DivergenceWarning)
        return model(function).simulate(nl.Data(u=np.column_stack(arguments)))


def ulps(values, exact_function, *arguments):
    with mpmath.workdps(40):
        exact = [exact_function(*map(mpmath.mpf, each)) for each in zip(*arguments, strict=True)]
        errors = [
            float(abs(e - v) / np.spacing(abs(float(e))))
            for v, e in zip(values, exact, strict=True)
        ]
    return np.array(errors)


@pytest.mark.parametrize(
    ("name", "limit"), [("exp", 1.5), ("log", 1.5), ("sin", 2.5), ("cos", 2.5), ("tanh", 3)]
)
def test_accuracy(name, limit):
    x = ARGUMENTS[name]
    assert ulps(compiled(NAMES[name], x), getattr(mpmath, name), x).max() <= limit


def test_accuracy_of_powers():
    x = np.r_[abs(spread(-5, 5)), RANDOM.uniform(0.5, 2, 3000)]
    y = np.r_[spread(-2, 1.5), spread(-1, 3, 3000)]
    errors = ulps(compiled(np.power, x, y), mpmath.power, x, y)
    assert np.all(errors <= 1.5 + abs(y * np.log(x)) / 16)


def reciprocal_of(function):
    """Data must be finite, so infinities and NaN are made in the model."""
    return lambda *u: function(*(a / b for a, b in zip(u[::2], u[1::2], strict=True)))


SPECIAL = [
    (0, 1),
    (1, 1),
    (-1, 1),
    (1, 0),
    (-1, 0),
    (0, 0),
    (800, 1),
    (-800, 1),
    (-3, 1),
    (1, 2),
    (1e300, 1),
]


@pytest.mark.parametrize("function", [*NAMES.values(), np.power, np.maximum, np.minimum, np.sign])
def test_special_values_are_numpys(function):
    grid = np.array(SPECIAL, dtype=float)
    if function.nin == 2:
        grid = np.array([(*a, *b) for a in SPECIAL for b in SPECIAL], dtype=float)
    with np.errstate(all="ignore"):
        expected = reciprocal_of(function)(*grid.T)
    np.testing.assert_allclose(compiled(reciprocal_of(function), *grid.T), expected, rtol=1e-14)


@pytest.mark.parametrize("name", NAMES)
def test_one_lane_gives_the_same_bits_as_many(name):
    x = ARGUMENTS[name]
    delay = nl.DiscreteModel(lambda x, u, p, t: NAMES[name](u), {}, [0.0])
    assert np.array_equal(delay.simulate(nl.Data(u=x))[1:], compiled(NAMES[name], x)[:-1])
