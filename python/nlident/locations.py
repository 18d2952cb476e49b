"""Where the installed package keeps the C++ library."""

from pathlib import Path

from nlident import _core


def get_cmake_dir() -> str:
    """The folder to give CMake as `nlident_DIR`, for `find_package(nlident)`."""
    return _installed("lib/cmake/nlident")


def get_include() -> str:
    """The folder to put on a compiler's include path, for `#include <nlident/model.h>`."""
    return _installed("include")


def _installed(folder: str) -> str:
    # In an editable install this file stays in the checkout, but what was built does not.
    return str(Path(_core.__file__).parent / folder)
