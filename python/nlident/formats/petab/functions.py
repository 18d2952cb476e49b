"""An SBML model and its observables, as the functions of an ODEModel."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from nlident.errors import ModelError
from nlident.formats.petab.formulas import TIME, Call, Formula, symbols_of, value_of
from nlident.formats.petab.measurements import Measurements, flag_for
from nlident.formats.petab.sbml import Equations, SbmlEvent
from nlident.formats.petab.tables import Files
from nlident.models.events import Event
from nlident.parameters import Namespace

_Symbols = Callable[[str], Any]
_LONGEST_CHAIN = 60  # of symbols that are defined by each other


class Functions:
    def __init__(self, equations: Equations, files: Files, measured: Measurements) -> None:
        self._initial, self._rates = equations.initial, equations.rates
        self._sbml_events, self._assigned = equations.events, dict(equations.assigned)
        self._parameters, self._columns = set(files.parameters), measured.columns
        self._partly_set, self._placeholders = measured.partly_set, measured.placeholders
        self._log_bases, self._observables = measured.log_bases, measured.observables
        self._resets = [name for name in measured.columns if name in self._rates]
        self._resets *= measured.equilibrates
        self._noises = []
        for name in measured.observables:
            row = files.observables[name]
            row.choice("noiseDistribution", ("normal",))
            mean, noise = (
                equations.reader.parse(row.text(column), f"{row.where}: {column}")
                for column in ("observableFormula", "noiseFormula")
            )
            self._assigned[_observable(name)] = mean
            self._noises.append(noise)
            if name not in self._initial:
                self._assigned.setdefault(name, mean)
        self._check(equations.compartments, measured.has_steady_samples)

    def x0(self, p: Namespace) -> list[Any]:
        return list(map(self._at_start(p), self._rates)) or [0.0]

    def rates(self, x: Any, u: Any, p: Namespace, t: Any) -> list[Any]:
        symbol = self._at(x, u, p, t)
        return [value_of(rate, symbol) for rate in self._rates.values()] or [0.0]

    def outputs(self, x: Any, u: Any, p: Namespace, t: Any) -> list[Any]:
        values = map(self._at(x, u, p, t), map(_observable, self._observables))
        return [np.log(v) / k if k else v for v, k in zip(values, self._log_bases, strict=True)]

    def sigmas(self, x: Any, u: Any, p: Namespace, t: Any) -> list[Any]:
        symbol = self._at(x, u, p, t)
        return [value_of(noise, symbol) for noise in self._noises]

    def events(self) -> list[Event]:
        own = [Event(self._reset, at=0)] if self._resets else []
        return own + [each for event in self._sbml_events for each in self._converted(event)]

    def _reset(self, x: Any, u: Any, p: Namespace, t: Any) -> list[Any]:
        """After a preequilibration, a condition sets some states anew."""
        states = dict(zip(self._rates, x, strict=True))
        return [self._set(n, p, states.get) if n in self._resets else states[n] for n in states]

    def _converted(self, event: SbmlEvent) -> list[Event]:
        def then(x: Any, u: Any, p: Namespace, t: Any) -> list[Any]:
            symbol = self._at(x, u, p, t)
            return [value_of(event.assignments.get(name, name), symbol) for name in self._rates]

        def when(x: Any, u: Any, p: Namespace, t: Any) -> Any:
            return np.logical_or(value_of(event.trigger, self._at(x, u, p, t)), False)

        def if_due(x: Any, u: Any, p: Namespace, t: Any) -> Any:
            return np.where(when(x, u, p, t), then(x, u, p, t), x)

        def at(p: Namespace) -> Any:
            time = value_of(moment or 0.0, self._at_start(p))
            return np.where(time > 0, time, 0.0 if event.fires_at_start else -1e300)

        if (moment := self._moment(event.trigger)) is not None:
            return [Event(then, at=at)]
        return [Event(then, when=when), *[Event(if_due, at=0)] * event.fires_at_start]

    def _moment(self, trigger: Formula) -> Formula | None:
        """Of a trigger such as time >= 5, whose event comes before a sample at that time."""
        if isinstance(trigger, Call) and len(trigger.arguments) == 2:
            operation, (a, b) = trigger
            for time, other, tests in ((a, b, ("geq", "eq")), (b, a, ("leq", "eq"))):
                if time == TIME and operation in tests and not self._varying([other]):
                    return other
        return None

    def _varying(self, formulas: Collection[Formula]) -> set[str]:
        """The states and the time, as far as these depend on them."""
        pending, seen = [name for each in formulas for name in symbols_of(each)], set()
        while pending:
            if (name := pending.pop()) not in seen:
                seen.add(name)
                pending += symbols_of(self._assigned.get(name, 0.0))
        return seen & {TIME, *self._rates}

    def _check(self, compartments: Collection[str], has_steady_samples: bool) -> None:
        for name in compartments:
            if self._varying([name]):
                raise ModelError(f"the compartment {name} changes its size, which is not supported")
        for name in self._columns:
            if name in self._assigned or name in self._parameters:
                raise ModelError(f"a condition sets {name}, which has a rule or is a parameter")
        if has_steady_samples and TIME in self._varying(self._rates.values()):
            raise ModelError("the time inf is not supported for equations that read the time")

    def _set(self, name: str, p: Namespace, otherwise: _Symbols) -> Any:
        if name not in self._partly_set:
            return p[name]
        return np.where(p[flag_for(name)] > 0, p[name], otherwise(name))

    def _at_start(self, p: Namespace) -> _Symbols:
        def own_value(name: str) -> Any:
            formula = self._assigned.get(name, self._initial.get(name))
            if formula is None or (isinstance(formula, float) and math.isnan(formula)):
                raise ModelError(f"{name} has no value in the model or in the tables")
            return value_of(formula, symbol)

        def found(name: str) -> Any:
            if name in self._columns:
                return self._set(name, p, own_value)
            if name in self._parameters and name not in self._assigned:
                return p[name]
            return np.float64(0) if name == TIME else own_value(name)

        symbol = _remembering(found)
        return symbol

    def _at(self, x: Any, u: Any, p: Namespace, t: Any) -> _Symbols:
        known, at_start = {TIME: t, **dict(zip(self._rates, x, strict=False))}, self._at_start(p)

        def found(name: str) -> Any:
            if name in known:
                return known[name]
            if name in self._placeholders:
                return self._placeholder(name, u, p)
            return (
                value_of(self._assigned[name], symbol) if name in self._assigned else at_start(name)
            )

        symbol = _remembering(found)
        return symbol

    def _placeholder(self, name: str, u: Any, p: Namespace) -> Any:
        values, choice, number = self._placeholders[name]
        *others, value = (
            p[each] if isinstance(each, str) else np.float64(each) if number is None else u[number]
            for each in values
        )
        for place, other in enumerate(others):
            value = np.where(u[choice] == place, other, value)
        return value


def _observable(name: str) -> str:
    return f"<observable {name}>"


def _remembering(found: _Symbols) -> _Symbols:
    values: dict[str, Any] = {}
    opened: list[str] = []

    def symbol(name: str) -> Any:
        if name not in values:
            if name in opened or len(opened) > _LONGEST_CHAIN:
                raise ModelError(f"{name} is defined by itself, or by over {_LONGEST_CHAIN} others")
            opened.append(name)
            values[name] = found(name)
            opened.pop()
        return values[name]

    return symbol
