"""Extended least squares: regressions whose columns come from the model that they improve.

Noise terms need the model's residuals, and a denominator needs its predictions.
"""

from collections import deque

import numpy as np

from nlident._types import Floats
from nlident.errors import ModelError
from nlident.narmax.draft import Draft
from nlident.narmax.regressor import Estimate, Regressor, Signals
from nlident.narmax.space import Space, process_parts
from nlident.narmax.structure import Part, Structure
from nlident.narmax.terms import has_noise

_MOST_SEARCHES = 10
_MOST_UPDATES = 100
_MIXED_UPDATES = 8
_SLACK = 200  # residual variances
_SETTLED = 1e-4  # standard errors


class Extended:
    """Improves a draft. `regressors` are those of the last search."""

    regressors: list[Regressor]

    def __init__(self, space: Space, start: Draft, with_noise: bool) -> None:
        self.draft = start
        self.iterations = 0
        self.is_settled = False
        self._space = space
        self._structures: dict[tuple[Part, ...], Structure] = {}
        self._record = start.record
        if with_noise:
            self._start_noise()
        self._search(with_noise)

    def _draft(self, estimates: list[Estimate]) -> Draft:
        draft = Draft(self._record, estimates, self.draft.threads)
        # Drafts with the same terms share one structure, which is then traced only once.
        draft.structure = self._structures.setdefault(draft.structure.parts, draft.structure)
        return draft

    def _start_noise(self) -> None:
        """Fits every linear noise term, so that the search begins with nearly white residuals."""
        estimates = []
        for output, old in enumerate(self.draft.estimates):
            candidates = self._space.candidates[output]
            linear = [part for part in candidates if len(part.term) == 1 and has_noise(part.term)]
            estimates.append(
                old._replace(
                    parts=old.parts + linear,
                    coefficients=np.append(old.coefficients, [0.0] * len(linear)),
                )
            )
        start, self.draft = self.draft, self._draft(estimates)
        extended = self.draft
        self._update_coefficients()
        if self.draft is extended:
            self.draft = start

    def _search(self, with_noise: bool) -> None:
        """Searches on the current model's residuals and updates, until neither changes it."""
        seen = set()
        for _ in range(_MOST_SEARCHES):
            self.regressors = [
                self._space.regressor(
                    self._record, i, parts if with_noise else process_parts(parts), self._signals(i)
                )
                for i, parts in enumerate(self._space.candidates)
            ]
            pairs = zip(self.regressors, self.draft.estimates, strict=True)
            draft = self._draft([regressor.best(old.parts) for regressor, old in pairs])
            self.iterations += 1
            if (parts := frozenset(draft.structure.parts)) in seen:
                return
            seen.add(parts)
            if not self._move_toward(draft):
                self.is_settled = False
                return
            self._update_coefficients()

    def _update_coefficients(self) -> None:
        """Plain repetition diverges for strongly coloured noise, so this mixes the last few
        updates in the way that cancels their changes best (Anderson's method)."""
        self.is_settled = False
        history: deque[tuple[Floats, Floats]] = deque(maxlen=_MIXED_UPDATES)
        for _ in range(_MOST_UPDATES):
            old = self.draft
            try:
                new = self._draft([self._refitted(i, each) for i, each in enumerate(old.estimates)])
            except ModelError:  # the terms are dependent, as when there is no noise to regress on
                return
            self.iterations += 1
            errors = np.sqrt(np.concatenate([np.diag(e.covariance) for e in new.estimates]))
            unit = _SETTLED * np.nan_to_num(errors) + 1e-11 * abs(new.coefficients) + 1e-300
            history.append((new.coefficients, new.coefficients - old.coefficients))
            if np.all(abs(history[-1][1]) <= unit):
                self.draft, self.is_settled = new, True
                return
            targets, changes = map(np.array, zip(*history, strict=True))
            weights = np.linalg.lstsq(
                (np.diff(changes, axis=0) / unit).T, changes[-1] / unit, rcond=1e-10
            )[0]
            mixed = self._with(new, new.coefficients - weights @ np.diff(targets, axis=0))
            if not (self._move_toward(mixed) or self._move_toward(new)):
                return

    def _with(self, draft: Draft, coefficients: Floats) -> Draft:
        ends = np.cumsum([len(estimate.parts) for estimate in draft.estimates])
        pairs = zip(draft.estimates, np.split(coefficients, ends[:-1]), strict=True)
        return self._draft([estimate._replace(coefficients=own) for estimate, own in pairs])

    def _refitted(self, output: int, old: Estimate) -> Estimate:
        if not old.parts:
            return old
        options, prices = self._space.options, self._space.prices(self._record, output, old.parts)
        signals = self._signals(output)
        return Regressor(
            self._record, options, output, old.parts, old.parts, signals, prices
        ).best()

    def _move_toward(self, goal: Draft) -> bool:
        """Takes as much of a step as keeps the predictor from getting clearly worse."""
        old = dict(zip(self.draft.structure.parts, self.draft.coefficients, strict=True))
        before = np.array([old.get(part, 0.0) for part in goal.structure.parts])
        rows = np.count_nonzero(self._record.weights, axis=0)
        allowed = self.draft.squares * (1 + _SLACK / rows)
        for fraction in 0.5 ** np.arange(8):
            draft = self._with(goal, before + fraction * (goal.coefficients - before))
            if np.all(draft.squares <= allowed):
                self.draft = draft
                return True
        return False

    def _signals(self, output: int) -> Signals:
        draft, record = self.draft, self._record
        if not any(part.in_denominator for part in self._space.candidates[output]):
            return Signals(draft.residuals)
        estimate, ones = draft.estimates[output], np.ones(len(record.y))
        below = np.array([part.in_denominator for part in estimate.parts], dtype=bool)
        terms = [part.term for part in estimate.parts if part.in_denominator]
        regression, units = record.regression(terms, ones, ones, {})
        ones[record.depth :] += (estimate.coefficients[below] * units) @ regression.columns()[:-1]
        denominator = np.where(record.usable[:, output], ones, 1.0)
        return Signals(
            draft.residuals, record.target(output) - draft.residuals[:, output], denominator
        )
