"""Compiles an FMU's sources, and packs them with the binary and the description."""

import hashlib
import io
import os
import re
import shlex
import shutil
import subprocess
import uuid
import warnings
import zipfile
from pathlib import Path
from typing import Any

from nlident._files import TemporaryFolder, write_whole
from nlident.embedding.fmi.description import model_description
from nlident.embedding.fmi.interface import Interface
from nlident.embedding.fmi.sources import sources
from nlident.embedding.plant import Plant

_COMPILERS = ("cc", "gcc", "clang")
_OPTIONS = ("-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden")


class _NoBinary(Exception):
    """With the reason."""


def imported_fmpy() -> Any:
    try:
        import fmpy
        import fmpy.fmi2
        import fmpy.fmi3
    except ImportError:
        raise ImportError("FMUs need the package FMPy: pip install 'nlident[fmi]'") from None
    return fmpy


def write_fmu(plant: Plant, path: str | os.PathLike[str]) -> None:
    fmpy, interface, identifier = imported_fmpy(), Interface(plant), _identifier(Path(path))
    texts = sources(interface, identifier)
    digest = hashlib.sha256(repr((texts, interface.names)).encode()).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    texts["guid.h"] = f'#define FMU_GUID "{guid}"\n'
    files = {"modelDescription.xml": model_description(interface, identifier, guid)}
    files |= {f"sources/{name}": text.encode("ascii") for name, text in texts.items()}
    try:
        binary = _compiled(texts, Path(fmpy.__file__).with_name("c-code"))
    except _NoBinary as reason:
        write_whole(path, _zipped(files))
        notice = f"the FMU has its sources but no binary, so its user must compile it: {reason}"
        warnings.warn(notice, stacklevel=3)
    else:
        files[f"binaries/{fmpy.platform}/{identifier}{fmpy.sharedLibraryExtension}"] = binary
        write_whole(path, _zipped(files))


def _identifier(path: Path) -> str:
    """It names the binary, and must be an identifier of C."""
    name = "_".join(re.findall("[A-Za-z0-9]+", path.stem))[:40]
    return name if name[:1].isalpha() else f"model{name}"


def _compiler() -> list[str]:
    if chosen := _words("CC"):
        if not shutil.which(chosen[0]):
            raise _NoBinary(f"CC names the C compiler {chosen[0]!r}, which was not found")
        return chosen
    if found := next(filter(shutil.which, _COMPILERS), None):
        return [found]
    raise _NoBinary(f"no C compiler was found; install one of {', '.join(_COMPILERS)}, or set CC")


def _words(variable: str) -> list[str]:
    return shlex.split(os.environ.get(variable, ""), posix=os.name == "posix")


def _compiled(texts: dict[str, str], headers: Path) -> bytes:
    compiler, folder = _compiler(), TemporaryFolder()
    for name, text in texts.items():
        (folder.path / name).write_text(text, "ascii")
    source, library = folder.path / "fmu.c", folder.path / "fmu.library"
    command = [*compiler, *_OPTIONS, *_words("CFLAGS"), f"-I{headers}"]
    command += [str(source), "-o", str(library), "-lm"]
    try:
        run = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise _NoBinary(f"{compiler[0]} could not be run: {error}") from None
    if run.returncode or not library.exists():
        raise _NoBinary(f"{compiler[0]} failed\n{run.stderr[:2000]}".rstrip())
    return library.read_bytes()


def _zipped(files: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, contents in files.items():
            entry = zipfile.ZipInfo(name)  # with no date, so that equal models give equal files
            entry.external_attr = (0o100755 if name.startswith("binaries") else 0o100644) << 16
            archive.writestr(entry, contents, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
