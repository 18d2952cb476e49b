"""An objective in blocks of unknowns, each with its own set of samples."""

from collections.abc import Sequence

import numpy as np

from nlident._types import Floats, Indices
from nlident.compiler.separation import separate
from nlident.errors import ModelError
from nlident.evaluation.engine import Columns, Subproblems
from nlident.evaluation.part import Tuned
from nlident.evaluation.setup import Point
from nlident.evaluation.tasks import finite_if_possible
from nlident.objectives.objective import Objective
from nlident.solvers.block_diagonal import Layout
from nlident.solvers.problem import Products

MAX_BLOCK = 500
_LARGEST_FOUND_BLOCK = 32
_TOLERANCE = 1e-24  # of a subproblem
_MOST_LOG_STEP = 3.0  # downward


def found_blocks(objective: Objective) -> list[Indices]:
    """From the model's graph; without one, each named parameter is a block."""
    unknowns, system = objective.unknowns, objective.setup.system
    if system is None:
        named = [unknowns.places(name, "blocks").ravel() for name in unknowns.params]
        groups = [places[places >= 0] for places in named]
    else:
        step = system.ode.functions if system.ode else [(system.graph, system.step)]
        free = unknowns.columns.parameters
        found = separate([*step, (system.graph, system.output)], free, _LARGEST_FOUND_BLOCK)
        groups = [np.searchsorted(free, group) for group in found]
    most = _LARGEST_FOUND_BLOCK
    return [group[first : first + most] for group in groups for first in range(0, len(group), most)]


def named_blocks(objective: Objective, given: object) -> list[Indices]:
    if not isinstance(given, list | tuple) or not all(isinstance(b, list | tuple) for b in given):
        raise TypeError('blocks must be a list of lists of names, such as [["a", "b"], ["c[0]"]]')
    count, blocks = len(objective.unknowns.columns.parameters), []
    for names in given:
        places = [
            place for name in names for place in objective.unknowns.places(name, "blocks").flat
        ]
        blocks.append(np.array([place for place in places if 0 <= place < count], dtype=np.intp))
    uses = np.bincount(np.concatenate([np.empty(0, np.intp), *blocks]), minlength=count)
    for index in np.flatnonzero(uses != 1):
        where = "more than one block" if uses[index] else "no block"
        raise ModelError(f"{objective.names[index]} is in {where}; each free parameter needs one")
    if (largest := max(map(len, blocks), default=0)) > MAX_BLOCK:
        raise ModelError(f"a block may have {MAX_BLOCK} parameters, not {largest:,}")
    return [block for block in blocks if len(block)]


class Decomposition:
    """Each experiment's free initial states are one more block.

    The kernels' vectors have the parameters in the blocks' order, and then every experiment's
    state columns, wanted or not.
    """

    def __init__(self, objective: Objective, blocks: Sequence[Indices]) -> None:
        self._objective, unknowns = objective, objective.unknowns
        self._sizes = [len(block) for block in blocks]
        self._order = np.concatenate([np.empty(0, np.intp), *blocks])
        self._columns = Columns(unknowns.columns.states, unknowns.free[self._order].tolist())
        count, wanted = len(self._order), unknowns.wanted
        self._places = np.append(np.argsort(self._order), count + np.flatnonzero(wanted))
        self._width = count + wanted.size
        self._area = sum(size**2 for size in self._sizes)
        pairs = wanted[:, :, None] & wanted[:, None, :]
        self._entries = np.append(np.arange(self._area), self._area + np.flatnonzero(pairs))
        states = np.split(np.arange(count, len(unknowns.free)), np.cumsum(wanted.sum(axis=1))[:-1])
        self.layout = Layout([*blocks, *states])
        edges = _sample_sets(
            objective.source.lengths, len(blocks), bool(objective.setup.initial.size)
        )
        chosen = [unknowns.free[block].tolist() for block in blocks]
        self._blocks = list(zip(edges[:-1], edges[1:], chosen, strict=True))

    def products(self, theta: Floats, directions: Floats, with_grams: bool) -> Products:
        objective, count = self._objective, len(self._order)
        spread = np.zeros((len(directions), self._width))
        slopes, layout = objective.unknowns.slopes(theta), self.layout
        spread[:, self._places] = directions * slopes
        parts = objective.map(_products, theta, self._columns, self._sizes, spread, with_grams)
        images = _gathered([part[1] for part in parts], count)[:, self._places] * slopes
        grams = _gathered([part[2] for part in parts], self._area)
        if with_grams:
            grams = grams[self._entries] * slopes[layout.rows] * slopes[layout.columns]
        if priors := objective.priors:
            roots, residuals = priors.linearised(theta, objective.tuning.prior_weight)
            images += roots * np.vstack([directions * roots, residuals])
            if with_grams:
                grams += (layout.rows == layout.columns) * roots[layout.rows] ** 2
        return Products(images[:-1], images[-1], grams)

    def subproblems(
        self, theta: Floats, at: Products, weighted: bool, iterations: int
    ) -> tuple[Floats, Floats]:
        """The steps and the Hessians. A block of states has no other samples; it steps once."""
        objective, layout, order = self._objective, self.layout, self._order
        hessians = at.grams + (not weighted) * (layout.rows == layout.columns)
        step = np.zeros(len(theta))
        if len(order) < len(theta):
            step = -layout.times(layout.inverse(hessians), at.gradient)
        if not len(order):
            return step, hessians
        # The kernel works in each parameter's own units.
        unknowns, area = objective.unknowns, self._area
        here, slopes = unknowns.natural(theta), unknowns.slopes(theta)
        squares = (slopes[layout.rows] * slopes[layout.columns])[:area]
        lowest = np.where(unknowns.logarithmic, theta - _MOST_LOG_STEP, -np.inf)
        lower = unknowns.natural(np.maximum(objective.lower, lowest))
        given = Subproblems(
            self._blocks,
            lower[order],
            unknowns.natural(objective.upper)[order],
            (at.gradient / slopes)[order],
            at.grams[:area] / squares if weighted else None,
            iterations,
            _TOLERANCE,
        )
        parts = objective.map(_subproblems, theta, given)
        moves, own_hessians = map(np.concatenate, zip(*parts, strict=True))
        is_log = unknowns.logarithmic[order]
        step[order] = np.log1p(moves / np.where(is_log, here[order], 1.0), out=moves, where=is_log)
        hessians[:area] = own_hessians * squares
        return step, hessians


def _sample_sets(lengths: list[int], count: int, is_dynamic: bool) -> list[int]:
    """The rows at which they begin and end. Only a static model's experiments can be cut."""
    edges = np.cumsum([0, *lengths])
    shares = np.arange(count + 1)
    if is_dynamic or len(lengths) >= count:
        return list(edges[shares * len(lengths) // max(count, 1)].tolist())
    return list((shares * edges[-1] // count).tolist())


def _gathered(parts: list[Floats], shared: int) -> Floats:
    """The first entries are summed over the parts, and the rest belong to one each."""
    total = np.sum([part[..., :shared] for part in parts], axis=0)
    return np.concatenate([total, *(part[..., shared:] for part in parts)], axis=-1)


def _products(
    on: Tuned,
    point: Point,
    columns: Columns,
    sizes: list[int],
    directions: Floats,
    with_grams: bool,
) -> tuple[float, Floats, Floats]:
    count, states = len(columns.parameters), len(columns.states)
    first = count + on.setup.origin.experiment * states
    own = np.hstack(
        [directions[:, :count], directions[:, first:][:, : len(on.setup.experiments) * states]]
    )
    return finite_if_possible(
        on, lambda: on.engine.products(point, columns, sizes, own, with_grams)
    )


def _subproblems(on: Tuned, point: Point, given: Subproblems) -> tuple[Floats, Floats]:
    """Solves those whose samples begin in this part, on the ones that it holds."""
    start, samples = on.setup.origin.row, on.setup.samples
    low, high = np.searchsorted([first for first, _, _ in given.blocks], [start, start + samples])
    if low == high:
        return np.empty(0), np.empty(0)
    sizes = np.array([0, *(len(chosen) for _, _, chosen in given.blocks)])
    own, squares = (slice(*np.cumsum(each)[[low, high]]) for each in (sizes, sizes**2))
    mine = given._replace(
        blocks=[
            (a - start, min(b - start, samples), chosen) for a, b, chosen in given.blocks[low:high]
        ],
        lower=given.lower[own],
        upper=given.upper[own],
        gradient=given.gradient[own],
        grams=None if given.grams is None else given.grams[squares],
    )
    return on.engine.subproblems(point, mine)
