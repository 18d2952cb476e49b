"""A program that was written against a release still finds every name and argument."""

import json
from pathlib import Path

import pytest

import public_api

RELEASES = sorted(Path(__file__).with_name("released").glob("*.json"))


def breaks(old, new):
    """Whether some call that the old arguments allowed now fails, or means something else."""
    old_positional, new_positional = (
        [name for name, kind, _ in each if kind.startswith("POSITIONAL")] for each in (old, new)
    )
    if new_positional[: len(old_positional)] != old_positional:
        return True
    before, after = ({name: default for name, _, default in each} for each in (old, new))
    is_kept = all(
        name in after and default in (None, after[name]) for name, default in before.items()
    )
    added = [each for each in new if each[0] not in before and not each[1].startswith("VAR")]
    return not is_kept or any(default is None for _, _, default in added)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_python_signatures_still_hold(release):
    released, now = json.loads(release.read_text())["python"], public_api.python_api()
    assert not released.keys() - now.keys()
    assert not [name for name, old in released.items() if old and breaks(old, now[name] or [])]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_cpp_declarations_still_stand_in_their_order(release):
    now = public_api.cpp_api()
    for header, declarations in json.loads(release.read_text())["cpp"].items():
        remaining = iter(now[header])
        assert not [each for each in declarations if each not in remaining][:1], header


def test_a_break_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not breaks([a], [a, b])
    assert breaks([a, b], [a])
    assert breaks([b], [a, b])
    assert breaks([a, b], [a, [*b[:2], "2"]])
    assert breaks([a], [a, ["c", "KEYWORD_ONLY", None]])
