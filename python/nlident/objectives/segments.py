"""Cuts experiments into the segments of multiple shooting, and guesses their first states."""

from typing import NamedTuple

import numpy as np

from nlident._types import Flags, Floats
from nlident.compiler.graph import Graph
from nlident.compiler.system import System
from nlident.errors import DataError
from nlident.evaluation.setup import Setup
from nlident.experiments import Experiment, columns, weights_of

MAX_SEGMENTS = 100_000
_USUAL_SEGMENTS, _MOST_AUTOMATIC, _LONGEST_AUTOMATIC = 200, 5_000, 16


class Segments(NamedTuple):
    """Each has the first sample of the next as well, where only the gap between them counts."""

    data: list[Experiment]
    is_first: Flags  # of its experiment
    states: Floats
    is_measured: Flags  # for each state, whether an output is just that


def segmented(setup: Setup, system: System, initial: Floats, length: int | None) -> Segments:
    """`length` is in sample intervals."""
    if length is None:
        usual = min(max(setup.samples // _USUAL_SEGMENTS, 2), _LONGEST_AUTOMATIC)
        length = max(usual, setup.samples // _MOST_AUTOMATIC)
    if setup.samples // length > MAX_SEGMENTS:
        raise DataError(f"shooting={length} makes over {MAX_SEGMENTS:,} segments; use longer ones")
    graph = Graph()  # between doses, where an output may be simply a state
    nothing = {leaf: graph.zero for leaf in system.drives if leaf[0] == "given"}
    nodes = [graph.nodes[root] for root in graph.insert(system.graph, system.output, nothing)]
    shown_by = {
        node.value: index for index, node in enumerate(nodes[: setup.means]) if node.op == "x"
    }
    pieces, is_first, states = [], [], []
    for data, x0, y, weights in zip(
        setup.experiments,
        initial,
        setup.split(setup.measured),
        setup.split(setup.weights),
        strict=True,
    ):
        starts = np.arange(0, max(len(data) - 1, 1), length)
        guess = np.tile(x0, (len(starts), 1))
        for state, output in shown_by.items():
            if len(known := np.flatnonzero(weights[:, output])):
                guess[1:, state] = np.interp(starts[1:], known, y[known, output])
        data = data.changed(y=setup.widened(data.y, np.nan), weights=setup.widened(data.weights, 0))
        for start in starts.tolist():
            piece = data[start : start + length + 1].changed(part_of=(data, start))
            pieces.append(_linked(piece, len(x0), start == starts[-1]))
        is_first += (starts == 0).tolist()
        states.append(guess)
    is_measured = np.isin(np.arange(initial.shape[1]), list(shown_by))
    return Segments(pieces, np.array(is_first), np.vstack(states), is_measured)


def _linked(data: Experiment, states: int, is_last: bool) -> Experiment:
    gaps = np.zeros((len(data), states))
    y, weights = (np.hstack([columns(np.asarray(a)), gaps]) for a in (data.y, weights_of(data)))
    if not is_last:
        weights[-1, :-states], weights[-1, -states:] = 0, 1
    names = data.output_names and data.output_names + ("gap",) * (
        y.shape[1] - len(data.output_names)
    )
    return data.changed(y=y, weights=weights, output_names=names)
