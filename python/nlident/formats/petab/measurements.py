"""PEtab's conditions and measurements, as experiments."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from nlident._faces import face_on, inner_of
from nlident.data import Data
from nlident.errors import DataError
from nlident.formats.petab.tables import Files, Row, as_number

Value = float | str  # a string names a parameter

LOG_BASES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_PLACEHOLDERS = "observableParameter", "noiseParameter"
_MOST_CELLS = 200_000_000


class Placeholder(NamedTuple):
    """A symbol that each measurement fills in. If it varies, two inputs say with what."""

    values: list[Value]  # the parameters that it may be, and then a number if there are any
    choice: int | None = None  # the input with its place among those
    number: int | None = None  # the input with the number


def flag_for(name: str) -> str:
    """The constant that says whether a condition sets this symbol."""
    return f"{name} is set"


class Measurements:
    def __init__(self, files: Files, constant_species: Collection[str]) -> None:
        self._files, self._species = files, constant_species
        self._groups: dict[tuple[str, str, bool], list[Row]] = defaultdict(list)
        for row in files.measurements:
            self._groups[self._key(row)].append(row)
        if not self._groups:
            raise DataError("the problem has no measurements")
        measured = {row.text("observableId") for row in files.measurements}
        self.observables = [name for name in files.observables if name in measured]
        self.log_bases = tuple(
            LOG_BASES[files.observables[name].choice("observableTransformation", (*LOG_BASES,))]
            for name in self.observables
        )
        used = [files.conditions[name] for key in self._groups for name in key[:2] if name]
        names = dict.fromkeys(name for row in used for name in row.cells if row.text(name))
        self.columns = [name for name in names if name not in ("conditionId", "conditionName")]
        self.partly_set = {n for n in self.columns if not all(row.text(n) for row in used)}
        self.equilibrates = any(before for before, _, _ in self._groups)
        self.has_steady_samples = any(is_steady for _, _, is_steady in self._groups)
        self.placeholders: dict[str, Placeholder] = {}
        self._inputs = 0
        self._overrides: dict[tuple[str, ...], dict[str, Value]] = {}
        self._find_placeholders()

    def data(self) -> list[Data]:
        return [self._experiment(*key, rows) for key, rows in self._groups.items()]

    def _key(self, row: Row) -> tuple[str, str, bool]:
        files, during = self._files, row.text("simulationConditionId")
        before, is_steady = row.text("preequilibrationConditionId"), row.number("time") == math.inf
        if (name := row.text("observableId")) not in files.observables:
            raise row.error(f"there is no observable {name!r:.40}")
        for name in (during, before or during):
            if name not in files.conditions:
                raise row.error(f"there is no condition {name!r:.40}")
        if is_steady and before not in ("", during):
            raise row.error("the time inf after another preequilibration is not supported")
        if row.number("time") < 0:
            raise row.error("the time is negative")
        return during if is_steady else before, during, is_steady

    def _value(self, row: Row, text: str) -> Value:
        number = as_number(text)
        if (number is None and text not in self._files.parameters) or number in (np.inf, -np.inf):
            raise row.error(f"{text!r:.40} is neither a finite number nor in the parameter table")
        return text if number is None else number

    def _filled(self, row: Row) -> dict[str, Value]:
        key = row.text("observableId"), *(row.text(f"{kind}s") for kind in _PLACEHOLDERS)
        if key not in self._overrides:
            self._overrides[key] = {
                f"{kind}{count}_{key[0]}": self._value(row, text.strip())
                for kind, texts in zip(_PLACEHOLDERS, key[1:], strict=True)
                for count, text in enumerate(texts.split(";") if texts else [], 1)
            }
            formulas = " ".join(self._files.observables[key[0]].cells.values())
            needed = re.findall(rf"\b(?:{'|'.join(_PLACEHOLDERS)})\d+_{key[0]}\b", formulas)
            if missing := [name for name in needed if name not in self._overrides[key]]:
                raise row.error(f"there is no value for {missing[0]}")
        return self._overrides[key]

    def _find_placeholders(self) -> None:
        seen: dict[str, dict[Value, None]] = defaultdict(dict)
        for row in self._files.measurements:
            for name, value in self._filled(row).items():
                seen[name][value] = None
        for name, values in seen.items():
            numbers = [value for value in values if not isinstance(value, str)]
            options: list[Value] = [
                *(value for value in values if isinstance(value, str)),
                *numbers[:1],
            ]
            choice, number = (self._new_input(count > 1) for count in (len(options), len(numbers)))
            self.placeholders[name] = Placeholder(options, choice, number)

    def _new_input(self, is_needed: bool) -> int | None:
        self._inputs += is_needed
        return self._inputs - 1 if is_needed else None

    def _constants(self, condition: str, before: str = "") -> dict[str, Value]:
        row, constants = self._files.conditions[condition], dict[str, Value]()
        for name in self.columns:
            text = row.text(name)
            if before and name in self._species:  # one that nothing changes stays as it was
                text = text or self._files.conditions[before].text(name)
            constants[name] = self._value(row, text) if text else 0.0
            if name in self.partly_set:
                constants[flag_for(name)] = float(bool(text))
        return constants

    def _experiment(self, before: str, during: str, is_steady: bool, rows: list[Row]) -> Data:
        """Replicates are samples at the same time."""
        repeats: Counter[tuple[float, str]] = Counter()
        keys = []
        for row in rows:
            sample = 0.0 if is_steady else row.number("time"), row.text("observableId")
            keys.append((sample[0], repeats[sample]))
            repeats[sample] += 1
        places = {key: place for place, key in enumerate(sorted(set(keys)))}
        if len(places) * (len(self.observables) + self._inputs) > _MOST_CELLS:
            raise DataError(f"the condition {during} would need over {_MOST_CELLS:,} values")
        y = np.full((len(places), len(self.observables)), np.nan)
        u = np.ones((len(places), self._inputs))
        columns = {name: column for column, name in enumerate(self.observables)}
        for row, key in zip(rows, keys, strict=True):
            column = columns[row.text("observableId")]
            y[places[key], column] = _transformed(row, self.log_bases[column])
            for name, value in self._filled(row).items():
                options, choice, number = self.placeholders[name]
                if choice is not None:
                    u[places[key], choice] = options.index(
                        value if isinstance(value, str) else options[-1]
                    )
                if number is not None and not isinstance(value, str):
                    u[places[key], number] = value
        data = Data(
            dict(zip(self.observables, y.T, strict=True)),
            u if self._inputs else None,
            t=[time for time, _ in places],
            t0=0,
            constants=self._constants(during, before),
            before=self._constants(before) if before else None,
        )
        log_bases = self.log_bases if any(self.log_bases) else ()
        return face_on(Data, inner_of(data).changed(is_settled=not before, log_bases=log_bases))


def _transformed(row: Row, log_base: float) -> float:
    value = row.number("measurement")
    if math.isinf(value) or (log_base and value <= 0):
        raise row.error("the measurement must be finite, and on a log scale positive")
    return math.log(value) / log_base if log_base else value
