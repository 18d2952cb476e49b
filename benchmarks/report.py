"""Runs the benchmarks, and writes the tables and chart of docs/performance.md and the README.

    python benchmarks/report.py                           # everything
    python benchmarks/report.py benchmarks/bench_fit.py   # one group; the other figures are kept
    python benchmarks/report.py -k tanks                  # any of pytest's selectors
    python benchmarks/report.py --no-run                  # only writes what was measured before

It needs the extra `bench`, the public data in NLIDENT_DATA, and an idle machine.
"""

import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from internals import vector_width
from publishing import chart, tables

ROOT = Path(__file__).resolve().parent.parent
KEPT = ROOT / "benchmarks" / "results" / "measured.json"
PAGES = ROOT / "docs" / "performance.md", ROOT / "README.md"
PACKAGES = "numpy", "scipy", "llvmlite", "numba", "jax", "casadi", "fastcan", "sysidentpy"
PACKAGES += "cma", "pygmo", "lmfit", "dask", "statsmodels", "fmpy", "amici", "libroadrunner"


def machine():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {each.name.lower(): each.version for each in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    return {
        "processor": found[1] if found else platform.processor(),
        "cores": os.cpu_count(),
        "width": vector_width(),
        "software": f"{platform.system()}, Python {platform.python_version()}, {versions}",
    }


def measure(selectors):
    """Returns the figures by test, and pytest's status. A test that fails gives no figures."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.json"
        options = ["-q", "--benchmark-quiet", f"--record={path}"]
        if not any(each.startswith("benchmarks") for each in selectors):
            options.append("benchmarks")
        done = subprocess.run([sys.executable, "-m", "pytest", *options, *selectors], cwd=ROOT)
        return json.loads(path.read_text()) if path.exists() else {}, done.returncode


def remeasure(selectors):
    """Updates the kept figures. Only a whole run that succeeds drops the earlier ones."""
    here = machine()
    kept = json.loads(KEPT.read_text()) if KEPT.exists() else {"machine": here, "tests": {}}
    is_same_machine = kept["machine"] == here
    if selectors and not is_same_machine:
        sys.exit("The kept figures are from other hardware or versions, so measure all of them.")
    tests, status = measure(selectors)
    if status and not is_same_machine:
        sys.exit(status)
    if selectors or status:
        tests = kept["tests"] | tests
    KEPT.write_text(json.dumps({"machine": here, "tests": tests}, indent=1) + "\n")
    return status


def publish():
    """Fills each part of a page between <!-- name --> and <!-- end -->."""
    kept = json.loads(KEPT.read_text())
    tests = [kept["tests"][name] for name in sorted(kept["tests"], key=lambda n: n.split("::")[0])]
    surveys, rows = ([each for test in tests for each in test[k]] for k in ("surveys", "rows"))
    parts = tables.parts(kept["machine"], surveys, rows)

    def filled(found):
        return f"<!-- {found[1]} -->\n\n{parts.get(found[1], 'Not measured.')}\n\n<!-- end -->"

    for page in PAGES:
        text = re.sub(r"(?s)<!-- (\w+) -->.*?<!-- end -->", filled, page.read_text("utf-8"))
        page.write_text(text, "utf-8")
    chart.draw(surveys, ROOT / "docs" / "images" / "performance.png")


if __name__ == "__main__":
    status = 0 if sys.argv[1:] == ["--no-run"] else remeasure(sys.argv[1:])
    publish()
    sys.exit(status)
