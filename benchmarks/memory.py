import subprocess
import sys

import pytest

_SCRIPT = """
import sys
sys.path[:] = {path!r}

def kilobytes(field):
    return int(open("/proc/self/status").read().split(field)[1].split()[0])

{setup}
open("/proc/self/clear_refs", "w").write("5")
before = kilobytes("VmRSS:")
{work}
print(kilobytes("VmHWM:") - before)
"""


def extra_megabytes(setup, work):
    """The peak resident memory of a new process during `work`, above what it had after `setup`."""
    if sys.platform != "linux":
        pytest.skip("memory is read from /proc")
    script = _SCRIPT.format(path=sys.path, setup=setup, work=work)
    return (
        int(subprocess.run([sys.executable, "-c", script], check=True, capture_output=True).stdout)
        / 1024
    )
