"""A PEtab problem's files, as rows of text."""

import codecs
import csv
import io
import math
import os
from pathlib import Path
from typing import NamedTuple

import yaml
from libsbml import SyntaxChecker

from nlident.errors import DataError

MAX_BYTES = 250_000_000

_NEEDED = {
    "parameter": ("parameterId", "parameterScale", "estimate"),
    "condition": ("conditionId",),
    "observable": ("observableId", "observableFormula", "noiseFormula"),
    "measurement": ("observableId", "simulationConditionId", "measurement", "time"),
}

_OPTIONAL = (
    "lowerBound upperBound nominalValue objectivePriorType objectivePriorParameters "
    "observableTransformation noiseDistribution preequilibrationConditionId "
    "observableParameters noiseParameters"
)


class Row(NamedTuple):
    cells: dict[str, str]
    where: str

    def text(self, column: str, default: str = "") -> str:
        value = self.cells.get(column, "")
        return default if value.lower() in ("", "nan") else value

    def number(self, column: str, default: float | None = None) -> float:
        text = self.text(column)
        if not text and default is not None:
            return default
        if (value := as_number(text)) is None:
            raise self.error(f"{column} must be a number with a decimal point, not {text!r:.40}")
        return value

    def choice(self, column: str, known: tuple[str, ...]) -> str:
        """By default the first."""
        if (text := self.text(column, known[0])) not in known:
            raise self.error(
                f"{column} {text!r:.40} is not supported; it may be {', '.join(known)}"
            )
        return text

    def error(self, message: str) -> DataError:
        return DataError(f"{self.where}: {message}")


class Files(NamedTuple):
    sbml: str
    parameters: dict[str, Row]
    conditions: dict[str, Row]
    observables: dict[str, Row]
    measurements: list[Row]


def as_number(text: str) -> float | None:
    try:
        value = float(text) if text.isascii() and "_" not in text else math.nan
    except ValueError:
        return None
    return None if math.isnan(value) else value


def read_files(path: str | os.PathLike[str]) -> Files:
    index = _index_file(Path(path))
    try:
        document = yaml.safe_load(_text(index))
    except (yaml.YAMLError, RecursionError) as error:
        raise DataError(f"{index.name} is not YAML: {error}") from None
    if not isinstance(document, dict) or "format_version" not in document:
        raise DataError(f"{index.name} is not a PEtab problem, as it has no format_version")
    if (version := str(document["format_version"])).partition(".")[0] != "1":
        raise DataError(f"{index.name} has PEtab format {version:.20}, and only 1 is supported")
    problems = document.get("problems")
    if not (isinstance(problems, list) and len(problems) == 1 and isinstance(problems[0], dict)):
        raise DataError(f"{index.name} must list exactly one of `problems`")

    def paths(entry: dict[str, object], key: str) -> list[Path]:
        names = entry.get(key)
        names = names if isinstance(names, list) else [names]
        if not names or not all(isinstance(name, str) and "://" not in name for name in names):
            raise DataError(f"{index.name} must name local files as {key}")
        return [index.parent / str(name) for name in names]

    def rows(kind: str) -> list[Row]:
        found = paths(problems[0], f"{kind}_files") if kind != "parameter" else None
        files = found or paths(document, "parameter_file")
        return [row for file in files for row in _rows(file, _NEEDED[kind])]

    if len(models := paths(problems[0], "sbml_files")) > 1:
        raise DataError(f"{index.name} has several sbml_files, and only one is supported")
    keyed = (_by_id(rows(kind), f"{kind}Id") for kind in ("parameter", "condition", "observable"))
    parameters, conditions, observables = keyed
    return Files(_text(models[0]), parameters, conditions, observables, rows("measurement"))


def _index_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    found = [file for file in sorted(path.glob("*.y*ml")) if "problems" in _text(file)]
    if len(found) != 1:
        raise DataError(
            f"{str(path)!r} has {len(found)} PEtab problems; give the path of one's YAML"
        )
    return found[0]


def _text(file: Path) -> str:
    if file.stat().st_size > MAX_BYTES or not file.is_file():
        raise DataError(f"{file.name} must be a file of at most {MAX_BYTES:,} bytes")
    contents = file.read_bytes()
    is_wide = contents.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Whatever is read from a file is ASCII, so a legacy code page can only spoil a description.
    text = contents.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    if "\0" in text:
        raise DataError(f"{file.name} is not text in UTF-8; save it so")
    return text


def _rows(file: Path, needed: tuple[str, ...]) -> list[Row]:
    reader = csv.reader(io.StringIO(_text(file), newline=None), delimiter="\t")
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(f"{file.name}, line {reader.line_num}: {error}") from None
    (_, header), *lines = [line for line in lines if any(line[1])] or [(0, [])]
    optional = _OPTIONAL.split() if needed != _NEEDED["condition"] else []
    known = {_letters(name): name for name in (*needed, *optional)}
    for name in header:  # or an optional column would silently count as absent
        if (meant := known.get(_letters(name), name)) not in header:
            raise DataError(f"{file.name} has the column {name!r:.40}, which PEtab spells {meant}")
    if missing := [name for name in needed if name not in header]:
        raise DataError(
            f"{file.name} has no column {missing[0]}. Its first line must have the names of the "
            f"columns, with tabs between them, but it is {chr(9).join(header)!r:.100}"
        )
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise DataError(f"{file.name} has the column {repeated[0]} twice")
    rows = []
    for number, cells in lines:
        row = Row(dict(zip(header, cells, strict=False)), f"{file.name}, line {number}")
        if any(cells[len(header) :]) or row.cells.pop("", ""):
            raise row.error("there is a value in a column without a name")
        rows.append(row)
    return rows


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name)).lower().removesuffix("s")


def _by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if not SyntaxChecker.isValidSBMLSId(name := row.cells.get(column, "")):
            raise row.error(f"{column} {name!r:.40} is not a valid identifier")
        if name in found and found[name].cells != row.cells:
            raise row.error(f"{column} {name} is also on {found[name].where}")
        found[name] = row
    return found
