"""Finds a model's terms: process terms first, then a denominator, then noise terms."""

import math
from typing import NamedTuple

import numpy as np

from nlident._types import Floats
from nlident.errors import ConvergenceWarning, FitWarning
from nlident.experiments import Experiment, inputs_of, measured_outputs
from nlident.narmax import free_running
from nlident.narmax.draft import Draft
from nlident.narmax.extended import Extended
from nlident.narmax.record import Record
from nlident.narmax.regressor import ByDegree, Options, Signals
from nlident.narmax.space import Space, polynomial_parts, process_parts
from nlident.narmax.structure import Part
from nlident.narmax.terms import Vocabulary, has_noise

_LARGE_OFFSET = 5.0  # standard deviations
_WORTH_MORE_TERMS = 0.05  # a share of the squared errors


class Identified(NamedTuple):
    draft: Draft
    candidates: int
    iterations: int
    warnings: list[FitWarning]
    notes: list[str]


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
    _regressors: free_running.Searches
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
        validation = space.options.validation
        if self._is_sized_freely and (validation or self._specification.criterion == "simulation"):
            record = self._record if validation else free_running.without_held_out(self._record)
            self._find_polynomial(record)
            chosen = free_running.best_when_held_out(self.draft, self._regressors, validation)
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
        notes: list[str] = []
        if self._is_sized_freely:
            options = self._space.options
            must_run = options.must_run or self._specification.criterion == "simulation"
            draft, warnings, notes = free_running.best_stable(draft, self._regressors, must_run)
            most = self._specification.max_terms
            if full := [e for e in draft.estimates if len(e.parts) >= most and not e.is_exact]:
                reached = f"size has reached max_terms={most}"
                if max(each.within_reach for each in full) > _WORTH_MORE_TERMS:
                    warnings.append(FitWarning(f"the {reached}, and more terms would fit better"))
                else:
                    notes.append(f"The {reached}.")
        if not self._is_settled:
            message = "extended least squares did not settle; try other lags or a lower degree"
            warnings.append(ConvergenceWarning(message))
        if size and (found := min(len(process_parts(e.parts)) for e in draft.estimates)) < size:
            message = f"n_terms is {size}, but these data allow only {found} independent terms"
            warnings.append(FitWarning(message))
        return Identified(draft, self._space.size, self._iterations, warnings, notes)

    def _find_polynomial(self, record: Record) -> None:
        searches = [
            ByDegree(
                self._space.regressor(record, output, among, Signals())
                for among in self._nested(output, polynomial_parts(parts) or [Part(output, ())])
            )
            for output, parts in enumerate(self._space.candidates)
        ]
        self._regressors, estimates = searches, [search.best() for search in searches]
        self.draft = Draft(self._record, estimates, self._space.options.threads)
        self._iterations += 1

    def _nested(self, output: int, parts: list[Part]) -> list[list[Part]]:
        """The candidates of each lower degree, if the size is free, and then all of them."""
        forced = set(self._space.forced[output])
        degrees = range(1, self._specification.degree) if self._is_sized_freely else ()
        lower = ([p for p in parts if len(p.term) <= degree or p in forced] for degree in degrees)
        return [*(among for among in lower if 0 < len(among) < len(parts)), parts]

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
