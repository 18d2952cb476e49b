import numpy as np
import pytest

import benchmark_data
import nlident as nl
import silverbox
from memory import extra_megabytes

LAGS, DEGREE, SIZE = 5, 3, 25


def sysidentpy_fit(data):
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    model = FROLS(
        order_selection=False,
        n_terms=SIZE,
        ylag=LAGS,
        xlag=LAGS,
        estimator=LeastSquares(),
        basis_function=Polynomial(DEGREE),
    )
    return model.fit(X=data.u[:, None].copy(), y=data.y[:, None].copy())


def fastcan_fit(data):
    """The steps of its make_narx, which would add the present input to the candidates."""
    from fastcan import FastCan
    from fastcan.narx import NARX, make_poly_features, make_poly_ids, tp2fd

    lags = range(1, LAGS + 1)
    shifts = np.array([(signal, lag) for signal in (0, 1) for lag in lags])
    lagged = np.column_stack([s[LAGS - lag : -lag] for s in (data.u, data.y) for lag in lags])
    ids = make_poly_ids(len(shifts), DEGREE)
    features = make_poly_features(lagged, ids)
    chosen = FastCan(SIZE - 1, verbose=0).fit(features, data.y[LAGS:]).indices_  # and an intercept
    feat_ids, delay_ids = tp2fd(shifts, ids[chosen])
    return NARX(feat_ids=feat_ids, delay_ids=delay_ids).fit(data.u[:, None], data.y)


def our_fit(data, lags=LAGS, inputs=LAGS, size=SIZE):
    return nl.fit(nl.Narmax(lags, inputs, degree=DEGREE, n_terms=size), data, threads=1).model


FITS = {"nlident": our_fit, "sysidentpy": sysidentpy_fit, "fastcan": fastcan_fit}


def shifted_silverbox():
    """The circuit answers within a sample. SysIdentPy has no lag 0, so all get u a sample early."""
    pytest.importorskip("sysidentpy")
    pytest.importorskip("fastcan")
    train = benchmark_data.silverbox()[0]
    return nl.Data(train.y[:-1], train.u[1:])


def test_selection(race, figure):
    data = shifted_silverbox()
    times = race(2, seconds=2, **{name: lambda fit=fit: fit(data) for name, fit in FITS.items()})
    peer = min(times["sysidentpy"], times["fastcan"])
    figure("25 of 286 terms, times the faster peer", peer / times["nlident"], 30)


def test_free_run(race, figure):
    data = shifted_silverbox()
    models = {name: fit(data) for name, fit in FITS.items()}
    u, y = data.u[:, None].copy(), data.y[:, None].copy()
    runs = {
        "nlident": lambda: models["nlident"].simulate(data, LAGS, threads=1),
        "sysidentpy": lambda: models["sysidentpy"].predict(X=u, y=y[:LAGS]),
        "fastcan": lambda: models["fastcan"].predict(u, y_init=data.y[:LAGS]),
    }
    errors = {name: np.std(run().ravel() - data.y) for name, run in runs.items()}
    assert errors["nlident"] < 1.1 * min(errors.values())
    times = race(3, **runs)
    peer = min(times["sysidentpy"], times["fastcan"])
    figure("Free run, times the faster peer", peer / times["nlident"], 100)


def many_candidates(data):
    return our_fit(data, 10, range(11), 40)


def test_many_candidates(race, figure):
    data = benchmark_data.silverbox()[0]
    noise = 1e-5 * np.random.default_rng(0).normal(size=(10, len(data)))
    tenfold = [nl.Data(data.y + each, data.u) for each in noise]
    times = race(2, once=lambda: many_candidates(data), tenfold=lambda: many_candidates(tenfold))
    figure(
        "40 of 2,024 terms, time at 10x the samples", times["tenfold"] / times["once"], at_most=12
    )
    setup = "import bench_narmax as b; data = b.benchmark_data.silverbox()[0]"
    figure("40 of 2,024 terms, MB", extra_megabytes(setup, "b.many_candidates(data)"), at_most=150)


def test_silverbox_in_one_call(race, figure):
    from nlident.compiler.program import forget_programs

    data = benchmark_data.silverbox()[0]
    times = race(3, nlident=lambda: (forget_programs(), silverbox.fit(data, threads=1)))
    figure("Silverbox selection, compilation and refinement, s", times["nlident"], at_most=5)
