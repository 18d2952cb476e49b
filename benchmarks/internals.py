"""The only uses of nlident's private names in the benchmarks."""

import nlident as nl
from nlident import _core, minimizing
from nlident._faces import inner_of
from nlident.compiler import program
from nlident.evaluation.setup import Control
from nlident.statespace import equations


def forget_programs():
    """Empties the cache of compiled models."""
    program.forget_programs()
    equations.forget_traces()


def vector_width():
    return _core.vector_width()


def triangular_factor(objective, theta):
    """R of the QR factorisation of [Jacobian, residuals], after `objective.value(theta)`."""
    return inner_of(objective).factor(theta)


def set_tolerance(objective, rtol):
    inner = inner_of(objective)
    inner.tuning = inner.tuning._replace(control=Control(rtol))


def simulated_states(objective, theta):
    return inner_of(objective).map(lambda on, at: on.engine.simulate(at, True)[1], theta)[0]


def params_at(objective, theta):
    return inner_of(objective).params_at(theta)


def natural_values(objective, theta):
    """The unknowns in their own units, and their derivatives by theta."""
    unknowns = inner_of(objective).unknowns
    return unknowns.natural(theta), unknowns.slopes(theta)


def compiled_function(f, size):
    return minimizing.batch_function(f, "traced", size, 1)


def forage(compiled, bounds, **options):
    """`nl.minimize` by foraging, for a function that has been traced already."""
    search = nl.Foraging(bounds, **options)
    inner_of(search).run(compiled, None)
    return search.result()
