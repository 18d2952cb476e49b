"""Means and spreads that can be pooled over the parts of the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlident._types import Flags, Floats


class Moments(NamedTuple):
    """For each column."""

    counts: Floats
    means: Floats
    squares: Floats  # about the mean

    @property
    def variation(self) -> Floats:
        """The distance from the mean, with a floor for a column that is all but constant."""
        floor = 1e-6 * np.sqrt(self.counts) * np.abs(self.means) + 1e-300
        return np.maximum(np.sqrt(self.squares), floor)


def moments(values: Floats, known: Flags | None = None) -> Moments:
    rows = []
    for index, column in enumerate(values.T):
        own = column if known is None else column[known[:, index]]
        mean = own.sum() / max(len(own), 1)
        centred = own - mean
        rows.append((len(own), mean, np.einsum("i,i", centred, centred)))
    return Moments(*np.transpose(rows))


def pooled(parts: Sequence[Moments]) -> Moments:
    if len(parts) == 1:
        return parts[0]
    counts, means, squares = np.swapaxes(parts, 0, 1)
    mean = np.sum(counts * means, axis=0) / np.maximum(counts.sum(axis=0), 1)
    return Moments(counts.sum(axis=0), mean, np.sum(squares + counts * (means - mean) ** 2, axis=0))
