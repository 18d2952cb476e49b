"""What a model remembers of its data, so that other data are read in the same way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlident._checks import frozen
from nlident._times import Clock
from nlident._types import Floats
from nlident.errors import DataError
from nlident.experiments import Experiment, columns, inputs_of

Names = tuple[str, ...]


class Labels(NamedTuple):
    inputs: Names | None = None
    outputs: Names | None = None
    clock: Clock | None = None

    @staticmethod
    def of(experiments: Sequence[Experiment]) -> "Labels":
        return Labels(
            next(filter(None, (data.input_names for data in experiments)), None),
            next(filter(None, (data.output_names for data in experiments)), None),
            next(filter(None, (data.clock for data in experiments)), None),
        )

    def updated(self, experiments: Sequence[Experiment]) -> "Labels":
        """After a fit to these, which have been matched."""
        new, first = Labels.of(experiments), experiments[0]

        def kept(names: Names | None, signal: Floats | None) -> Names | None:
            return names if signal is not None and len(names or ()) == signal[:1].size else None

        return Labels(
            new.inputs or kept(self.inputs, first.u),
            new.outputs or kept(self.outputs, first.y),
            new.clock,
        )

    def completed(self, data: Experiment) -> "Labels":
        """With any names that only these data, which have been matched, have."""
        return self._replace(
            inputs=self.inputs or data.input_names, outputs=self.outputs or data.output_names
        )

    def matched(self, data: Experiment) -> Experiment:
        """With the columns in the remembered order. Columns without those names stay in place."""
        if order := _order(self.inputs, data.input_names, "u"):
            data = data.changed(u=_taken(data.u, order), input_names=self.inputs)
        if order := self._output_order(data):
            y, weights = _taken(data.y, order), _taken(data.weights, order)
            data = data.changed(y=y, weights=weights, output_names=self.outputs)
        return data

    def as_given(self, data: Experiment, outputs: Floats) -> Floats:
        """A model's outputs, on the last axis, in the order of the data's own columns."""
        order = self._output_order(data)
        return outputs[..., np.argsort(order)] if order else outputs

    def _output_order(self, data: Experiment) -> list[int] | None:
        is_as_wide = len(self.outputs or ()) == len(data.output_names or ())
        return _order(self.outputs, data.output_names, "y") if is_as_wide else None


class InputsByName(NamedTuple):
    """Of a function that reads u["name"]."""

    names: Names  # of the columns that it was traced with
    needed: Names

    def matched(self, data: Experiment) -> Experiment:
        given = data.input_names or ()
        if given == self.names:
            return data
        if unclear := [name for name in self.needed if given.count(name) != 1]:
            raise DataError(f"the model reads u[{unclear[0]!r}], but {columns_named(given)}")
        u = np.zeros((len(data), len(self.names)))
        for column, name in zip(u.T, self.names, strict=True):
            if name in given:
                column[:] = inputs_of(data)[:, given.index(name)]
        return data.changed(u=frozen(u), input_names=self.names)


def columns_named(names: Sequence[str]) -> str:
    if not names:
        return "the columns of u have no names; pass u as a DataFrame or a dict"
    return f"the columns of u are {_listed(names)}"


def misplaced(known: Names, given: Names) -> str | None:
    """A name that both have, but in different places."""
    places = {name: place for place, name in enumerate(known)}
    pairs = enumerate(given)
    return next((n for i, n in pairs if n in places and known[i : i + 1] != (n,)), None)


def clock_doubt(known: Clock | None, experiments: Sequence[Experiment]) -> str | None:
    """For a model that reads t: whether t starts from different moments, without being asked to."""
    clocks = {f"experiment {i}": data.clock for i, data in enumerate(experiments) if data.clock}
    name, unasked = next(((n, c) for n, c in clocks.items() if not c.is_chosen), ("", None))
    others = ({"the data of the fit": known} if known else {}) | clocks
    for other_name, other in others.items():
        if unasked and not unasked.agrees_with(other):
            return (
                f"the model reads t, which is 0 at {unasked} in "
                f"{name if len(experiments) > 1 else 'these data'}, but at {other} in "
                f"{other_name}. Give each Data an origin=, the same one if they share a clock"
            )
    return None


def _order(known: Names | None, given: Names | None, signal: str) -> list[int] | None:
    """Where each known column is among the given ones; None if they are to stay as they are."""
    if not known or not given or known == given:
        return None
    places = {name: place for place, name in enumerate(given)}
    if len(places) == len(given) and len(set(known) & places.keys()) == len(known):
        return [places[name] for name in known]
    if misplaced(known, given) is not None:
        raise DataError(
            f"the model has the columns {_listed(known)} in {signal}, but these data "
            f"have {_listed(given)}; rename them, or pass a plain array in the model's order"
        )
    return None


def _taken(signal: Floats | None, order: list[int]) -> Floats | None:
    return None if signal is None else frozen(np.ascontiguousarray(columns(signal)[:, order]))


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(map(repr, names)):.400}"
