"""Bidiagonal least squares and forward regression, on whole matrices."""

from typing import Any

import numpy as np

from nlident._types import Floats


def mbls(A: Any, b: Any, tolerance: float = 1e-14, max_iterations: int = 10_000) -> Floats:
    """The recurrences as the paper proves them, from x = 0, stopping on backward error."""
    r = np.array(b, dtype=float)
    x, w, v = np.zeros(A.shape[1]), np.zeros(A.shape[1]), np.zeros(A.shape[0])
    u, eta, size, data = A.T @ r, 1.0, 0.0, np.linalg.norm(r)
    for iteration in range(max_iterations):
        beta = np.linalg.norm(u)
        gradient, residual = beta * abs(eta), np.linalg.norm(r)
        if beta == 0 or gradient <= tolerance * size * residual or residual <= tolerance * data:
            break
        u, beta = u / beta, beta * (iteration > 0)
        v = A @ u - beta * v
        alpha = np.linalg.norm(v)
        v, w, size = v / alpha, (u - beta * w) / alpha, max(size, float(np.hypot(alpha, beta)))
        eta = v @ r
        x, r = x + eta * w, r - eta * v
        u = A.T @ v - alpha * u
    return x


def forward_regression(candidates: Any, target: Any, count: int) -> tuple[list[int], Floats]:
    """The columns chosen one by one for their error reduction ratio, and those ratios."""
    columns, residual = np.array(candidates, dtype=float), np.array(target, dtype=float)
    whole, total = np.sum(columns**2, axis=0), residual @ residual
    chosen, ratios = [], []
    for _ in range(count):
        norms = np.sum(columns**2, axis=0)
        usable = norms > 1e-22 * whole
        if not usable.any():
            break
        gains = np.where(usable, (residual @ columns) ** 2 / np.where(usable, norms, 1), -1)
        best = int(np.argmax(gains >= gains.max() * (1 - 1e-9)))
        unit = columns[:, best] / np.sqrt(norms[best])
        for _ in range(2):
            columns -= np.outer(unit, unit @ columns)
            residual -= unit * (unit @ residual)
        chosen.append(best)
        ratios.append(gains[best] / total)
    return chosen, np.array(ratios)
