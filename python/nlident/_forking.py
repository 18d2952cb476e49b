"""Keeps a forked child from inheriting a lock that another thread of its parent was holding."""

import functools
import itertools
import os
import sys
import threading
import time
import traceback

# LLVM cannot be used in a child that was forked while another thread was inside it.
COMPILING = threading.RLock()

_LONGEST_WAIT = 10.0  # seconds, for an import


def _before() -> None:
    COMPILING.acquire()
    deadline = time.monotonic() + _LONGEST_WAIT
    while _is_importing_elsewhere() and time.monotonic() < deadline:
        time.sleep(0.01)


def _is_importing_elsewhere() -> bool:
    """Whether another thread is in one of the imports that the package leaves until they are
    needed. The child would wait for it for ever."""
    frames = vars(sys)["_current_frames"]()
    frames.pop(threading.get_ident(), None)
    for frame in frames.values():
        modules = [str(each.f_globals.get("__name__")) for each, _ in traceback.walk_stack(frame)]
        for inner, outer in itertools.pairwise(modules):
            if inner.startswith("importlib") and outer.partition(".")[0] == "nlident":
                return True
    return False


def _in_child() -> None:
    COMPILING.release()
    if sys.version_info >= (3, 12):
        return
    # Until then, a cached property has one lock for all instances.
    modules = [each for name, each in list(sys.modules.items()) if name.startswith("nlident.")]
    values = (value for module in modules for value in vars(module).values())
    classes = {value for value in values if isinstance(value, type)}
    for member in (member for kind in classes for member in vars(kind).values()):
        if isinstance(member, functools.cached_property):
            vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=COMPILING.release, after_in_child=_in_child)
