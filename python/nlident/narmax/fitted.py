"""The public face of a NARMAX model with its coefficients."""

from collections.abc import Sequence
from typing import Any

from nlident._checks import whole_number
from nlident._faces import Face, Immutable
from nlident._types import Floats
from nlident.data import Data, as_experiments, one_or_each
from nlident.embedding.plant import Plant
from nlident.experiments import Experiment
from nlident.models.embeddable import Exportable
from nlident.narmax.equation import Equation


class FittedNarmax(Immutable, Face[Equation], Exportable):
    """The `model` of a NARMAX fit.

    Attributes
    ----------
    params : dict
        The coefficients, by the names of their terms.
    terms : list
        The terms' names, as `Narmax(terms=...)` takes them.
    error_reduction : dict
        The share of the target's sum of squares that each term explains after those before it.
    equation : str
    memory : int
        The longest lag of an output or input, and so the first sample that can be computed.
    y_offset, u_offset : array
        What is subtracted from each channel before the terms are formed; usually 0.
    """

    @property
    def params(self) -> dict[str, float]:
        return dict(
            zip(self._inner.structure.names(), self._inner.coefficients.tolist(), strict=True)
        )

    @property
    def error_reduction(self) -> dict[str, float]:
        return dict(zip(self._inner.structure.names(), self._inner.ratios.tolist(), strict=True))

    @property
    def terms(self) -> list[Any]:
        structure = self._inner.structure
        names = [
            [structure.term_name(part) for part in structure.parts if part.output == output]
            for output in range(structure.vocabulary.outputs)
        ]
        return names[0] if len(names) == 1 else names

    @property
    def equation(self) -> str:
        return self._inner.structure.equation(self._inner.coefficients)

    @property
    def y_offset(self) -> Floats:
        return self._inner.structure.offsets[0].copy()

    @property
    def u_offset(self) -> Floats:
        return self._inner.structure.offsets[1].copy()

    @property
    def memory(self) -> int:
        return self._inner.structure.memory

    def __repr__(self) -> str:
        return self.equation

    def simulate(
        self, data: Data | Sequence[Data], warmup: int = 0, *, threads: int | None = None
    ) -> Floats | list[Floats]:
        """A free run, in the shape of `data.y`; a list for several experiments.

        The first `warmup` outputs are the measured ones, and no later one is read. Any more that
        the lags need are those that the training data began with.
        """
        warmup = whole_number(warmup, "warmup", 0)
        experiments = as_experiments(data, self._inner.labels.matched)
        return one_or_each(data, self._inner.simulate(experiments, warmup, threads))

    def predict(
        self, data: Data | Sequence[Data], steps: int = 1, *, threads: int | None = None
    ) -> Floats | list[Floats]:
        """Each output as predicted from the measurements up to `steps` samples before it.

        The first outputs, which the lags need, are the measured ones. In a gap, predictions stand
        in for the measurements.
        """
        steps = whole_number(steps, "steps", 1)
        experiments = as_experiments(data, self._inner.labels.matched)
        return one_or_each(data, self._inner.predict(experiments, steps, threads))

    def _plant(self, example: Experiment | None) -> Plant:
        return self._inner.plant(example)
