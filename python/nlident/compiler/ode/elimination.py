"""Plans the factorisation that cpp/src/integrator/sparse_lu.h carries out."""

import bisect
import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from nlident.errors import ModelError

MAX_PRODUCTS = 30_000_000  # in one factorisation


class Pattern(NamedTuple):
    order: list[int]
    start: list[int]
    diagonal: list[int]
    column: list[int]
    place: list[int]
    first_entry: list[int]

    def lower(self, row: int) -> list[tuple[int, int]]:
        """The places and columns before the diagonal."""
        return [(e, self.column[e]) for e in range(self.start[row], self.diagonal[row])]

    def upper(self, row: int) -> list[tuple[int, int]]:
        return [(e, self.column[e]) for e in range(self.diagonal[row] + 1, self.start[row + 1])]


def planned(size: int, entries: Sequence[tuple[int, int]]) -> Pattern:
    """By Markowitz's rule on the diagonal: the next pivot is the one that needs fewest products.

    The entries are sorted by row.
    """
    rows: list[set[int]] = [set() for _ in range(size)]  # of what is left, without the diagonal
    columns: list[set[int]] = [set() for _ in range(size)]
    for i, j in entries:
        if i != j:
            rows[i].add(j)
            columns[j].add(i)

    def products(i: int) -> int:
        return len(rows[i]) * len(columns[i])

    heap = sorted((products(i), i) for i in range(size))
    rank: dict[int, int] = {}
    lower: list[list[int]] = [[] for _ in range(size)]
    total = 0
    while heap:
        count, pivot = heapq.heappop(heap)
        if pivot in rank or count != products(pivot):
            continue
        rank[pivot] = len(rank)
        if (total := total + count) > MAX_PRODUCTS:
            raise ModelError(f"factoring its Jacobian would take over {MAX_PRODUCTS:,} products")
        for i in columns[pivot]:
            lower[i].append(pivot)
            rows[i] |= rows[pivot]
            rows[i] -= {i, pivot}
        for j in rows[pivot]:
            columns[j] |= columns[pivot]
            columns[j] -= {j, pivot}
        for i in rows[pivot] | columns[pivot]:
            heapq.heappush(heap, (products(i), i))

    factors = [[*lower[i], i, *sorted(rows[i], key=rank.__getitem__)] for i in range(size)]
    start = [0, *itertools.accumulate(map(len, factors))]
    places = [{j: start[i] + at for at, j in enumerate(row)} for i, row in enumerate(factors)]
    return Pattern(
        order=list(rank),
        start=start,
        diagonal=[places[i][i] for i in range(size)],
        column=[j for row in factors for j in row],
        place=[places[i][j] for i, j in entries],
        first_entry=[bisect.bisect_left(entries, (i, 0)) for i in range(size + 1)],
    )
