"""The curvature that J'J misses when residuals are large, learnt from the gradient's changes.

Without it, steps zigzag across a direction that the data hardly see, and keep the radius small.
"""

import math

import numpy as np

from nlident._types import Floats

_SIGNIFICANT = 0.2  # of the curvature that was expected along a step


class Secants:
    """The missing curvature is M'M, for a few `rows` M."""

    def __init__(self) -> None:
        self.rows: Floats | None = None

    def learn(self, step: Floats, before: Floats, after: Floats, scale: Floats) -> None:
        """From the factors of [J r] at the two ends of a step."""
        old, new = before[:, :-1], after[:, :-1]
        expected = ((old @ step) @ old + (new @ step) @ new) / 2
        missing = after[:, -1] @ new - before[:, -1] @ old - expected
        along = step @ expected
        if self.rows is not None:  # first it is shrunk to what this step bears out
            image = self.rows @ step
            share = min(1.0, max(float(step @ missing), 0.0) / (float(image @ image) or math.inf))
            missing, along = missing - share * (image @ self.rows), along + share * (image @ image)
            self.rows = self.rows[-len(step) :] * math.sqrt(share) if share > 0 else None
        excess = step @ missing
        if not _SIGNIFICANT * along < excess < math.inf:
            return
        if excess > 0.01 * np.linalg.norm(step * scale) * np.linalg.norm(missing / scale):
            row = missing[None] / math.sqrt(excess)
            self.rows = row if self.rows is None else np.vstack([self.rows, row])

    def added_to(self, factor: Floats) -> Floats:
        if self.rows is None:
            return factor
        return np.vstack([factor, np.column_stack([self.rows, np.zeros(len(self.rows))])])
