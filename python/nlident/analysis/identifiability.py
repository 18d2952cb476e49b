"""Which unknowns the data leave open, and what of them they do determine."""

import itertools
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from nlident._types import Flags, Floats
from nlident.solvers.problem import LeastSquares
from nlident.solvers.subproblem import singular_triplets

_SINGULAR = 1e-10  # for columns of unit length
_INVOLVED = 1e-5  # an unknown's share in a direction that the data do not see
_ALLOWED_DEVIANCE = 6.6  # 99%
_LARGE = 50  # unknowns
_MOST_NAMED = 12
_LARGEST_EXPLAINED = 6  # unknowns in a combination


class Inverse:
    """Of J'J, which is root'root in the directions that the data see. `blind` are the others."""

    def __init__(self, root: Floats, blind: Floats, norms: Floats) -> None:
        self.root, self.blind, self.norms = root, blind, norms
        self.diagonal: Floats = np.einsum("ij,ij->j", root, root)
        self.is_open: Flags = (blind != 0).any(axis=0)


def inverted(matrix: Floats) -> Inverse:
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    units = np.where(norms, norms, 1.0)
    scaled = matrix / units
    if (root := _regular_root(scaled)) is not None:
        return Inverse(root / units, np.empty((0, len(units))), norms)
    _, values, directions = singular_triplets(scaled)
    seen = values > _SINGULAR
    blind = directions[~seen] * (np.linalg.norm(directions[~seen], axis=0) > _INVOLVED)
    return Inverse(directions[seen] / values[seen, None] / units, blind / units, norms)


def _regular_root(matrix: Floats) -> Floats | None:
    """Spares a large matrix its singular values, if none of them can be near to `_SINGULAR`."""
    if not len(matrix) >= matrix.shape[1] >= _LARGE:
        return None
    triangle = np.linalg.qr(matrix, mode="r")
    if abs(np.diag(triangle)).min() <= _SINGULAR:
        return None
    root = np.linalg.inv(triangle).T
    return root if np.linalg.norm(root) < 0.01 / _SINGULAR else None


def vague_unknowns(matrix: Floats, inverse: Inverse, noise: float, ranges: Floats) -> Flags:
    """Those that the data confine less than their plausible ranges do.

    With the ranges as priors, these owe most of their variance to some prior, and it is not small.
    """
    errors = np.where(inverse.is_open, np.inf, noise * np.sqrt(inverse.diagonal))
    if not (noise > 0 and np.any(errors > 0.3 * ranges)):
        return np.zeros(len(ranges), dtype=bool)
    root = inverted(np.vstack([matrix, np.diag(noise / ranges)])).root
    covariance = root.T @ root
    variances, owed = np.diag(covariance), np.sum((covariance * (noise / ranges)) ** 2, axis=1)
    return (owed > variances / 2) & (noise * np.sqrt(variances) > 0.1 * ranges)


def switched_off(
    problem: LeastSquares,
    theta: Floats,
    ends: tuple[Floats, Floats],
    vague: Flags,
    noise: float,
) -> Flags:
    """Those that lose their effect where a vague unknown is at an end of its range, if the data
    allow it to be there. The slopes at theta alone would make them look determined."""
    found, ranges = np.zeros_like(vague), (ends[1] - ends[0]) / 2
    cost = problem.value(theta)
    for index, end in itertools.product(np.flatnonzero(vague)[:_MOST_NAMED], ends):
        there = np.where(np.arange(len(theta)) == index, end, theta)
        rise, factor = 2 * (problem.value(there) - cost), problem.factor(there)
        if not np.isfinite(factor).all():
            continue
        limits = np.column_stack([np.diag(noise / ranges), np.zeros(len(theta))])
        others = np.delete(np.vstack([factor, limits]), index, axis=1)
        removable = np.asarray(np.linalg.qr(others, mode="r"))[:-1, -1]
        if rise - removable @ removable < _ALLOWED_DEVIANCE * noise**2:
            found |= np.linalg.norm(factor[:, :-1], axis=0) * ranges < noise
    return found


def listed(names: list[str], chosen: Flags) -> str:
    picked = [names[index] for index in np.flatnonzero(chosen)]
    more = f" and {len(picked) - _MOST_NAMED} more" if len(picked) > _MOST_NAMED else ""
    return ", ".join(picked[:_MOST_NAMED]) + more


def combinations(
    matrix: Floats,
    chosen: Flags,
    theta: Floats,
    names: list[str],
    change: Callable[[Floats], float],
) -> list[str]:
    """The products or sums of the chosen unknowns that the data determine.

    `change` is that of the cost at a point. It tells a product from a sum.
    """
    places = np.flatnonzero(chosen)
    if len(places) > 5 * _MOST_NAMED:
        return []
    norms = np.linalg.norm(matrix[:, places], axis=0)
    _, values, directions = singular_triplets(matrix[:, places] / norms)
    blind, found = directions[values < 1e-7], []
    for group in _connected(abs(blind.T @ blind) > 1e-6):
        if not 2 <= len(group) <= _LARGEST_EXPLAINED:
            continue
        values, vectors = np.linalg.eigh(blind[:, group].T @ blind[:, group])
        seen, own = vectors.T[values < 0.5] * norms[group], places[group]
        unseen, here = vectors.T[values >= 0.5].sum(axis=0) / norms[group], theta[own]
        forms = [
            (_sum, _echelon(seen), here + 0.1 * unseen / np.max(abs(unseen) / (abs(here) + 1e-300)))
        ]
        if np.all(here != 0):
            shift = unseen / here
            forms.append(
                (_product, _echelon(seen * here), here * np.exp(0.1 * shift / abs(shift).max()))
            )
        trials = [np.array(theta) for _ in forms]
        for trial, (_, _, moved) in zip(trials, forms, strict=True):
            trial[own] = moved
        changes = [abs(change(trial)) for trial in trials]
        write, rows, _ = forms[int(np.argmin(changes))]
        is_exact = min(changes) <= 1e-4 * max(changes) or len(forms) == 1
        texts = [write(row, [names[index] for index in own]) for row in rows]
        found += [text + " (near this point)" * (not is_exact) for text in texts]
    return found


def _connected(linked: Flags) -> list[list[int]]:
    groups: list[set[int]] = []
    for row in linked:
        own = set(np.flatnonzero(row).tolist())
        touching = [group for group in groups if group & own]
        groups = [group for group in groups if not group & own] + [own.union(*touching)]
    return sorted(sorted(group) for group in groups if group)


def _echelon(rows: Floats) -> Floats:
    """The same combinations, each led by an unknown that no other has."""
    units = np.linalg.norm(rows, axis=0)
    scaled = rows / np.where(units, units, 1.0)
    for leaders in map(list, itertools.combinations(range(rows.shape[1]), len(rows))):
        if abs(np.linalg.det(scaled[:, leaders])) > 1e-4:
            reduced = np.linalg.solve(scaled[:, leaders], scaled)
            return reduced * (abs(reduced) > 1e-6) * units / units[leaders, None]
    return rows


def _number(value: float) -> str:
    simple = Fraction(value).limit_denominator(12)
    return f"{float(simple) if abs(simple - value) < 1e-5 * value else value:.3g}"


def _sum(row: Floats, names: list[str]) -> str:
    terms = [
        f"{'-' if factor < 0 else '+'} {_number(abs(factor))} {name}".replace(" 1 ", " ", 1)
        for factor, name in zip(row, names, strict=True)
        if factor
    ]
    return " ".join(terms).removeprefix("+ ")


def _product(row: Floats, names: list[str]) -> str:
    factors = [
        ("/" if power < 0 else "*") + name + f"^{_number(abs(power))}".removesuffix("^1")
        for power, name in zip(row, names, strict=True)
        if power
    ]
    return "".join(factors).removeprefix("*")
