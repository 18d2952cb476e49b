"""Files that are written whole or not at all, and folders that do not outlast their process."""

import contextlib
import os
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import IO

_TEMPORARY = re.compile(r"\.nlident-[0-9a-f]{32}")
_FOLDER = "nlident-unpacked-"
_SETTLING_TIME = 2.0  # seconds, within which a new folder has been locked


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


class TemporaryFolder:
    """Removed with this object, or at exit, or else by the next process that makes one."""

    def __init__(self) -> None:
        import multiprocessing.util  # whose finalisers also run in a pool's processes

        for other in Path(tempfile.gettempdir()).glob(f"{_FOLDER}*"):
            with contextlib.suppress(OSError):
                marker = other / "in use"
                if other.is_symlink() or time.time() - marker.stat().st_mtime < _SETTLING_TIME:
                    continue
                with marker.open("r+b") as file:
                    _lock(file, must=True)
                _remove_folder(other, file)
        root = Path(tempfile.mkdtemp(prefix=_FOLDER))
        marker_file = (root / "in use").open("xb")
        multiprocessing.util.Finalize(self, _remove_folder, (root, marker_file), exitpriority=0)
        _lock(marker_file)
        self.path = root / "contents"
        self.path.mkdir()


def _remove_folder(root: Path, marker: IO[bytes]) -> None:
    marker.close()
    if sys.platform == "win32":  # which fails while its owner has it open
        (root / "in use").unlink()
    shutil.rmtree(root, ignore_errors=True)


def _lock(file: IO[bytes], must: bool = False) -> None:
    """Until it is closed, or its process ends. On Windows, an open file cannot be removed."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # On a file system without locks, a writer that loses its file starts again.
            if must or isinstance(error, BlockingIOError):
                raise
