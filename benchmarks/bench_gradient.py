import functools

import numpy as np
import pytest

import duffing
import fused
import neural
import nlident as nl
from isolation import first_call
from nlident.compiler.program import forget_programs


def gradient_of(model, data, threads):
    """It is compiled in the first call."""
    objective = functools.cache(lambda: nl.objective(model(), data, threads=threads))
    return lambda: np.append(*objective().value_and_grad(objective().start))


def on_reference(model, data):
    objective = nl.reference.objective(model(), data)
    return lambda: np.append(*objective.value_and_grad(objective.start))


def cost_of(model, data):
    objective = nl.objective(model(), data, threads=1)
    return lambda: objective.value(objective.start)


def duffing_gradient(threads, scale):
    return gradient_of(duffing.model, duffing.silverbox(scale), threads)


def test_duffing_gradient(survey, figure, tmp_path):
    data = duffing.silverbox()
    peers = {
        f"JAX, unrolled {n}": ("jax", lambda n=n: duffing.jax_gradient(data, n)) for n in (1, 2, 4)
    }
    peers["CasADi"] = "casadi", lambda: duffing.casadi_gradient(data, tmp_path)
    by_hand = fused.gradient(data, duffing.START, tmp_path)
    np.testing.assert_allclose(by_hand(), duffing_gradient(1, 1)(), rtol=1e-7)
    more = {"simulation": cost_of(duffing.model, data), "by hand": by_hand}
    times = survey(
        "Duffing gradient", duffing_gradient, on_reference(duffing.model, data), peers, more=more
    )
    jax = min(times.get(name, np.nan) for name in peers if "JAX" in name)
    figure("Duffing gradient, times JAX", jax / times["one"], 1.2, goal=1.5)
    figure("Duffing gradient, times CasADi", times.get("CasADi", np.nan) / times["one"], 4)
    figure("Duffing gradient, times the reference", times["reference"] / times["one"], 100)
    figure("Duffing gradient, in simulations", times["one"] / times["simulation"], at_most=4)
    figure(
        "Limit: Duffing gradient, speed as a share of hand-fused C", times["by hand"] / times["one"]
    )


def test_first_duffing_gradient(race, figure):
    """Both libraries are loaded already, and neither has the model's code."""
    jax, data = pytest.importorskip("jax"), duffing.silverbox()
    times = race(
        nlident=lambda: (forget_programs(), gradient_of(duffing.model, data, 1)()),
        jax=lambda: (jax.clear_caches(), duffing.jax_gradient(data)()),
    )
    figure(
        "From the Duffing model to its first gradient, times JAX",
        times["jax"] / times["nlident"],
        5,
    )


def many_experiments(threads, scale):
    return gradient_of(duffing.model, duffing.pieces(scale), threads)


def test_many_experiments(survey, figure):
    pieces = duffing.pieces()
    peers = {"JAX": ("jax", lambda: duffing.jax_gradient(pieces))}
    whole = gradient_of(duffing.model, duffing.silverbox()[: 64 * len(pieces[0])], 1)
    times = survey(
        "Duffing gradient, 64 experiments",
        many_experiments,
        on_reference(duffing.model, pieces),
        peers,
        more={"whole": whole},
    )
    figure("64 experiments, times the speed of one", times["whole"] / times["one"], 3)
    figure("64 experiments, gain from two threads", times["one"] / times["two"], 1.7)


def gram(factor):
    return np.ravel(factor.T @ factor * np.outer(*[np.append(duffing.START, 1)] * 2))


def duffing_factor(threads, scale):
    data = duffing.silverbox(scale)
    objective = functools.cache(lambda: nl.objective(duffing.model(), data, threads=threads))
    return lambda: (objective().value(duffing.START), gram(objective()._factor(duffing.START)))[1]


def test_duffing_factor(survey):
    """A simulation and its Jacobian's triangular factor. The peer takes forward differences."""
    data, start = duffing.silverbox(), duffing.START
    reference = nl.reference.objective(duffing.model(), data)

    def numba_and_lapack():
        residuals = duffing.numba_residuals(data)

        def call():
            here = residuals(start)
            slopes = [
                (residuals(start + step) - here) / step.sum() for step in 1e-8 * np.diag(start)
            ]
            return gram(np.linalg.qr(np.array([*slopes, here]).T, mode="r"))

        return call

    peers = {"Numba and LAPACK": ("numba", numba_and_lapack)}
    survey(
        "Duffing sensitivities", duffing_factor, lambda: gram(reference._factor(start)), peers, 1e-5
    )


def neural_gradient(threads, scale):
    data = nl.Data(np.tile(neural.DATA.y, scale), np.tile(neural.DATA.u, scale))
    return gradient_of(neural.model, data, threads)


def test_neural_gradient(survey, figure):
    peers = {
        "JAX" + ", checkpointed" * c: ("jax", lambda c=c: neural.jax_gradient(c)) for c in (0, 1)
    }
    more = {"simulation": cost_of(neural.model, neural.DATA)}
    times = survey(
        "Neural gradient",
        neural_gradient,
        on_reference(neural.model, neural.DATA),
        peers,
        more=more,
    )
    figure("Neural gradient, times JAX", times["peer"] / times["one"], 1.5, goal=3)
    figure("Neural gradient, in simulations", times["one"] / times["simulation"], at_most=4)
    figure("Neural model ready, s", times["first"], at_most=1)


def long_gradient(samples):
    signal = np.random.default_rng(0).normal(size=samples) / 50
    gradient_of(duffing.model, nl.Data(signal[:9], signal[:9], dt=1), 1)()
    return gradient_of(duffing.model, nl.Data(signal, signal, dt=1 / 610.35), 1)


def test_growth(race, figure):
    small, large = long_gradient(10**6), long_gradient(10**7)
    times = race(million=small, ten_million=large)
    figure(
        "Gradient time, 1e7 over 1e6 samples", times["ten_million"] / times["million"], at_most=11
    )
    small, large = (first_call(long_gradient, samples)[1] for samples in (10**6, 10**7))
    figure("Gradient memory, 1e7 over 1e6 samples", large / small, at_most=11)
    figure("Gradient memory at 1e7 samples, MB", large)
