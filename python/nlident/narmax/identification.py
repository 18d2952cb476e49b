"""Finds a model's terms: process terms first, then a denominator, then noise terms."""

import math
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.errors import ConvergenceWarning, FitWarning
from nlident.experiments import Experiment, inputs_of
from nlident.narmax import free_running
from nlident.narmax.draft import Draft
from nlident.narmax.extended import Extended
from nlident.narmax.record import Record, measured_outputs
from nlident.narmax.regressor import Options, Regressor, Signals
from nlident.narmax.space import Space, polynomial_parts, process_parts
from nlident.narmax.structure import Part
from nlident.narmax.terms import Vocabulary, has_noise

_LARGE_OFFSET = 5.0  # standard deviations


class Identified(NamedTuple):
    draft: Draft
    candidates: int
    iterations: int
    warnings: list[FitWarning]


def identify(
    options: Options, experiments: list[Experiment], offsets: tuple[Floats, Floats] | None
) -> Identified:
    specification = options.specification
    y, u = measured_outputs(experiments), [inputs_of(data) for data in experiments]
    vocabulary = Vocabulary(y[0].shape[1], u[0].shape[1], specification.functions)
    space = Space(options, vocabulary)
    if offsets is not None:
        return _Identification(space, experiments, offsets).finished()
    none = np.zeros(vocabulary.outputs), np.zeros(vocabulary.inputs)
    is_free = not (specification.named or specification.functions)
    found = []
    if specification.center is not True:
        found.append(_Identification(space, experiments, none))
    if specification.center is True or (specification.center == "auto" and is_free):
        least = 0 if specification.center is True else _LARGE_OFFSET
        offsets = _offsets(np.vstack(y), least), _offsets(np.vstack(u), least)
        if not found or offsets[0].any() or offsets[1].any():
            found.append(_Identification(space, experiments, offsets))
    # Deviations save a constant term or two even where they add nothing else.
    margin = 3 * found[0].price * vocabulary.outputs
    is_better = found[-1].draft.score < found[0].draft.score - margin
    return found[-1 if is_better else 0].finished()


def _offsets(signals: Floats, least: float) -> Floats:
    """The mean, to a few digits, of each channel that lies this many deviations from 0."""
    offsets = np.zeros(signals.shape[1])
    for channel, values in enumerate(signals.T):
        values = values[~np.isnan(values)]
        spread = float(values.std()) if len(values) else 0.0
        if 0 < spread < math.inf and abs(mean := float(values.mean())) > least * spread:
            offsets[channel] = round(mean, 2 - math.floor(math.log10(spread)))
    return offsets


class _Identification:
    _regressors: list[Regressor]
    draft: Draft

    def __init__(
        self, space: Space, experiments: list[Experiment], offsets: tuple[Floats, Floats]
    ) -> None:
        self._space, self._specification = space, space.options.specification
        self._record = Record(experiments, space.vocabulary, space.variables, offsets)
        self.price = float(space.prices(self._record, 0, space.candidates[0]).max())
        self._iterations = 0
        self._is_settled = True
        self._is_sized_freely = self._specification.searches and not self._specification.n_terms
        if self._specification.criterion == "simulation" and self._is_sized_freely:
            self._find_polynomial(free_running.without_held_out(self._record))
            chosen = free_running.best_when_held_out(self.draft, self._regressors)
            self._space = space.with_polynomial([estimate.parts for estimate in chosen.estimates])
        self._find_polynomial(self._record)
        if space.has(lambda part: part.in_denominator):
            self._add_denominator()
        is_exact = all(estimate.is_exact for estimate in self.draft.estimates)
        if space.has(lambda part: has_noise(part.term)) and not (
            is_exact and self._specification.searches
        ):
            self._adopt([Extended(self._space, self.draft, with_noise=True)])

    def finished(self) -> Identified:
        draft, size = self.draft, self._specification.n_terms
        warnings: list[FitWarning] = []
        if self._is_sized_freely:
            draft, warnings = free_running.best_stable(draft, self._regressors)
        if not self._is_settled:
            message = "extended least squares did not settle; try other lags or a lower degree"
            warnings.append(ConvergenceWarning(message))
        if size and (found := min(len(process_parts(e.parts)) for e in draft.estimates)) < size:
            message = f"n_terms is {size}, but these data allow only {found} independent terms"
            warnings.append(FitWarning(message))
        return Identified(draft, self._space.size, self._iterations, warnings)

    def _find_polynomial(self, record: Record) -> None:
        self._regressors = [
            self._space.regressor(
                record, output, polynomial_parts(parts) or [Part(output, ())], Signals()
            )
            for output, parts in enumerate(self._space.candidates)
        ]
        estimates = [regressor.best() for regressor in self._regressors]
        self.draft = Draft(self._record, estimates, self._space.options.threads)
        self._iterations += 1

    def _add_denominator(self) -> None:
        """Tries two starts: the polynomial's predictions, and the equation multiplied out."""
        record, space, ones = self._record, self._space, np.ones(len(self._record.y))
        multiplied_out = [
            space.regressor(
                record, i, process_parts(parts), Signals(None, record.target(i), ones)
            ).best()
            for i, parts in enumerate(space.candidates)
        ]
        other = Draft(record, multiplied_out, self.draft.threads)
        starts = [self.draft, other] if np.isfinite(other.squares).all() else [self.draft]
        self._adopt([Extended(space, start, with_noise=False) for start in starts])

    def _adopt(self, attempts: list[Extended]) -> None:
        best = min(attempts, key=lambda attempt: (not attempt.is_settled, attempt.draft.score))
        self.draft, self._regressors, self._is_settled = (
            best.draft,
            best.regressors,
            best.is_settled,
        )
        self._iterations += sum(attempt.iterations for attempt in attempts)
