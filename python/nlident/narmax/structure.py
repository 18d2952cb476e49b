"""A NARMAX model's terms and coefficients, and their form as a state-space model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nlident._types import Flags, Floats, Objects
from nlident.models.equations import Discrete, dynamic
from nlident.models.traced import Function
from nlident.narmax.terms import INPUT, NOISE, OUTPUT, Term, Vocabulary, has_noise
from nlident.parameters import Namespace


class Part(NamedTuple):
    """One term's place in a model."""

    output: int
    term: Term
    in_denominator: bool = False


@dataclass(frozen=True)
class Structure:
    """The variables are deviations from `offsets`, which has the outputs' and then the inputs'."""

    vocabulary: Vocabulary
    parts: tuple[Part, ...]
    offsets: tuple[Floats, Floats]

    def __getstate__(self) -> dict[str, Any]:
        """Without the models that are made from it."""
        return {name: self.__dict__[name] for name in ("vocabulary", "parts", "offsets")}

    @cached_property
    def is_process(self) -> Any:
        return np.array([not has_noise(part.term) for part in self.parts], dtype=bool)

    @cached_property
    def process(self) -> "Structure":
        """Without the noise terms."""
        if self.is_process.all():
            return self
        return replace(self, parts=tuple(part for part in self.parts if not has_noise(part.term)))

    @cached_property
    def states(self) -> list[tuple[int, int, int]]:
        """The kind, channel and lag of each past value that is remembered."""
        deepest: dict[tuple[int, int], int] = {}
        for part in self.parts:
            for _, kind, channel, lag in part.term:
                deepest[kind, channel] = max(deepest.get((kind, channel), 0), lag)
        states = [(*key, lag) for key in sorted(deepest) for lag in range(1, deepest[key] + 1)]
        return states or [(NOISE, 0, 1)]  # a dynamic model has at least one

    @property
    def memory(self) -> int:
        """The samples that come before the first that can be computed."""
        return max(
            (lag for part in self.parts for _, kind, _, lag in part.term if kind != NOISE),
            default=0,
        )

    def names(self) -> list[str]:
        return [self._prefix(part.output) + self.term_name(part) for part in self.parts]

    def term_name(self, part: Part) -> str:
        return "/" * part.in_denominator + self.vocabulary.name(part.term)

    def _prefix(self, output: int) -> str:
        return f"{self.vocabulary.signal_name(OUTPUT, output)}: " * (self.vocabulary.outputs > 1)

    def state_at(self, y: Floats, u: Floats, sample: int) -> Floats:
        """The state that the samples before this one make, with no noise."""
        signals = {OUTPUT: y, INPUT: u}
        return np.array(
            [
                signals[kind][sample - lag, channel] if kind != NOISE and lag <= sample else 0.0
                for kind, channel, lag in self.states
            ]
        )

    @cached_property
    def free_run(self) -> Discrete:
        """Feeds back its own outputs, with no noise. Its one parameter is the coefficients, `c`."""
        return self._model(self._step_freely)

    @cached_property
    def delays(self) -> list[int]:
        """How far back each output is remembered."""
        return [
            max(
                (lag for kind, channel, lag in self.states if (kind, channel) == (OUTPUT, output)),
                default=0,
            )
            for output in range(self.vocabulary.outputs)
        ]

    @cached_property
    def delayed_run(self) -> Discrete:
        """A free run that shows each output `delays` late, and so begins with its initial state."""
        return self._model(self._step_freely, self._delayed_outputs)

    def _delayed_outputs(self, x: Objects, u: Objects, p: Namespace, t: object) -> list[Any]:
        present = self._outputs(x, u, p, t)
        return [
            x[self.states.index((OUTPUT, output, delay))] if delay else present[output]
            for output, delay in enumerate(self.delays)
        ]

    @cached_property
    def predictor(self) -> Discrete:
        """Feeds back measurements. Its inputs are those of `predictor_inputs`."""
        return self._model(self._step_measured)

    def _model(self, step: Function, output: Function | None = None) -> Discrete:
        params = {"c": np.zeros(len(self.parts))}
        return dynamic(Discrete, step, params, np.zeros(len(self.states)), output or self._outputs)

    def _outputs(self, x: Objects, u: Objects, p: Namespace, t: object) -> list[Any]:
        past = dict(zip(self.states, x, strict=True))
        functions = self.vocabulary.functions
        values: dict[Term, Any] = {(): 1.0}

        def value(term: Term) -> Any:
            if term not in values and len(term) > 1:
                values[term] = value(term[:-1]) * value(term[-1:])
            elif term not in values:
                function, kind, channel, lag = term[0]
                signal = past[kind, channel, lag] if lag else u[channel]
                signal = signal if kind == NOISE else signal - self.offsets[kind][channel]
                values[term] = functions[function](signal) if function else signal
            return values[term]

        def side(output: int, in_denominator: bool) -> Any:
            own = self._own(output, in_denominator)
            return np.sum(np.array([0.0, *(p.c[i] * value(part.term) for i, part in own)]))

        return [
            self.offsets[OUTPUT][output] + side(output, False) / (1 + side(output, True))
            for output in range(self.vocabulary.outputs)
        ]

    def _own(self, output: int, in_denominator: bool) -> Iterator[tuple[int, Part]]:
        for index, part in enumerate(self.parts):
            if (part.output, part.in_denominator) == (output, in_denominator):
                yield index, part

    def _shifted(self, x: Objects, newest: dict[int, Any]) -> list[Any]:
        return [
            newest[kind][channel] if lag == 1 else x[index - 1]
            for index, (kind, channel, lag) in enumerate(self.states)
        ]

    def _step_freely(self, x: Objects, u: Objects, p: Namespace, t: object) -> list[Any]:
        y = self._outputs(x, u, p, t)
        return self._shifted(x, {OUTPUT: y, INPUT: u, NOISE: [0.0] * len(y)})

    def _step_measured(self, x: Objects, u: Objects, p: Namespace, t: object) -> list[Any]:
        predicted = np.array(self._outputs(x, u, p, t))
        measured, known, trusted = u[self.vocabulary.inputs :].reshape(3, -1)
        y, noise = np.where(known, measured, predicted), np.where(trusted, measured - predicted, 0)
        return self._shifted(x, {OUTPUT: y, INPUT: u, NOISE: noise})

    def equation(self, coefficients: Floats) -> str:
        def side(output: int, in_denominator: bool) -> str:
            text = "1" * in_denominator
            for index, part in self._own(output, in_denominator):
                size, name = f"{abs(coefficients[index]):.6g}", self.vocabulary.name(part.term)
                sign = (" - " if text else "-") if coefficients[index] < 0 else " + " * bool(text)
                text += sign + (f"{size} {name}" if part.term else size)
            return text or "0"

        lines = []
        for output in range(self.vocabulary.outputs):
            top, bottom = side(output, False), side(output, True)
            right = top if bottom == "1" else f"({top}) / ({bottom})"
            lines.append(f"{self.vocabulary.signal_name(OUTPUT, output)}(t) = {right}")
        offsets = [
            f"{self.vocabulary.signal_name(kind, channel)} from {offset:.15g}"
            for kind in (OUTPUT, INPUT)
            for channel, offset in enumerate(self.offsets[kind])
            if offset
        ]
        return "\n".join(lines + [f"in deviations: {', '.join(offsets)}"] * bool(offsets))


def predictor_inputs(u: Floats, y: Floats, trusted: Flags | None = None) -> Floats:
    """Where y is NaN the prediction stands in. The noise is 0 where it is not `trusted`."""
    known = ~np.isnan(y)
    return np.hstack([u, np.where(known, y, 0.0), known, known if trusted is None else trusted])
