"""The docstrings' examples and the manual's Python blocks run as written."""

import doctest
import importlib.util
import inspect
import pkgutil
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import nlident

ROOT = Path(__file__).parent.parent
MODULES = [
    module.name
    for module in pkgutil.walk_packages(nlident.__path__, "nlident.")
    if ".petab." not in module.name or importlib.util.find_spec("libsbml")
]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MANUAL if "```python" in page.read_text("utf-8")]


def test_docstrings():
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert not any(outcome.failed for outcome in outcomes)


def estimates_in(text):
    tables = "\n".join(re.findall(r"std\. error\n(.*?)\n\n", text, re.DOTALL))
    return [float(line.split()[1]) for line in tables.splitlines()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text = page.read_text("utf-8")
    for needed in re.findall(
        r"^(?:import|from) (dask|numba)|\.to_(control)\(|\.plot\(", text, re.MULTILINE
    ):
        pytest.importorskip("".join(needed) or "matplotlib")
    namespace = {"__name__": "manual"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    assert "nl" in namespace
    if page.parent.name == "examples":
        printed = estimates_in(capsys.readouterr().out)
        assert estimates_in(text) == pytest.approx(printed, rel=1e-3)
    for block in (
        re.findall(r"```c\n(#include.*?)```", text, re.DOTALL) if shutil.which("cc") else ()
    ):
        Path("main.c").write_text(block)
        subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "main.c", "-lm"], check=True)
        subprocess.run(["./a.out"], check=True)


def test_the_readme_shows_its_example_s_report(capsys):
    text = (ROOT / "README.md").read_text("utf-8")
    code, shown = re.findall(r"```(?:python|text)\n(.*?)```", text, re.DOTALL)
    exec(code.partition("result.plot")[0], {})
    # The first line has the last digits of the convergence, which depend on the machine.
    assert capsys.readouterr().out.splitlines()[1:] == shown.splitlines()[1:]


def test_links_lead_somewhere_and_the_api_page_is_complete():
    for page in MANUAL:
        for target in re.findall(r"\]\(([\w/.-]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8")))
    options = set(inspect.signature(nlident.fit).parameters) - {"model", "data"}
    assert {*nlident.__all__, *nlident.reference.__all__, *options} <= listed
