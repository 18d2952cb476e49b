"""Selecting a polynomial model's terms on the Silverbox, and running it."""

import functools

import numpy as np
import pytest

import benchmark_data
import nlident as nl
import silverbox
from internals import forget_programs
from isolation import first_call

LAGS, DEGREE, SIZE = 5, 3, 25


def our_fit(data, threads=1):
    """fastcan always includes the constant, so we do too."""
    model = nl.Narmax(LAGS, LAGS, degree=DEGREE, n_terms=SIZE, include=["1"])
    return nl.fit(model, data, threads=threads)


def shifted_silverbox(scale=1):
    """The circuit answers within a sample. SysIdentPy has no lag 0, so all get u a sample early."""
    train = benchmark_data.silverbox()[0]
    return nl.Data(np.tile(train.y[:-1], scale), np.tile(train.u[1:], scale))


def selection(threads, scale):
    data = shifted_silverbox(scale)
    return lambda: our_fit(data, threads).cost


def test_selection(survey, row, target):
    from peers import narx

    data, square = shifted_silverbox(), np.ones((1000, 1000))
    gram, fastcan, sysidentpy = (
        functools.partial(select, data, LAGS, DEGREE, SIZE)
        for select in (narx.by_gram_matrix, narx.by_fastcan, narx.by_sysidentpy)
    )
    assert [gram(), fastcan()] == pytest.approx([our_fit(data).cost] * 2, rel=1e-6)
    peers = {"Cholesky on the Gram matrix": gram}
    usual = {"fastcan": fastcan, "SysIdentPy": sysidentpy}
    more = {"peak": lambda: square @ square}
    times = survey("Selecting 25 of 286 NARX terms", selection, peers, usual, 0.25, more=more)
    target("25 of 286 terms, times fastcan", times["fastcan"] / times["one"], 100)
    # One multiply-add for each sample, candidate and pass, and two against each earlier term.
    rate = len(data) * SIZE * (286 + 2 * SIZE) / times["one"]
    limit = {"Limit": "BLAS's rate of multiply-adds in DGEMM", "Share": rate * times["peak"] / 1e9}
    row("limits", "Term selection", limit)


def free_run(threads, scale):
    model, data = our_fit(shifted_silverbox()).model, shifted_silverbox(scale)
    return lambda: model.simulate(data, LAGS, threads=threads)


def test_free_run(survey, target):
    from peers.narx import numba_free_run

    data = shifted_silverbox()
    run = numba_free_run(our_fit(data).model.params, LAGS)
    times = survey("NARX free run", free_run, {"a Numba loop": lambda: run(data.u, data.y)})
    target("NARX free run, times a Numba loop", times["peer"] / times["one"], 1)


def many_candidates(scale):
    data = benchmark_data.silverbox()[0]
    noise = 1e-5 * (scale > 1) * np.random.default_rng(0).normal(size=(scale, len(data)))
    experiments = [nl.Data(data.y + each, data.u) for each in noise]
    return lambda: nl.fit(
        nl.Narmax(10, range(11), degree=DEGREE, n_terms=40), experiments, threads=1
    )


def test_many_candidates(race, row, target):
    times = race(2, once=many_candidates(1), tenfold=many_candidates(10))
    megabytes = first_call(many_candidates, 1)[1]
    measured = f"{times['once']:.2g} s, {megabytes:.0f} MB"
    row("costs", "Selecting 40 of 2,024 terms on the Silverbox", {"Measured": measured})
    target("40 of 2,024 terms, at 10x the samples", times["tenfold"] / times["once"], at_most=12)
    target("40 of 2,024 terms, MB", megabytes, at_most=150)


def test_silverbox_in_one_call(race, row, target):
    data = benchmark_data.silverbox()[0]
    seconds = race(2, ours=lambda: (forget_programs(), silverbox.fit(data, threads=1)))["ours"]
    label = "The Silverbox example: selection, compilation and refinement"
    row("costs", label, {"Measured": f"{seconds:.2g} s"})
    target("The Silverbox example, s", seconds, at_most=5)
