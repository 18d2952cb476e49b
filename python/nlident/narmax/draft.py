"""A model on the way to being chosen, and how it does on the record."""

import math
from functools import cached_property

import numpy as np

from nlident._checks import frozen
from nlident._types import Floats
from nlident.experiments import regular_interval
from nlident.labels import Labels
from nlident.narmax.equation import Equation, filled, run
from nlident.narmax.record import Record
from nlident.narmax.regressor import Estimate
from nlident.narmax.structure import Structure, predictor_inputs


class Draft:
    def __init__(self, record: Record, estimates: list[Estimate], threads: int) -> None:
        self.record = record
        self.estimates = estimates
        self.threads = threads
        parts = tuple(part for estimate in estimates for part in estimate.parts)
        self.structure = Structure(record.vocabulary, parts, record.offsets)
        self.coefficients = np.concatenate([estimate.coefficients for estimate in estimates])
        self.score = sum(estimate.score for estimate in estimates)

    def replacing(self, output: int, estimate: Estimate) -> "Draft":
        estimates = [*self.estimates[:output], estimate, *self.estimates[output + 1 :]]
        return Draft(self.record, estimates, self.threads)

    def model(self, coefficients: Floats | None = None) -> Equation:
        record = self.record
        first = record.y[: len(record.experiments[0])]
        head = filled(first, np.nanmean(record.y, axis=0)[None])[: max(record.depth, 1)].copy()
        ratios = np.concatenate([estimate.ratios for estimate in self.estimates])
        values = self.coefficients if coefficients is None else coefficients
        return Equation(
            self.structure,
            frozen(values.copy()),
            ratios,
            head,
            regular_interval(record.experiments[0]),
            Labels.of(record.experiments),
        )

    @cached_property
    def residuals(self) -> Floats:
        """One step ahead, for every sample; 0 in the rows that cannot be used."""
        record, structure = self.record, self.structure
        y = filled(record.y, record.y)
        # The experiments run as one: the lags have flushed one out before the next is trusted.
        inputs = predictor_inputs(record.u, y, record.usable)
        x0 = structure.state_at(y[[0] * record.depth], record.u[[0] * record.depth], record.depth)
        predicted = run(structure.predictor, self.coefficients, x0, inputs, self.threads)[0]
        return np.where(record.usable, y - predicted, 0.0)

    @cached_property
    def squares(self) -> Floats:
        """Of each output's weighted residuals; infinite if the predictor is unstable."""
        with np.errstate(all="ignore"):
            squares = np.sum((self.record.weights * self.residuals) ** 2, axis=0)
        return np.where(np.isfinite(squares), squares, math.inf)
