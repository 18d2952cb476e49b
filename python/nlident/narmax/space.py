"""The terms that may be in a model, and those that must."""

import copy
from collections.abc import Callable

import numpy as np

from nlident._types import Floats
from nlident.errors import ModelError
from nlident.narmax.record import Record
from nlident.narmax.regressor import Options, Regressor, Signals
from nlident.narmax.structure import Part
from nlident.narmax.terms import INPUT, MAX_DEGREE, NOISE, OUTPUT, Vocabulary, has_noise, products


class Space:
    """The candidates, and the terms that are forced, of each output."""

    def __init__(self, options: Options, vocabulary: Vocabulary) -> None:
        specification = options.specification
        self.options, self.vocabulary = options, vocabulary
        process = [v for kind in (OUTPUT, INPUT) for v in specification.variables(vocabulary, kind)]
        variables = process + specification.variables(vocabulary, NOISE)
        searched = []
        if specification.searches:
            searched = [(term, False) for term in products(variables, specification.degree)]
            searched += [(t, True) for t in products(process, specification.denominator_degree)[1:]]
        self.forced, self.candidates, self.variables = [], [], []
        for output in range(vocabulary.outputs):
            given = specification.given(vocabulary, output)
            self.forced.append([Part(output, *each) for each in given])
            self.candidates.append(
                [Part(output, *each) for each in dict.fromkeys(searched + given)]
            )
            self._check_size(output)
            self.variables.append({*variables, *(v for term, _ in given for v in term)})
        if not any(self.candidates):
            raise ModelError("a model needs at least one term, and `terms` has none")
        degrees = [len(part.term) for part in max(self.candidates, key=len)]
        self._rivals = np.maximum(np.cumsum(np.bincount(degrees, minlength=MAX_DEGREE + 1)), 1)
        self.size = max(map(len, self.candidates))

    def regressor(
        self, record: Record, output: int, among: list[Part], signals: Signals
    ) -> Regressor:
        """For some of one output's candidates."""
        allowed = set(among)
        forced = [part for part in self.forced[output] if part in allowed]
        return Regressor(
            record, self.options, output, among, forced, signals, self.prices(record, output, among)
        )

    def prices(self, record: Record, output: int, parts: list[Part]) -> Floats:
        """What each term must gain in log-likelihood, doubled.

        Among many candidates some fit the noise by chance. The extended BIC allows for that with
        the number that are no more complicated, which also settles ties for the simpler term.
        """
        criterion, rows = (
            self.options.specification.criterion,
            np.count_nonzero(record.weights[:, output]),
        )
        if criterion in ("aic", "bic"):
            return np.full(len(parts), 2.0 if criterion == "aic" else np.log(rows))
        return np.log(rows) + 2 * np.log(self._rivals[[len(part.term) for part in parts]])

    def has(self, is_wanted: Callable[[Part], bool]) -> bool:
        return any(is_wanted(part) for parts in self.candidates for part in parts)

    def with_polynomial(self, chosen: list[list[Part]]) -> "Space":
        """The same, with the numerator's process terms settled."""
        other = copy.copy(self)
        other.forced = [
            list(dict.fromkeys(a + b)) for a, b in zip(chosen, self.forced, strict=True)
        ]
        other.candidates = [
            own + [part for part in parts if part.in_denominator or has_noise(part.term)]
            for own, parts in zip(chosen, self.candidates, strict=True)
        ]
        return other

    def _check_size(self, output: int) -> None:
        size = self.options.specification.n_terms
        forced, available = (
            len(process_parts(each[output])) for each in (self.forced, self.candidates)
        )
        if size is not None and not forced <= size <= available:
            raise ModelError(
                f"n_terms is {size}, but there are {available:,} candidate process terms, "
                f"of which {forced} are forced in"
            )


def process_parts(parts: list[Part]) -> list[Part]:
    return [part for part in parts if not has_noise(part.term)]


def polynomial_parts(parts: list[Part]) -> list[Part]:
    return [part for part in process_parts(parts) if not part.in_denominator]
