"""Free-run errors on the public test sets."""

import benchmark_data
import cascaded_tanks
import emps
import nlident as nl
import silverbox
import tanks_refined
from benchmark_data import score


def test_tanks(benchmark, figure):
    train, test = benchmark_data.tanks()
    simple, refined = benchmark.pedantic(
        lambda: (nl.fit(cascaded_tanks.model(), train, "foraging"), tanks_refined.fit(train))
    )
    figure("Accuracy: tanks, simple model, V", score(simple.model, test, 50), at_most=0.31)
    figure(
        "Accuracy: tanks, refined model, V", score(refined.model, test, 50), at_most=0.31, goal=0.18
    )


def test_emps(benchmark, figure):
    train, test = benchmark_data.emps()
    result = benchmark.pedantic(lambda: emps.fit(train))
    figure("Accuracy: EMPS, mm", 1000 * score(result.model, test, 20), at_most=10, goal=2.64)
    off = max(
        abs(result.params[name] / emps.PUBLISHED[name] - 1)
        for name in ("mass", "viscous", "coulomb")
    )
    figure("Accuracy: EMPS mass and frictions, most % off the published", 100 * off, at_most=10)


def test_silverbox(benchmark, figure):
    train, tests = benchmark_data.silverbox()
    result = benchmark.pedantic(lambda: silverbox.fit(train))
    for (name, test), target in zip(tests.items(), (0.23, 0.30, 0.24), strict=True):
        figure(
            f"Accuracy: Silverbox {name}, mV", 1000 * score(result.model, test, 50), at_most=target
        )
