"""Describes the public API. To record a release: python public_api.py > ../released/COMMIT.json"""

import inspect
import json
import re
import sys
from pathlib import Path

import numpy as np

import nlident as nl


def returned_objects():
    """Of the classes that users are given, but do not name."""
    random = np.random.default_rng(0)
    u = random.uniform(-1, 1, 200)
    lag = nl.DiscreteModel(lambda x, u, p, t: p.a * x + u[0], {"a": nl.Param(0.5, 0, 0.9)}, [0])
    data = nl.Data(lag.simulate(nl.Data(u=u)) + 0.01 * random.normal(size=200), u)
    iterations = []
    result = nl.fit(lag, data, "multistart", starts=2, callback=iterations.append)
    tests = nl.correlation_tests(result.model, data)
    return {
        "a result": result,
        "a band": result.band(data),
        "a profile": result.profile()["a"],
        "an optimum": result.optima[0],
        "an iteration": iterations[0],
        "an objective": nl.objective(lag, data),
        "a stepper": lag.stepper(),
        "params": lag.params,
        "a Param": lag.params["a"],
        "a Data": data,
        "a Narmax": nl.Narmax(1, 1),
        "a fitted Narmax": nl.fit(nl.Narmax(1, 1, degree=1), data).model,
        "correlation tests": tests,
        "a linear solution": nl.lstsq(np.eye(2), np.ones(2)),
    }


def arguments(function):
    """For each argument its name, its kind, and its default or None."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # not a function, or a compiled one
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in parameters
        if not each.name.startswith("_")
    ]


def python_api():
    named = {name: getattr(nl, name) for name in nl.__all__ if name != "reference"}
    named |= {f"reference.{name}": getattr(nl.reference, name) for name in nl.reference.__all__}
    api = {name: arguments(each) for name, each in named.items()}
    classes = {name: each for name, each in named.items() if inspect.isclass(each)}
    for name, owner in (classes | returned_objects()).items():
        for member in set(dir(owner)) - set(dir(Exception)):
            if not member.startswith("_"):
                value = getattr(owner, member)
                api[f"{name}.{member}"] = arguments(value) if inspect.isroutine(value) else None
    return dict(sorted(api.items()))


def cpp_api():
    """Each header's declarations, without comments or private members."""
    api = {}
    for header in sorted(Path(nl.get_include(), "nlident").glob("*.h*")):
        code = re.sub(r"(?s)//[^\n]*|/\*.*?\*/|\n#[^\n]*|private:.*?\n};", "", header.read_text())
        pieces = (" ".join(piece.split()) for piece in re.split("[;{}]", code))
        api[header.name] = list(filter(None, pieces))
    return api


if __name__ == "__main__":
    parts = {"python": python_api(), "cpp": cpp_api()}
    for opening, (part, entries) in zip("{,", parts.items(), strict=True):
        lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(entries[key])}" for key in entries)
        sys.stdout.write(f'{opening}"{part}": {{\n{lines}\n}}')
    print("}")
