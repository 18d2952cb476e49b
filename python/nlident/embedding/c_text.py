"""Small pieces of C."""

import textwrap
from collections.abc import Iterable, Sequence


def function(name: str, arguments: str, lines: Sequence[str]) -> str:
    names = (argument.split()[-1].lstrip("*") for argument in arguments.split(","))
    unused = ", ".join(f"(void){each}" for each in names)
    return "\n  ".join([f"static void @_{name}({arguments}) {{", f"{unused};", *lines]) + "\n}"


def listed(items: Iterable[object]) -> str:
    """C has no empty array."""
    text = ", ".join(map(str, items)) or "0"
    return "\n  ".join(textwrap.wrap(text, 96, break_long_words=False, break_on_hyphens=False))


def quoted(text: str) -> str:
    """In UTF-8, with everything escaped that could end or bend a string, or be taken for ours."""
    plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_()[]^*+-.,:"
    encoded = text.encode("utf-8", "replace")
    return '"' + "".join(chr(b) if chr(b) in plain else f"\\{b:03o}" for b in encoded) + '"'
