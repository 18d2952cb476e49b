"""An FMU's file, and what it says of its variables. Nothing here runs the FMU's code."""

import hashlib
import io
import math
import os
import zipfile
from collections.abc import Iterable
from typing import Any, NamedTuple

from nlident.embedding.fmi.archive import imported_fmpy
from nlident.errors import ModelError

MAX_BYTES = 1_000_000_000  # packed, and unpacked

# By the name of a variable's type, which is also in those of its getter and setter.
TYPES = {
    2: {"Real": "f8", "Integer": "i4", "Boolean": "i4"},
    3: {"Float64": "f8", "Float32": "f4", "Boolean": "?"}
    | {
        f"{sign}Int{8 * n}": f"{code}{n}"
        for sign, code in (("", "i"), ("U", "u"))
        for n in (1, 2, 4, 8)
    },
}
_NO_LIMIT = 1e30  # tools write a large number for a limit that there is not
_MOST_LISTED = 30


class Variable(NamedTuple):
    name: str
    reference: int
    type: str
    shape: tuple[int, ...]
    causality: str
    is_settable: bool  # before a run
    start: str | None
    lower: float
    upper: float

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_real(self) -> bool:
        return self.type in ("Real", "Float64", "Float32")


class Archive:
    """It holds the file's contents, so that it can travel to other machines."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        fmpy, self.name = imported_fmpy(), os.fspath(path)
        with open(path, "rb") as file:
            if (size := os.fstat(file.fileno()).st_size) > MAX_BYTES:
                raise ModelError(
                    f"{self.name!r} has {size:,} bytes, and the limit is {MAX_BYTES:,}"
                )
            self.contents = file.read(MAX_BYTES)
        self.digest = hashlib.sha256(self.contents).hexdigest()
        try:
            self._files = self._checked_files()
            self._describe(fmpy.read_model_description(io.BytesIO(self.contents), validate=False))
        except ModelError:
            raise
        except Exception as error:  # the readers of ZIP and XML, and FMPy, each have their own
            raise ModelError(
                f"{self.name!r} is not an FMU, or is damaged: {error!s:.200}"
            ) from None
        self.require_binary()

    def require_binary(self) -> None:
        fmpy = imported_fmpy()
        platform = fmpy.platform if self.version == 2 else fmpy.platform_tuple
        if f"binaries/{platform}/{self.identifier}{fmpy.sharedLibraryExtension}" in self._files:
            return
        paths = [name.split("/") for name in self._files]
        others = sorted({path[1] for path in paths if path[0] == "binaries" and len(path) > 2})
        has_sources = any(path[0] == "sources" and path[-1].endswith(".c") for path in paths)
        raise ModelError(
            f"{self.name!r} has no binary for this platform, {platform}; it has "
            + (_listed(others) if others else "none")
            + (". `fmpy compile` can build one from its sources" if has_sources else "")
        )

    def with_causality(self, causality: str) -> list[Variable]:
        return [each for each in self.variables.values() if each.causality == causality]

    def parameter(self, name: str) -> Variable:
        """A parameter, or anything else whose start can be set, such as a state."""
        if (found := self.variables.get(name)) and found.is_settable:
            return found
        return self._among(name, (v for v in self.variables.values() if v.is_settable), "parameter")

    def input(self, name: str) -> Variable:
        return self._among(name, self.with_causality("input"), "input")

    def output(self, name: str) -> Variable:
        """An output, or any other variable."""
        return self.variables.get(name) or self._among(
            name, self.with_causality("output"), "output"
        )

    def _among(self, name: str, variables: Iterable[Variable], kind: str) -> Variable:
        known = {each.name: each for each in variables}
        if name in known:
            return known[name]
        import difflib  # slow to import

        close = difflib.get_close_matches(str(name), known, n=1)
        ordered = sorted(known, key=lambda each: known[each].causality != kind)
        raise ModelError(
            f"the FMU has no numeric {kind} {name!r}; "
            + (f"did you mean {close[0]!r}? " if close else "")
            + f"it has {_listed(ordered) if known else 'none'}"
        )

    def _checked_files(self) -> set[str]:
        with zipfile.ZipFile(io.BytesIO(self.contents)) as archive:
            if (size := sum(each.file_size for each in archive.infolist())) > MAX_BYTES:
                raise ModelError(
                    f"{self.name!r} unpacks to {size:,} bytes, and the limit is {MAX_BYTES:,}"
                )
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"{damaged!r} fails its checksum")
            return set(archive.namelist())

    def _describe(self, description: Any) -> None:
        self.version, interface = int(description.fmiVersion[0]), description.coSimulation
        if self.version not in TYPES or interface is None:
            raise ModelError(
                f"{self.name!r} is not a co-simulation FMU of FMI 2 or 3; export it again as one"
            )
        self.token, self.identifier = str(description.guid), str(interface.modelIdentifier)
        if set(self.identifier) & set("/\\"):
            raise ValueError(f"its model identifier is {self.identifier!r}")
        self.takes_any_step = bool(interface.canHandleVariableCommunicationStepSize)
        self.is_single = bool(interface.canBeInstantiatedOnlyOncePerProcess)
        tolerance = getattr(description.defaultExperiment, "tolerance", None)
        self.tolerance = None if tolerance is None else float(tolerance)
        variables = (_variable(each, self.version) for each in description.modelVariables)
        self.variables = {each.name: each for each in variables if each.type in TYPES[self.version]}


def _variable(given: Any, version: int) -> Variable:
    is_given = given.causality in ("parameter", "input") or given.initial in ("exact", "approx")
    return Variable(
        given.name,
        int(given.valueReference),
        {2: "Integer", 3: "Int64"}[version] if given.type == "Enumeration" else given.type,
        tuple(given.shape or ()),
        given.causality,
        is_given and given.variability != "constant" and given.causality != "structuralParameter",
        given.start,
        _limit(given, "min", -math.inf),
        _limit(given, "max", math.inf),
    )


def _limit(given: Any, name: str, otherwise: float) -> float:
    text = getattr(given, name) or getattr(given.declaredType, name, None)
    return float(text) if text and abs(float(text)) < _NO_LIMIT else otherwise


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return ", ".join(map(repr, names[:_MOST_LISTED])) + more
