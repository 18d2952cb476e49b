"""Measures one call in a new process."""

import subprocess
import sys

import pytest

_SCRIPT = """
import sys, time, warnings
sys.path[:] = {path!r}
warnings.simplefilter("ignore")

def kilobytes(field):
    return int(open("/proc/self/status").read().split(field)[1].split()[0])

from {module} import {factory}
work = {factory}(*{arguments!r})
open("/proc/self/clear_refs", "w").write("5")
before, start = kilobytes("VmRSS:"), time.perf_counter()
work()
print(time.perf_counter() - start, (kilobytes("VmHWM:") - before) / 1024)
"""


def first_call(factory, *arguments):
    """The seconds, and the peak megabytes above the data, of `factory(*arguments)()`.

    Both include loading LLVM and compiling the model.
    """
    if sys.platform != "linux":
        pytest.skip("memory is read from /proc")
    script = _SCRIPT.format(
        path=sys.path, module=factory.__module__, factory=factory.__name__, arguments=arguments
    )
    done = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    return tuple(map(float, done.stdout.split()))
