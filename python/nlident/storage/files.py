"""The entry points `save` and `load`."""

import json
import os
from pathlib import Path
from typing import Any

from nlident._files import write_whole
from nlident.errors import DataError, ModelError
from nlident.result import Result
from nlident.storage import models, results
from nlident.storage.fields import DamagedError, Field

VERSION = 2
MAX_BYTES = 250_000_000
# Parsed, each of these takes many times its size in the file.
_MOST_PARTS = (
    (b"[{", 2_000_000, "lists and objects"),
    (b'"', 8_000_000, "quotes"),
    (b",", 20_000_000, "values"),
)
_HEAD_BYTES = 1_000_000  # within which a file of ours has said that it is one


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a Result, or a model alone, as JSON. The data are not included.

    The file is replaced whole or not at all.
    """
    is_result = isinstance(result, Result)
    document = {
        "format": "nlident",
        "version": VERSION,
        "model": models.written(result.model if is_result else result),
        "result": results.written(result) if is_result else None,
    }
    contents = (_laid_out(document, "") + "\n").encode("ascii")
    if len(contents) > MAX_BYTES:
        raise ModelError(f"the file would have {len(contents):,} bytes, and may have {MAX_BYTES:,}")
    if excess := _excess(contents):
        raise ModelError(f"the file would have {excess}")
    write_whole(path, contents)


def load(path: str | os.PathLike[str]) -> Any:
    """The Result or model that `save` wrote. Nothing in the file is run as Python.

    Raises DataError if it is not such a file, is damaged, or is from a newer version of nlident.
    """
    name = os.fspath(path)
    document = _parsed(Path(path))
    if not isinstance(document, dict) or document.get("format") != "nlident":
        raise DataError(f"{name!r} is not a file of nlident")
    try:
        root = Field(document, "file")
        if (version := root["version"].whole(1, 2**63)) > VERSION:
            raise DataError(
                f"{name!r} has format version {version}, and this nlident reads up to "
                f"{VERSION}; upgrade it"
            )
        model = models.read(root["model"])
        return results.read(root["result"], model) if root["result"].optional() else model
    except DataError:
        raise
    except (DamagedError, ValueError) as error:
        raise DataError(f"{name!r} is damaged: {error}") from None


def _parsed(path: Path) -> Any:
    """None if it is plainly something else."""
    with path.open("rb") as file:
        if (size := os.fstat(file.fileno()).st_size) > MAX_BYTES:
            raise DataError(f"{str(path)!r} has {size:,} bytes, and the limit is {MAX_BYTES:,}")
        head = file.read(_HEAD_BYTES)
        if b'"nlident"' not in head.replace(b"\0", b""):  # in any of JSON's encodings
            return None
        contents = head + file.read(MAX_BYTES - len(head))
    if excess := _excess(contents):
        raise DataError(f"{str(path)!r} has {excess}")
    try:
        return json.loads(contents)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{str(path)!r} is cut short or damaged: {error!s:.200}") from None


def _excess(contents: bytes) -> str | None:
    for marks, most, what in _MOST_PARTS:
        if len(contents) > most and (count := sum(map(contents.count, marks))) > most:
            return f"{count:,} {what}, and the limit is {most:,}"
    return None


def _laid_out(value: Any, indent: str) -> str:
    """A line for each field and each line of the report, but not for each number."""
    inner = indent + " "
    if isinstance(value, dict) and "shape" not in value:
        lines = [f'{inner}"{key}": {_laid_out(each, inner)}' for key, each in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | str):
        return "[\n" + ",\n".join(inner + _laid_out(each, inner) for each in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
