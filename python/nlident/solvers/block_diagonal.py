"""Symmetric matrices with entries only within blocks of the unknowns."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nlident._types import Flags, Floats, Indices


class Layout:
    """A matrix is stored as its blocks' entries, one block after another."""

    def __init__(self, blocks: Sequence[Indices]) -> None:
        self.rows = np.concatenate([np.repeat(block, len(block)) for block in blocks])
        self.columns = np.concatenate([np.tile(block, len(block)) for block in blocks])
        by_size, first = defaultdict(list), 0
        for block in blocks:
            by_size[len(block)].append(np.arange(first, first := first + len(block) ** 2))
        # Blocks of one size are worked on together.
        self._groups = [np.reshape(at, (-1, size, size)) for size, at in by_size.items() if size]

    def diagonal(self, entries: Floats) -> Floats:
        own = self.rows == self.columns
        return np.asarray(np.bincount(self.rows[own], entries[own]), dtype=np.float64)

    def outer(self, vectors: Floats) -> Floats:
        """The blocks of V'V."""
        return np.einsum("ki,ki->i", vectors[:, self.rows], vectors[:, self.columns])

    def times(self, entries: Floats, vectors: Floats) -> Floats:
        """For a vector, or each row of a matrix."""
        result = np.zeros_like(vectors)
        for at in self._groups:
            own = self.rows[at[:, :, 0]]
            result[..., own] = (entries[at] @ vectors[..., own, None])[..., 0]
        return result

    def inverse(self, entries: Floats, free: Flags | None = None) -> Floats:
        """Of a positive semidefinite matrix, within the free unknowns and where it is not null."""
        diagonal = self.diagonal(entries)
        is_used = (diagonal > 0) & (True if free is None else free)
        unit = np.where(is_used, diagonal, np.inf) ** -0.5
        units = unit[self.rows] * unit[self.columns]
        result = np.empty_like(entries)
        for at in self._groups:
            values, vectors = np.linalg.eigh(entries[at] * units[at])
            scaled = vectors / np.where(values > 1e-13, values, np.inf)[:, None, :]
            result[at] = scaled @ np.swapaxes(vectors, 1, 2)
        return result * units
