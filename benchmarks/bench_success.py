"""How often each search reaches the goal of a test problem."""

import hashlib
import importlib.metadata
import json
from pathlib import Path

import pytest

import nlident as nl
from jobs.problems import PROBLEMS, successes

pytestmark = pytest.mark.filterwarnings("ignore")
HERE = Path(__file__).parent
KEPT = HERE / "results" / "peer_successes.json"


def fingerprint():
    """Of everything on which the peers' counts depend."""
    sources = [
        (HERE / name).read_text("utf-8") for name in ("jobs/problems.py", "peers/searches.py")
    ]
    versions = [importlib.metadata.version(name) for name in ("numpy", "scipy", "cma", "pygmo")]
    return hashlib.sha256(repr(sources + versions).encode()).hexdigest()


def peer_successes(name):
    """These take minutes, are seeded and do not depend on nlident, so they are kept in a file."""
    from peers.searches import SEARCHES

    kept = json.loads(KEPT.read_text()) if KEPT.exists() else {}
    if kept.get("fingerprint") != fingerprint():
        kept = {"fingerprint": fingerprint()}
    if name not in kept:
        kept[name] = {peer: successes(solve, name) for peer, solve in SEARCHES.items()}
        KEPT.write_text(json.dumps(kept, indent=1) + "\n")
    return kept[name]


def ours(method):
    return lambda problem, budget, seed: (
        nl.minimize(
            problem.noisy(seed), None, problem.bounds, method, seed, budget, mode="batched"
        ).x
    )


@pytest.mark.parametrize("name", PROBLEMS)
def test_success_rates(row, name):
    own = {method.title(): successes(ours(method), name) for method in ("orthogonal", "foraging")}
    row("search", name, own | peer_successes(name))
