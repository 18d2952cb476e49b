"""A trace is checked against its function, and leaves no mark on anything else."""

import collections
import dataclasses
import enum
import functools
import pickle
import random
import threading
import types
import typing

import numpy as np
import pytest

import nlident as nl

RECORD = nl.Data(u=np.linspace(1, 2, 6))


def static(f, data=RECORD):
    return nl.StaticModel(f, {"a": 0.7}).simulate(data)


class Controller:
    def __init__(self):
        self.integral, self.last, self.line = 0.0, 0.0, collections.deque([0.0] * 300, 300)

    def integrating(self, x, u, p, t):
        self.integral += u[0] - x[0]
        return p.a * self.integral

    def differencing(self, x, u, p, t):
        change, self.last = u[0] - self.last, u[0]
        return p.a * change

    def delaying(self, x, u, p, t):
        self.line.append(u[0])
        return p.a * x + self.line[0]

    def noting(self, x, u, p, t):
        self.last = p.a * x[0] + u[0]
        return self.last

    def recalling(self, x, u, p, t):
        return x + self.last


@pytest.mark.parametrize(
    ("f", "output", "message"),
    [
        ("integrating", None, "remembers"),
        ("differencing", None, "remembers"),
        ("delaying", None, "remembers"),
        ("noting", "recalling", "earlier call"),
        ("recalling", "noting", "remembers"),
    ],
)
def test_memory_is_refused_and_left_as_it_was(f, output, message):
    own = Controller()
    model = nl.DiscreteModel(getattr(own, f), {"a": 0.5}, [0], output and getattr(own, output))
    with pytest.raises(nl.ModelError, match=message):
        model.simulate(RECORD)
    assert (own.integral, set(own.line)) == (0, {0})
    assert type(own.last) in (float, np.float64)


def test_so_is_a_flag_that_an_event_turns():
    own = types.SimpleNamespace(is_on=True)

    def turn(x, u, p, t):
        own.is_on = not own.is_on
        return x

    model = nl.ODEModel(lambda x, u, p, t: own.is_on - x, {}, [0], events=[nl.Event(turn, at=[1])])
    with pytest.raises(nl.ModelError, match="remember"):
        model.simulate(nl.Data(t=[0, 2]))


def test_what_is_only_noted_does_no_harm():
    own = Controller()
    y = nl.DiscreteModel(own.noting, {"a": 0.5}, [0]).simulate(nl.Data(u=[1, 0, 0]))
    assert y.tolist() == [0, 1, 0.5]
    assert type(own.last) is np.float64


@pytest.mark.parametrize(
    "draw", [np.random.default_rng(0).normal, random.Random(0).random, iter(range(9**9)).__next__]
)
def test_random_numbers_are_refused_in_every_traced_function(draw):
    with pytest.raises(nl.ModelError, match="random numbers"):
        static(lambda u, p: p.a * u[0] + 1e-6 * draw())
    with pytest.raises(nl.ModelError, match="random numbers"):
        nl.Narmax(1, 1, functions={"noisy": lambda v: v + draw()})
    with pytest.raises(nl.ModelError, match="random numbers"):
        nl.minimize(lambda x: x @ x + draw(), [1.0], mode="traced")


def truncating(u, p):
    counts = np.array([u[0], 1], dtype=int)
    counts[1] = 2.7 * u[0]
    return counts[1]


MASKED = np.ma.array([1.0, 2.0, 100.0], mask=[0, 0, 1])


@pytest.mark.parametrize(
    "f",
    [
        lambda u, p: np.sum(p.a * u[0] * MASKED),
        lambda u, p: np.mean(MASKED * p.a * u[0]),
        lambda u, p: np.sum(np.array([p.a, u[0]]), dtype=int),
        lambda u, p: np.cumsum(np.array([p.a, u[0]]), dtype=int),
        lambda u, p: np.full_like(np.arange(2), 2.7 * u[0]),
        lambda u, p: u[0] if type(u[0]) is np.float64 else 2 * u[0],
        truncating,
    ],
)
def test_a_value_that_is_not_numpys_is_refused(f):
    with pytest.raises(nl.ModelError, match="ExternalModel"):
        static(f)


def in_single_precision(u, p):
    values = np.zeros(2, dtype=np.float32)
    values[:] = u[0], u[0] + 1e-3
    return (values[1] - values[0]) * 1e3


def chaotic(u, p):
    value = np.sin(u[0]) ** 2
    for _ in range(200):
        value = np.sum(np.array([4 * value, -4 * value**3 / value, -1e-9]))
    return 1 + 0 * value + (value > 2)


@pytest.mark.parametrize(
    "f",
    [
        in_single_precision,
        chaotic,
        lambda u, p: 1 + 0 * np.sqrt(u[0] - 1),
        lambda u, p: np.interp(0.0, [-3, u[0], 2 * u[0], 4.5], [1, 1, 5, -7]),
        lambda u, p: np.random.default_rng(0).normal() ** 0 * u[0] / u[0] ** 1.0,
    ],
)
def test_rounding_and_undefined_values_are_no_reason_to_refuse(f):
    np.testing.assert_allclose(static(f), 1)


@pytest.mark.parametrize(
    "f",
    [
        lambda u, p: p.a * np.cumsum(u),
        lambda u, p: p.a * u / len(u),
        lambda u, p: np.convolve(np.exp(-p.a * u), [0.25, 0.5, 0.25])[: len(u)],
        lambda u, p: np.exp(-p.a * (u - u[0])),
        lambda u, p: [p.a * u, u / u.max()],
        lambda u, p: p.a * (u[0] - np.mean(u[0])),
        lambda u, p: p.a * np.roll(u, 1),
    ],
)
def test_a_function_of_the_whole_record_is_warned_of(f):
    with pytest.warns(nl.FitWarning, match="one sample at a time"):
        static(f)


def test_so_is_one_with_several_inputs_or_states_and_the_report_says_so():
    u = np.random.default_rng(0).uniform(1, 2, (9, 2))
    for model in (
        nl.StaticModel(lambda u, p: p.a * np.cumsum(u[1]) + u[0], {"a": 1}),
        nl.ODEModel(lambda x, u, p, t: -p.a * x[0] + u[0] + t / np.max(t + 1), {"a": 1}, [0]),
    ):
        with pytest.warns(nl.FitWarning):
            result = nl.fit(model, nl.Data(u[:, 0], u, dt=1))
        assert "one sample at a time" in result.warnings[0]
    with pytest.raises(nl.ModelError, match="one sample at a time"):
        nl.fit(nl.StaticModel(lambda _, p: p.a * u[:, 0], {"a": 1}), nl.Data(u[:, 1], u[:, 0]))


@pytest.mark.parametrize(
    "f",
    [
        lambda u, p: p.a * u + u[0] ** 2,
        lambda u, p: np.sum(u**p.a) / len(u),
        lambda u, p: np.maximum(u, p.a),
        lambda u, p: np.sum([u[0], p.a * u[0]]) * u[0],
        lambda u, p: np.cumsum([p.a, 1.0])[1] * u,
    ],
)
def test_a_function_of_one_sample_is_not(f):
    expected = [f(np.array([u]), types.SimpleNamespace(a=0.7)) for u in RECORD.u]
    np.testing.assert_allclose(static(f), np.ravel(expected))


def test_other_threads_see_numpy_itself_during_a_trace():
    seen = []

    def look():
        seen.append(type(np) is types.ModuleType and pickle.loads(pickle.dumps(np.sin)) is np.sin)

    watcher = threading.Barrier(1, action=look)  # a library's object, so it holds the original

    def f(u, p):
        watcher.wait()
        return np.array([p.a * np.sin(u[0])])

    static(f)
    assert len(seen) > 1
    assert all(seen)


@functools.cache
def template():
    return np.eye(2)


class Mode(enum.Enum):
    FAST = 2.0


@dataclasses.dataclass(frozen=True, slots=True)
class Species:
    name: str


class Rate(typing.NamedTuple):
    source: Species

    def change(self, index, u):
        values = np.zeros(2)
        values[index[self.source]] = u[0]
        return values


class Base(typing.Generic[typing.AnyStr]):
    kinds: typing.ClassVar = []

    def __init_subclass__(cls):
        Base.kinds.append(cls)

    def __call__(self, u, p):
        return np.array([p.a, 0.0])


@functools.singledispatch
def doubled(value):
    return np.maximum(np.array([value, value]), 0)


class Network(Base[str]):
    __slots__ = ("mode",)

    def __init__(self):
        self.mode, self.myself = Mode.FAST, [self]
        self.index = {Species("a"): 0, Species("b"): 1}
        self.rates = {"only": (Rate(Species("b")),)}

    @functools.cached_property
    def gains(self):
        return np.array([1.0, 3.0])

    def __call__(self, u, p):
        from numpy import zeros

        extra, matrix = zeros(2), template().copy()
        extra[0], matrix[0, 1] = u[0] * (self.mode is Mode.FAST), p.a
        change = sum(rate.change(self.myself[0].index, u) for rate in self.rates["only"])
        return super().__call__(u, p) + matrix @ (self.gains * change) + extra + doubled(p.a)


def test_objects_of_all_kinds_are_traced_and_keep_plain_values():
    network = Network()
    y = static(network)
    assert Base.kinds == [Network]
    assert [array.dtype for array in (network.gains, template())] == [float, float]
    expected = [network(np.array([u]), types.SimpleNamespace(a=0.7)) for u in RECORD.u]
    np.testing.assert_allclose(y, expected)


class Marker:
    pass


def test_code_that_would_notice_being_a_copy():
    linear = Marker()
    chosen = frozenset([linear])
    assert static(lambda u, p: u[0] if linear in chosen else -1.0).tolist() == RECORD.u.tolist()


def for_odeint(y, t, k, c):
    return -k * y + c


def for_solve_ivp(t, y, u, k=1.0):
    return -k * y + u


def decay(x, k, c):
    return c * np.exp(-k * x)


@pytest.mark.parametrize(
    ("kind", "function", "call"),
    [
        (nl.ODEModel, for_odeint, "for_odeint(x, t, p.k, p.c)"),
        (nl.ODEModel, for_solve_ivp, "for_solve_ivp(t, x, u, p.k)"),
        (nl.ODEModel, lambda t, y: -y, "function(t, x)"),
        (nl.ODEModel, lambda y, t, theta: -theta[0] * y, "function(x, t, list(p))"),
        (nl.DiscreteModel, lambda x, t, p, u: p.k * x + u, "function(x, t, p, u)"),
        (nl.StaticModel, decay, "decay(u[0], p.k, p.c)"),
        (nl.StaticModel, lambda t, k: k * t, "function(u[0], p.k)"),
        (nl.StaticModel, lambda x, *terms: terms[0] * x, "function(u[0], *p)"),
    ],
)
def test_another_librarys_signature_is_translated(kind, function, call):
    arguments = [{"k": 0.5, "c": 1.0}] + [[1.0]] * (kind is not nl.StaticModel)
    data = nl.Data(u=[1.0, 2.0], dt=0.1)
    with pytest.raises(nl.ModelError) as caught:
        kind(function, *arguments).simulate(data)
    advice = str(caught.value).splitlines()[-1]
    assert advice.endswith(f": {call}")
    wrapped = eval(advice.strip(), {**globals(), "function": function})
    assert np.isfinite(kind(wrapped, *arguments).simulate(data)).all()
