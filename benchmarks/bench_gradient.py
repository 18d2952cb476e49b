"""One evaluation of a cost with its derivatives."""

import functools

import numpy as np

import nlident as nl
from internals import forget_programs, triangular_factor
from isolation import first_call
from jobs import duffing, fused, neural


def gradient_of(model, data, threads):
    """It is compiled in the first call."""
    objective = functools.cache(lambda: nl.objective(model(), data, threads=threads))
    return lambda: np.append(*objective().value_and_grad(objective().start))


def cost_of(model, data):
    objective = nl.objective(model(), data, threads=1)
    return lambda: objective.value(objective.start)


def duffing_gradient(threads, scale):
    return gradient_of(duffing.model, duffing.silverbox(scale), threads)


def test_duffing_gradient(survey, row, target, tmp_path):
    from peers.duffing import casadi_gradient, jax_gradients

    data, start = duffing.silverbox(), duffing.START
    in_jax, by_hand = jax_gradients(data, start), fused.gradient(data, start, tmp_path)
    np.testing.assert_allclose(by_hand(), duffing_gradient(1, 1)(), rtol=1e-7)
    reference = nl.reference.objective(duffing.model(), data[: len(data) // 100])
    more = {
        "simulation": cost_of(duffing.model, data),
        "by hand": by_hand,
        "reference, a hundredth": lambda: reference.value_and_grad(start),
    }
    peers = in_jax | {"CasADi": casadi_gradient(data, start, tmp_path)}
    times = survey("Duffing gradient", duffing_gradient, peers, more=more)
    limit = {
        "Limit": "A serial loop in C, with the adjoint written by hand",
        "Share": times["by hand"] / times["one"],
    }
    row("limits", "Duffing gradient", limit)
    target("Duffing gradient, times JAX", min(map(times.get, in_jax)) / times["one"], 2.5)
    target("Duffing gradient, gain from two threads", times["one"] / times["two"], 1.5)
    target("Duffing gradient, times CasADi", times["CasADi"] / times["one"], 4)
    in_numpy = 100 * times["reference, a hundredth"]
    target("Duffing gradient, times the reference", in_numpy / times["one"], 100)
    target("Duffing gradient, in simulations", times["one"] / times["simulation"], at_most=4)


def test_first_duffing_gradient(race, target):
    """Both libraries are loaded already, and neither has the model's code."""
    import jax

    from peers.duffing import jax_gradient

    data = duffing.silverbox()
    times = race(
        nlident=lambda: (forget_programs(), gradient_of(duffing.model, data, 1)()),
        jax=lambda: (jax.clear_caches(), jax_gradient(data, duffing.START)()),
    )
    target("From the model to its first gradient, times JAX", times["jax"] / times["nlident"], 5)


def many_experiments(threads, scale):
    return gradient_of(duffing.model, duffing.pieces(scale), threads)


def test_many_experiments(survey, target):
    from peers.duffing import jax_gradients

    pieces = duffing.pieces()
    more = {"whole": gradient_of(duffing.model, duffing.silverbox()[: 64 * len(pieces[0])], 1)}
    peers = jax_gradients(pieces, duffing.START)
    times = survey("Duffing gradient, 64 experiments", many_experiments, peers, more=more)
    target("64 experiments, times the speed of one", times["whole"] / times["one"], 3)
    target("64 experiments, gain from two threads", times["one"] / times["two"], 1.7)


def gram(factor):
    return np.ravel(factor.T @ factor * np.outer(*[np.append(duffing.START, 1)] * 2))


def duffing_factor(threads, scale):
    data = duffing.silverbox(scale)
    objective = functools.cache(lambda: nl.objective(duffing.model(), data, threads=threads))

    def call():
        objective().value(duffing.START)
        return gram(triangular_factor(objective(), duffing.START))

    return call


def test_duffing_factor(survey):
    """A simulation and its Jacobian's triangular factor. The peer takes forward differences."""
    from scipy.linalg.lapack import dgeqrf

    from peers.duffing import numba_residuals

    many, steps = numba_residuals(duffing.silverbox())[1], 1e-8 * duffing.START
    points = np.column_stack([duffing.START[:, None] + np.diag(steps), duffing.START])

    def peer():
        rows = many(points)
        rows[:-1] -= rows[-1]
        return gram(np.triu(dgeqrf(rows.T, overwrite_a=True)[0][:5]) / np.append(steps, 1))

    survey("Duffing Jacobian, factored", duffing_factor, {"Numba and LAPACK": peer}, tolerance=1e-5)


def neural_gradient(threads, scale):
    data = nl.Data(np.tile(neural.DATA.y, scale), np.tile(neural.DATA.u, scale))
    return gradient_of(neural.model, data, threads)


def test_neural_gradient(survey, target):
    from peers.neural import jax_gradients

    peers = jax_gradients(neural.PARAMS, neural.DATA)
    more = {"simulation": cost_of(neural.model, neural.DATA)}
    times = survey("Neural gradient, 480 parameters", neural_gradient, peers, more=more)
    target("Neural gradient, times JAX", times["peer"] / times["one"], 2)
    target("Neural gradient, in simulations", times["one"] / times["simulation"], at_most=4)
    target("Neural model ready, s", times["first"], at_most=1)


def long_gradient(samples):
    signal = np.random.default_rng(0).normal(size=samples) / 50
    gradient_of(duffing.model, nl.Data(signal[:9], signal[:9], dt=1), 1)()
    return gradient_of(duffing.model, nl.Data(signal, signal, dt=1 / 610.35), 1)


def test_growth(race, row, target):
    times = race(4, allowance=8, small=long_gradient(10**6), large=long_gradient(10**7))
    target("Gradient time, 1e7 over 1e6 samples", times["large"] / times["small"], at_most=11)
    small, large = (first_call(long_gradient, samples)[1] for samples in (10**6, 10**7))
    target("Gradient memory, 1e7 over 1e6 samples", large / small, at_most=11)
    measured = f"{times['large']:.2g} s, {large:.0f} MB"
    row("costs", "The Duffing gradient on ten million samples", {"Measured": measured})
