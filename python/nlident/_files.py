"""Writes a file whole or not at all."""

import contextlib
import os
import re
import sys
from pathlib import Path
from typing import IO

_TEMPORARY = re.compile(r"\.nlident-[0-9a-f]{32}")


def write_whole(given: str | os.PathLike[str], contents: bytes) -> None:
    """Also removes what an earlier writer left in the same folder when it was killed."""
    path = Path(os.path.realpath(given))
    if path.exists() and not path.is_file():
        raise ValueError(f"{str(path)!r} is there, and is not a regular file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {str(path.parent)!r}")
    _remove_abandoned(path.parent)
    for _ in range(10):
        # Another writer may take the new file for an abandoned one, in the moment before its lock.
        with contextlib.suppress(FileNotFoundError, BlockingIOError):
            return _replace(path, contents)
    return _replace(path, contents)


def _replace(path: Path, contents: bytes) -> None:
    temporary = path.with_name(f".nlident-{os.urandom(16).hex()}")
    try:
        with temporary.open("xb") as file:
            _lock(file)
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
            with contextlib.suppress(OSError):
                temporary.chmod(path.stat().st_mode & 0o777)
            if sys.platform == "win32":  # which cannot rename an open file
                file.close()
            os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _remove_abandoned(folder: Path) -> None:
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if _TEMPORARY.fullmatch(entry.name) and entry.is_file(follow_symlinks=False):
                with contextlib.suppress(OSError):
                    with open(entry, "r+b") as file:
                        _lock(file)
                    os.unlink(entry)


def _lock(file: IO[bytes]) -> None:
    """Until it is closed, or its process ends. On Windows, an open file cannot be removed."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:  # this file system has no locks; a writer that loses its file starts again
            pass
