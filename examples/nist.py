"""NIST's 27 certified nonlinear regressions, from both starts. Needs NLIDENT_DATA."""

import re
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin

import benchmark_data
import nlident as nl


def _chwirut(x, b):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _saturating(x, b):
    return b[0] * (1 - exp(-b[1] * x))


def _lanczos(x, b):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _gauss(x, b):
    peaks = sum(b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def _cubic_ratio(x, b):
    top = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
    return top / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def _enso(x, b):
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / n) + s * sin(2 * pi * x / n) for n, c, s in cycles)


FORMULAS = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturating,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, b: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda x, b: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda x, b: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda x, b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturating,
    "Misra1b": lambda x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda x, b: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda x, b: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _cubic_ratio,
}


class Regression(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def read(name):
    lines = benchmark_data.locate(f"nist/{name}.dat").read_text().splitlines()
    rows = [line.split()[2:] for line in lines if re.match(r"\s*b\d+ =", line)]
    values, table = np.array(rows, dtype=float).T, np.loadtxt(lines[60:])
    y = np.log(table[:, 0]) if name == "Nelson" else table[:, 0]
    return Regression(table[:, 1:], y, values[:2], values[2], values[3])


def fit(name, regression, start, **options):
    model = nl.StaticModel(lambda u, p: FORMULAS[name](u, p.b), {"b": start})
    return nl.fit(model, nl.Data(regression.y, regression.x), **options)


def digits(found, certified):
    """The correct digits of the worst value."""
    return float(-np.log10(max(np.max(np.abs(found / certified - 1)), 1e-11)))


def main():
    print("problem   start  iterations  digits: estimates  errors")
    for name in FORMULAS:
        regression = read(name)
        for number, start in enumerate(regression.starts, 1):
            result = fit(name, regression, start)
            estimates = digits(result.params["b"], regression.certified)
            errors = digits(result.stderr["b"], regression.deviations)
            print(f"{name:10}{number:5}{result.iterations:12}{estimates:19.1f}{errors:8.1f}")


if __name__ == "__main__":
    main()
