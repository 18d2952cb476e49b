"""A fitted model used elsewhere: exported as C, or stepped from Python."""

import ctypes

import numpy as np
import pytest

from jobs import duffing, fused


@pytest.mark.parametrize("options", ["-O2", "-O3 -march=native"])
def test_an_exported_step(race, row, target, tmp_path, options):
    data, flags = duffing.silverbox(), options.split()
    loop = fused.compiled(fused.LOOP, tmp_path / "loop.so", *flags).run
    loop.restype = ctypes.c_double
    rest = ctypes.c_long(len(data)), data.u.ctypes, duffing.START.ctypes, ctypes.c_double(data.dt)
    ours = fused.compiled(duffing.model().to_c(), tmp_path / "ours.so", *flags).model_step
    theirs = fused.compiled(fused.STEP, tmp_path / "theirs.so", *flags).hand_step
    assert loop(ours, *rest) == pytest.approx(loop(theirs, *rest), rel=1e-10)
    times = race(exported=lambda: loop(ours, *rest), by_hand=lambda: loop(theirs, *rest))
    limit = {"Limit": "C written by hand", "Share": times["by_hand"] / times["exported"]}
    row("limits", f"Exported step, with `{options}`", limit)
    target(
        f"Exported step, time over hand-written C, {options}",
        times["exported"] / times["by_hand"],
        at_most=1.2,
    )


def test_a_stepper_call(race, row, target):
    data = duffing.silverbox()[:10_000]
    stepper, out = duffing.model().stepper(data.dt), np.empty(1)
    numbers, arrays = data.u.tolist(), list(data.u[:, None])
    times = race(
        numbers=lambda: [stepper.step(u) for u in numbers],
        arrays=lambda: [stepper.step(u, out=out) for u in arrays],
    )
    for name, seconds in times.items():
        each = 1e6 * seconds / len(data)
        row("costs", f"One call of a stepper with {name}", {"Measured": f"{each:.2g} µs"})
        target(f"Stepper call with {name}, microseconds", each, at_most=2)
