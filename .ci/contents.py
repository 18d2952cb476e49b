"""Checks that an sdist and a wheel hold all that they should of the tracked files, and no more."""

import subprocess
import sys
import tarfile
import zipfile
from importlib.machinery import EXTENSION_SUFFIXES

BUILT = {
    f"nlident/_core{EXTENSION_SUFFIXES[0]}",
    "nlident/lib/libnlident.a",
    *(
        f"nlident/lib/cmake/nlident/nlident-{name}.cmake"
        for name in ("config", "config-version", "targets", "targets-release")
    ),
}


def compare(archive: str, found: set[str], expected: set[str]) -> None:
    if found != expected:
        sys.exit(f"{archive} lacks {sorted(expected - found)} and adds {sorted(found - expected)}")
    print(f"{archive}: {len(found)} files, as expected")


def moved(names: list[str], old: str, new: str) -> set[str]:
    return {new + name.removeprefix(old) for name in names if name.startswith(old)}


tracked = subprocess.check_output(["git", "ls-files"], text=True).splitlines()
with tarfile.open(sys.argv[1]) as sdist:
    compare(
        "the sdist",
        {member.name.partition("/")[2] for member in sdist if member.isfile()},
        {name for name in tracked if not name.startswith(".")} | {"PKG-INFO"},
    )
with zipfile.ZipFile(sys.argv[2]) as wheel:
    compare(
        "the wheel",
        {name for name in wheel.namelist() if ".dist-info/" not in name and name[-1] != "/"},
        moved(tracked, "python/", "") | moved(tracked, "cpp/include/", "nlident/include/") | BUILT,
    )
