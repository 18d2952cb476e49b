"""Outputs as they are expected some samples ahead."""

import numpy as np

from nlident._checks import thread_count
from nlident._types import Floats
from nlident.evaluation.part import Backend
from nlident.experiments import Experiment, inputs_of, shaped_like
from nlident.models.equations import Dynamic
from nlident.models.kalman.filters import Filter, filter_of
from nlident.models.kalman.passes import Belief, belief_from, filter_states
from nlident.models.simulation import own_initial_states

_ROWS_AT_ONCE = 200_000


def predictions(
    model: Dynamic, experiments: list[Experiment], steps: int, threads: int | None
) -> list[Floats]:
    found = zip(experiments, forecasts(model, experiments, steps, threads), strict=True)
    return [shaped_like(data, model.labels.as_given(data, each.outputs)) for data, each in found]


def forecasts(
    model: Dynamic, experiments: list[Experiment], steps: int | None, threads: int | None
) -> list[Belief]:
    """From the measurements up to `steps` samples before; from none, if that is None."""
    whole, backend = filter_of(model), Backend("value", thread_count(threads))
    matched = whole.setup(experiments).experiments
    starts = own_initial_states(whole, len(matched))
    blind = list(map(_without_measurements, matched))
    paths = filter_states(whole, matched if steps else blind, starts, backend)
    if steps and steps > 1:
        paths = [
            _ahead(whole, *each, steps, backend) for each in zip(blind, starts, paths, strict=True)
        ]
    return [belief_from(whole, *each) for each in zip(matched, paths, strict=True)]


def _without_measurements(data: Experiment) -> Experiment:
    u = inputs_of(data).copy()
    u[:, -data.fed_back : -1] = 0
    return data.changed(u=u, y=None, weights=None)


def _ahead(
    model: Filter, blind: Experiment, start: Floats, path: Floats, steps: int, backend: Backend
) -> Floats:
    """Runs on from each of the filter's states, as so many short experiments."""
    found, count = np.empty_like(path), len(path) - steps + 1
    found[:steps] = filter_states(model, [blind[:steps]], start[None], backend)[0]
    at_once = max(_ROWS_AT_ONCE // steps, 1)
    for first in range(1, count, at_once):
        rows = range(first, min(first + at_once, count))
        pieces = [blind[row : row + steps].changed(part_of=(blind, row)) for row in rows]
        runs = filter_states(model, pieces, path[rows.start : rows.stop], backend)
        found[rows.start + steps - 1 : rows.stop + steps - 1] = [run[-1] for run in runs]
    return found
