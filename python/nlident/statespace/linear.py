"""Linear systems in NumPy, so that hundreds of starts can be compared with none compiled."""

import math

import numpy as np

from nlident._types import Floats

_JUST_INSIDE = 1 - 1e-12


def recurrence(matrix: Floats, first: Floats, drive: Floats) -> Floats:
    """Every x of x[t + 1] = x[t] @ matrix + drive[t], where an x has several rows.

    The record is cut into blocks that advance together: from 0 to find where each begins, and
    then again from there.
    """
    samples, rows, size = drive.shape
    length = math.isqrt(samples - 1) + 1
    blocks = -(-samples // length)
    padded = np.zeros((blocks * length, rows, size))
    padded[:samples] = drive
    steps = padded.reshape(blocks, length, rows, size).swapaxes(0, 1).reshape(length, -1, size)
    ends = np.zeros_like(steps[0])
    for step in steps:
        ends = ends @ matrix + step
    across, starts = np.linalg.matrix_power(matrix, length), [first]
    for end in ends.reshape(blocks, rows, size)[:-1]:
        starts.append(starts[-1] @ across + end)
    x, states = np.vstack(starts), np.empty_like(steps)
    for index, step in enumerate(steps):
        states[index], x = x, x @ matrix + step
    in_order = states.reshape(length, blocks, rows, size).swapaxes(0, 1)
    return in_order.reshape(-1, rows, size)[:samples]


def spectral_radius(matrix: Floats) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())


def stabilised(matrix: Floats, reflect: bool) -> Floats:
    """Poles outside the unit circle are reflected in it, or else moved onto it."""
    if spectral_radius(matrix) < 1:
        return matrix
    from scipy.linalg import schur  # slow to import

    triangle, basis = schur(matrix)
    first = 0
    while first < len(matrix):
        is_pair = first + 1 < len(matrix) and triangle[first + 1, first] != 0
        block = slice(first, first := first + 1 + is_pair)
        if (radius := spectral_radius(triangle[block, block])) >= 1:
            triangle[block, block] *= _JUST_INSIDE / radius ** (1 + reflect)
    return np.asarray(basis @ triangle @ basis.T)
