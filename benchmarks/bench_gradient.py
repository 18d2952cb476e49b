import itertools

import numpy as np
import pytest

import benchmark_data
import duffing
import neural
import nlident as nl
from memory import extra_megabytes
from nlident.compiler.program import forget_programs


def assert_agree(ours, theirs):
    np.testing.assert_allclose(theirs[0], ours[0], rtol=1e-9)
    np.testing.assert_allclose(theirs[1], ours[1], rtol=1e-7, atol=1e-12 * abs(ours[1]).max())


def test_duffing_against_jax(race, figure):
    pytest.importorskip("jax")
    data, theta = benchmark_data.silverbox()[0], duffing.START
    ours = nl.objective(duffing.model(), data, threads=1)
    peers = {f"jax_unroll_{n}": duffing.jax_gradient(data, n) for n in (1, 2, 4)}
    for peer in peers.values():
        assert_agree(ours.value_and_grad(theta), peer(theta))
    times = race(
        nlident=lambda: ours.value_and_grad(theta),
        simulation=lambda: ours.value(theta),
        **{name: lambda peer=peer: peer(theta) for name, peer in peers.items()},
    )
    figure("Duffing gradient, times JAX", min(map(times.get, peers)) / times["nlident"], 1.2)
    figure("Duffing gradient, in simulations", times["nlident"] / times["simulation"], at_most=4)


def test_duffing_against_casadi(race, figure, tmp_path):
    pytest.importorskip("casadi")
    data, theta = benchmark_data.silverbox()[0], duffing.START
    ours, peer = (
        nl.objective(duffing.model(), data, threads=1),
        duffing.casadi_gradient(data, tmp_path),
    )
    assert_agree(ours.value_and_grad(theta), peer(theta))
    times = race(nlident=lambda: ours.value_and_grad(theta), casadi=lambda: peer(theta))
    figure("Duffing gradient, times CasADi", times["casadi"] / times["nlident"], 4)


def test_duffing_against_the_reference(race, figure):
    data, theta = benchmark_data.silverbox()[0], duffing.START
    ours = nl.objective(duffing.model(), data, threads=1)
    peer = nl.reference.objective(duffing.model(), data)
    assert_agree(ours.value_and_grad(theta), peer.value_and_grad(theta))
    times = race(
        2, nlident=lambda: ours.value_and_grad(theta), reference=lambda: peer.value_and_grad(theta)
    )
    figure("Duffing gradient, times the reference", times["reference"] / times["nlident"], 100)


def first_gradient(model, data):
    forget_programs()
    objective = nl.objective(model(), data, threads=1)
    return objective.value_and_grad(objective.start)


def test_first_duffing_gradient(race, figure):
    """Both libraries are loaded already, and neither has the model's code."""
    jax = pytest.importorskip("jax")
    data = benchmark_data.silverbox()[0]

    def peer():
        jax.clear_caches()
        return duffing.jax_gradient(data)(duffing.START)

    assert_agree(first_gradient(duffing.model, data), peer())
    times = race(nlident=lambda: first_gradient(duffing.model, data), jax=peer)
    figure("First Duffing gradient, times JAX", times["jax"] / times["nlident"], 5)


def test_many_experiments(race, figure):
    data, theta = benchmark_data.silverbox()[0], duffing.START
    edges = np.linspace(0, len(data), 65).astype(int)
    pieces = [data[first:last] for first, last in itertools.pairwise(edges)]
    whole = nl.objective(duffing.model(), data, threads=1)
    one, two = (nl.objective(duffing.model(), pieces, threads=n) for n in (1, 2))
    assert_agree(one.value_and_grad(theta), two.value_and_grad(theta))
    times = race(
        15,
        whole=lambda: whole.value_and_grad(theta),
        one_thread=lambda: one.value_and_grad(theta),
        two_threads=lambda: two.value_and_grad(theta),
    )
    figure("64 experiments, times one", times["whole"] / times["one_thread"], 3)
    figure("64 experiments, two threads", times["one_thread"] / times["two_threads"], 1.7)


def test_neural_against_jax(race, figure):
    pytest.importorskip("jax")
    ours = nl.objective(neural.model(), neural.DATA, threads=1)
    peers = {"jax": neural.jax_gradient(False), "jax_checkpointed": neural.jax_gradient(True)}
    for peer in peers.values():
        cost, parts = peer()
        gradient = np.concatenate([np.ravel(parts[name]) for name in neural.PARAMS])
        assert_agree(ours.value_and_grad(ours.start), (cost, gradient))
    times = race(
        nlident=lambda: ours.value_and_grad(ours.start),
        simulation=lambda: ours.value(ours.start),
        first_gradient=lambda: first_gradient(neural.model, neural.DATA),
        **peers,
    )
    figure("Neural gradient, times JAX", min(map(times.get, peers)) / times["nlident"], 1.5)
    figure("Neural gradient, in simulations", times["nlident"] / times["simulation"], at_most=4)
    figure("First neural gradient, seconds", times["first_gradient"], at_most=1)


def long_objective(samples):
    signal = np.random.default_rng(0).normal(size=samples) / 50
    return nl.objective(duffing.model(), nl.Data(signal, signal, dt=1 / 610.35), threads=1)


def peak_megabytes(samples):
    gradient = "b.long_objective({}).value_and_grad(b.duffing.START)"
    return extra_megabytes(
        f"import bench_gradient as b; {gradient.format(10)}", gradient.format(samples)
    )


def test_growth(race, figure):
    small, large = long_objective(10**6), long_objective(10**7)
    times = race(
        million=lambda: small.value_and_grad(duffing.START),
        ten_million=lambda: large.value_and_grad(duffing.START),
    )
    figure(
        "Gradient time, 1e7 over 1e6 samples", times["ten_million"] / times["million"], at_most=11
    )
    small, large = peak_megabytes(10**6), peak_megabytes(10**7)
    figure("Peak memory at 1e7 samples, MB", large)
    figure("Peak memory, 1e7 over 1e6 samples", large / small, at_most=11)
