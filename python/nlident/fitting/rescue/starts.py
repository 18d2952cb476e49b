"""Random starts, with the sizes that the data suggest."""

from collections.abc import Iterator

import numpy as np

from nlident._types import Floats
from nlident.compiler.magnitudes import Balance
from nlident.compiler.system import Trace
from nlident.experiments import inputs_of
from nlident.objectives.objective import Objective
from nlident.parameters import spans_decades

_SPREADS = (0.5, 1.0, 2.0, 3.0)  # of a size's logarithm, in turn
_CANDIDATES = 8  # for each start, of which that with the lowest cost is taken
_OTHER_SIGN = 0.25  # how often


def other_starts(objective: Objective, trace: Trace | None, count: int) -> Iterator[Floats]:
    """Always the same ones. Initial states keep their own starts."""
    unknowns, random = objective.unknowns, np.random.default_rng(0)
    chosen = unknowns.columns.parameters
    given, lower, upper = (a[chosen] for a in (unknowns.values, unknowns.lower, unknowns.upper))
    sizes = _sizes(objective, trace)[chosen] if trace else np.where(given, abs(given), 1.0)
    for attempt in range(count):
        shape = _CANDIDATES, len(given)
        values = sizes * np.exp(random.normal(0, _SPREADS[attempt % len(_SPREADS)], shape))
        values *= np.where((given < 0) != (random.random(shape) < _OTHER_SIGN), -1, 1)
        values = np.where(
            (values < lower) & (lower >= 0) | (values > upper) & (upper <= 0), -values, values
        )
        is_inside = (values > lower) & (values < upper)
        values = np.where(
            is_inside, values, _within(lower, upper, abs(values), random.random(shape))
        )
        starts = np.tile(objective.start, (_CANDIDATES, 1))
        starts[:, : len(given)] = np.log(
            values, out=values, where=unknowns.logarithmic[: len(given)]
        )
        yield min(np.clip(starts, objective.lower, objective.upper), key=objective.value)


def _within(lower: Floats, upper: Floats, distances: Floats, shares: Floats) -> Floats:
    """So far from a single bound, or such a share of the way between two."""
    with np.errstate(all="ignore"):
        is_geometric = spans_decades(lower, upper) & (lower > 1e-30 * upper)
        between = np.where(
            is_geometric, lower * (upper / lower) ** shares, lower + shares * (upper - lower)
        )
    beside = np.where(np.isfinite(lower), lower + distances, upper - distances)
    return np.where(np.isfinite(between), between, beside)


def _sizes(objective: Objective, trace: Trace) -> Floats:
    setup, (values, *_, is_free) = objective.setup, objective.setup.params.flat[:4]
    u = np.vstack([inputs_of(each) for each in setup.experiments])
    duration = float(np.median(np.concatenate([each.t - each.t[0] for each in setup.experiments])))
    known = {("u", i): float(size) for i, size in enumerate(abs(u).mean(axis=0))}
    balance = Balance(len(values), setup.initial.size, known | {("t", 0): duration})
    measured = abs(setup.measured).sum(axis=0) / np.maximum(objective.totals.counts, 1)
    for expressions, share in ((trace.output, 1.0), (trace.sigma, 0.3)):
        for size, wanted in zip(
            balance.sizes_of(expressions) if expressions else [], measured, strict=False
        ):
            if wanted:
                balance.equate(size, balance.number(share * wanted))
    x0 = abs(objective.unknowns.initial.value).max(axis=0)
    per_time = balance.number(duration if setup.stepping.order else 1)
    for index, size in enumerate(balance.sizes_of(trace.f) if trace.f else []):
        balance.equate(size, balance.state(index) - per_time)
        if x0[index]:
            balance.equate(balance.state(index), balance.number(x0[index]))
    is_known = np.append(~is_free & (values != 0), np.zeros(len(x0), dtype=bool))
    return balance.solved(np.append(values, x0), is_known)
