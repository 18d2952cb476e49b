import functools
import itertools

import numpy as np

import benchmark_data
import nlident as nl
import silverbox
from isolation import first_call
from nlident.compiler.program import forget_programs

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
    selector = FastCan(SIZE - 1, verbose=0).fit(features, data.y[LAGS:])  # and an intercept
    feat_ids, delay_ids = tp2fd(shifts, ids[selector.indices_])
    model = NARX(feat_ids=feat_ids, delay_ids=delay_ids).fit(data.u[:, None], data.y)
    model.scores = selector.scores_
    return model


def fastcan_explained(data):
    scores, y = fastcan_fit(data).scores, data.y[LAGS:]
    return 1 - (1 - scores.sum()) * y.var() / np.mean(y**2)


def our_fit(data, threads=1):
    return nl.fit(nl.Narmax(LAGS, LAGS, degree=DEGREE, n_terms=SIZE), data, threads=threads)


def shifted_silverbox(scale=1):
    """The circuit answers within a sample. SysIdentPy has no lag 0, so all get u a sample early."""
    train = benchmark_data.silverbox()[0]
    return nl.Data(np.tile(train.y[:-1], scale), np.tile(train.u[1:], scale))


def reference_fit(data):
    lagged = [s[LAGS - lag : -lag] for s in (data.y, data.u) for lag in range(1, LAGS + 1)]
    terms = [
        c for d in range(DEGREE + 1) for c in itertools.combinations_with_replacement(lagged, d)
    ]
    columns = np.transpose([np.prod([np.ones(len(lagged[0])), *term], axis=0) for term in terms])
    return nl.reference.forward_regression(columns, data.y[LAGS:], SIZE)[1].sum()


def selection(threads, scale):
    data = shifted_silverbox(scale)
    return lambda: sum(our_fit(data, threads).model.error_reduction.values())


def test_selection(survey, figure):
    """What is compared is the share of the sum of squares that the terms explain."""
    data, square = shifted_silverbox(), np.ones((1000, 1000))
    peers = {
        "SysIdentPy": ("sysidentpy", lambda: lambda: sysidentpy_fit(data).err[:SIZE].sum()),
        "fastcan": ("fastcan", lambda: lambda: fastcan_explained(data)),
    }
    more = {"peak": lambda: square @ square}
    times = survey(
        "Selecting 25 of 286 terms", selection, lambda: reference_fit(data), peers, 1e-6, more=more
    )
    figure("25 of 286 terms, times the faster peer", times["peer"] / times["one"], 30, goal=100)
    # One multiply-add for each sample, candidate and pass, and two against each earlier term.
    rate = len(data) * SIZE * (286 + 2 * SIZE) / times["one"]
    figure("Limit: selection, multiply-adds as a share of DGEMM's rate", rate * times["peak"] / 1e9)


def free_run(threads, scale):
    model, data = our_fit(shifted_silverbox()).model, shifted_silverbox(scale)
    return lambda: np.std(model.simulate(data, LAGS, threads=threads) - data.y)


def test_free_run(survey, figure):
    """Each runs its own model, so the errors agree only roughly."""
    data = shifted_silverbox()
    u, y, ours = data.u[:, None].copy(), data.y[:, None].copy(), our_fit(data).model

    def error(run):
        return lambda: np.std(run().ravel() - data.y)

    peers = {
        "SysIdentPy": (
            "sysidentpy",
            lambda: error(functools.partial(sysidentpy_fit(data).predict, X=u, y=y[:LAGS])),
        ),
        "fastcan": (
            "fastcan",
            lambda: error(functools.partial(fastcan_fit(data).predict, u, y_init=data.y[:LAGS])),
        ),
    }
    times = survey(
        "NARX free run", free_run, error(lambda: nl.reference.simulate(ours, data)), peers, 0.25
    )
    figure("NARX free run, times the faster peer", times["peer"] / times["one"], 100)


def many_candidates(scale):
    data = benchmark_data.silverbox()[0]
    noise = 1e-5 * (scale > 1) * np.random.default_rng(0).normal(size=(scale, len(data)))
    experiments = [nl.Data(data.y + each, data.u) for each in noise]
    return lambda: nl.fit(
        nl.Narmax(10, range(11), degree=DEGREE, n_terms=40), experiments, threads=1
    )


def test_many_candidates(race, figure):
    times = race(2, once=many_candidates(1), tenfold=many_candidates(10))
    figure(
        "40 of 2,024 terms, time at 10x the samples", times["tenfold"] / times["once"], at_most=12
    )
    figure("40 of 2,024 terms, MB", first_call(many_candidates, 1)[1], at_most=150)


def test_silverbox_in_one_call(race, figure):
    data = benchmark_data.silverbox()[0]
    times = race(3, nlident=lambda: (forget_programs(), silverbox.fit(data, threads=1)))
    figure("Silverbox selection, compilation and refinement, s", times["nlident"], at_most=5)
