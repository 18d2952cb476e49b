"""Runs the worked examples, and renews the pictures and the reports that their pages show."""

import contextlib
import io
import os
import re
from pathlib import Path

HERE = Path(__file__).resolve().parent
BLOCK = re.compile(r"```python\n(.*?)```(\n\n```text\n.*?```)?", re.DOTALL)


def renewed(text: str) -> str:
    namespace: dict[str, object] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], namespace)
        report = f"\n\n```text\n{printed.getvalue()}```" if block[2] else ""
        return f"```python\n{block[1]}```{report}"

    return BLOCK.sub(run, text)


if __name__ == "__main__":
    os.chdir(HERE.parent / "images")
    for page in sorted(HERE.glob("*.md")):
        page.write_text(renewed(page.read_text("utf-8")), "utf-8")
