"""`identify` on public rigs, and a neural state-space model against jax-sysid.

NLIDENT_JAX_SYSID is the Python of an environment that has jax-sysid. NLIDENT_LONG=1 adds a fit to
the Wiener-Hammerstein data that takes some ten minutes.
"""

import json
import os
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import benchmark_data
import nlident as nl
import wiener_hammerstein
from internals import forget_programs
from peers import jax_sysid_fit

pytestmark = pytest.mark.filterwarnings("ignore::nlident.FitWarning")

# The warm-up, and the score to reach: 10% above that of a linear model that was chosen with sight
# of the test data, or for the two nonlinear rigs far below it.
SMALL_RIGS = {
    "hair dryer": (20, 1.1 * 0.130),
    "winding": (50, 1.1 * 0.260),
    "glass furnace": (20, 1.1 * 0.369),
    "stirred tank": (50, 0.015),
    "generator": (20, 0.06),
}
PUBLISHED = 0.241  # mV on the Wiener-Hammerstein test data


def timed(function, *arguments, **options):
    forget_programs()
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def shown(row, rig, result, score, seconds):
    [winner] = [each.name for each in result.candidates if each.chosen]
    row("identify", rig, {"Chosen": winner, "Test error": score, "Time": f"{seconds:.0f} s"})


@pytest.mark.parametrize("rig", SMALL_RIGS)
def test_identify_on_a_small_rig(rig, row, target):
    train, test = benchmark_data.generator() if rig == "generator" else benchmark_data.daisy(rig)
    warmup, aim = SMALL_RIGS[rig]
    result, seconds = timed(nl.identify, train, threads=2)
    score = benchmark_data.relative_score(result.model, test, warmup)
    shown(row, rig.capitalize(), result, f"{score:.3g} of the spread", seconds)
    target(f"identify, {rig}, error", score, at_most=aim)
    target(f"identify, {rig}, s", seconds, at_most=30)


@pytest.mark.parametrize(("rig", "aim"), [("Silverbox", 0.30), ("Wiener-Hammerstein", 0.35)])
def test_identify_on_a_large_rig(rig, aim, row, target):
    if rig == "Silverbox":
        train, tests = benchmark_data.silverbox()
        test = tests["multisine"]
    else:
        train, test = benchmark_data.wiener_hammerstein()
    result, seconds = timed(nl.identify, train, threads=2)
    score = 1000 * benchmark_data.score(result.model, test, 50)
    shown(row, rig, result, f"{score:.3f} mV", seconds)
    target(f"identify, {rig}, mV", score, at_most=aim)
    target(f"identify, {rig}, s", seconds, at_most=300)


def test_wiener_hammerstein_as_blocks(row):
    train, test = benchmark_data.wiener_hammerstein()
    result, seconds = timed(wiener_hammerstein.fit, train, threads=1)
    score = 1000 * benchmark_data.score(result.model, test, 50)
    measured = f"{score:.3f} mV in {seconds:.2g} s"
    row("costs", "The Wiener-Hammerstein example, as three blocks", {"Measured": measured})


@pytest.mark.skipif(not os.environ.get("NLIDENT_LONG"), reason="needs NLIDENT_LONG=1")
def test_wiener_hammerstein_at_length(row, target):
    train, test = benchmark_data.wiener_hammerstein()
    model = nl.StateSpace(8, hidden=16)
    result, seconds = timed(nl.fit, model, train, max_iterations=220, threads=2)
    score = 1000 * benchmark_data.score(result.model, test, 50)
    measured = f"{score:.3f} mV in {seconds:.0f} s"
    row("costs", f"Wiener-Hammerstein by `{model}`", {"Measured": measured})
    target("Wiener-Hammerstein at length, mV", score, at_most=PUBLISHED)
    target("Wiener-Hammerstein at length, s", seconds, at_most=900)


@pytest.mark.skipif(not os.environ.get("NLIDENT_JAX_SYSID"), reason="needs NLIDENT_JAX_SYSID")
@pytest.mark.parametrize(
    ("rig", "order", "hidden"), [("Silverbox", 2, 8), ("Wiener-Hammerstein", 6, 16)]
)
def test_time_to_the_cost_of_jax_sysid(rig, order, hidden, tmp_path, row, target):
    """Both times include compilation. jax-sysid has 1,000 evaluations, and a long L-BFGS memory."""
    read = benchmark_data.silverbox if rig == "Silverbox" else benchmark_data.wiener_hammerstein
    train = read()[0][:10_000]
    y, u = ((each - each.mean()) / each.std() for each in (train.y, train.u))
    data = nl.Data(y, u)
    # A subspace estimate, beside units that have no effect yet.
    untrained = nl.fit(nl.StateSpace(order, hidden), data, validation=data, max_iterations=0)
    np.savez(tmp_path / "start.npz", y=y, u=u, x0=untrained.model.x0, **untrained.params)
    command = [os.environ["NLIDENT_JAX_SYSID"], Path(jax_sysid_fit.__file__), "start.npz", "1000"]
    flags = {"XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"}
    printed = subprocess.check_output(command, cwd=tmp_path, env=os.environ | flags, text=True)
    peer = json.loads(printed.splitlines()[-1])
    goal = peer["error"] * len(data) / 2
    reached = []

    def watch(state):
        reached.extend([time.process_time()] * (state.cost <= goal))
        return bool(reached)

    forget_programs()
    began = time.process_time()
    nl.fit(untrained.model, data, validation=data, max_iterations=1000, threads=1, callback=watch)
    seconds = reached[0] - began
    measured = f"{seconds:.2g} s, against its {peer['seconds']:.2g} s"
    label = f"Reaching jax-sysid's cost on {rig} data, with {order} states and {hidden} units"
    row("costs", label, {"Measured": measured})
    target(f"{label}, share of its time", seconds / peer["seconds"], at_most=1 / 3)
