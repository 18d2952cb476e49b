"""Turns a model's graphs into those of its extended Kalman filter, which is again a model.

The filter's state is the mean x and the upper triangle of its covariance P, before a sample's
measurements. Its inputs are the model's, then the measurements, then their weights, which are 0
for a missing one. Measurements are taken one at a time, so that no matrix is inverted.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nlident.compiler.derivatives import Differentiator
from nlident.compiler.graph import STATE, Graph
from nlident.compiler.system import Expressions, Trace

_Matrix = list[list[int]]


class Form(NamedTuple):
    is_continuous: bool
    # States that start with the variance of so many steps' or seconds' disturbance as one more
    # input says, which is 0 after the first sample.
    estimated: Sequence[int] = ()
    with_transition: bool = False  # further states: the last interval's transition matrix
    shows_states: bool = False  # the outputs are the corrected x and P's diagonal, not the y


def triangle(states: int) -> list[tuple[int, int]]:
    """The entries of P, in the order of the filter's state."""
    return [(i, j) for i in range(states) for j in range(i, states)]


def with_slopes(function: Expressions, states: int) -> Expressions:
    """The values, and then their Jacobian by the states, row by row."""
    graph = Graph()
    values = graph.insert(*function)
    slopes = [graph.zero] * (len(values) * states)
    for row, column, node in Differentiator(graph, careful=True, by=STATE).jacobian(values, states):
        slopes[row * states + column] = node
    return graph, values + slopes


def filtered(trace: Trace, inputs: int, form: Form) -> Trace:
    """Its output is each measurement's mean given those before it, and `sigma` its deviation."""
    assert trace.f
    assert trace.sigma
    assert trace.process_noise
    algebra = _Algebra(size := len(trace.f[1]))
    graph, disturbances = algebra.graph, algebra.squares(trace.process_noise)
    x, covariance = algebra.mean, algebra.covariance()
    for i in form.estimated:
        span = graph.leaf("u", inputs + 2 * len(trace.output[1]))
        covariance[i][i] = algebra.dot([graph.one, span], [covariance[i][i], disturbances[i]])
    x, covariance, means, deviations = _corrected(algebra, trace, inputs, covariance)
    transition = [[graph.const(i == j) for j in range(size)] for i in range(size)]
    shown = [*x, *(covariance[i][i] for i in range(size))] if form.shows_states else means
    result = trace._replace(
        output=(graph, shown),
        sigma=None if form.shows_states else (graph, deviations),
        process_noise=None,
    )
    if form.is_continuous:
        corrected = _state(x, covariance, transition * form.with_transition)
        rate = _rate(trace, form)
        return result._replace(f=rate, at_samples=(graph, corrected))
    x, slopes = algebra.linearised(trace.f, x)
    spread = algebra.times_transposed(algebra.times_transposed(slopes, covariance), slopes)
    step = _state(x, algebra.plus_diagonal(spread, disturbances), slopes * form.with_transition)
    return result._replace(f=(graph, step))


def tracking(trace: Trace, drifts: Mapping[int, float], is_continuous: bool) -> Trace:
    """With some parameters as further states, which follow random walks of these sizes."""
    assert trace.f
    assert trace.sigma
    assert trace.process_noise
    graph, size = Graph(), len(trace.f[1])
    walks = {("p", index): graph.leaf("x", size + place) for place, index in enumerate(drifts)}
    still = [graph.zero] * len(walks) if is_continuous else list(walks.values())
    disturbances = graph.insert(*trace.process_noise, walks) + list(
        map(graph.const, drifts.values())
    )
    return trace._replace(
        f=(graph, graph.insert(*trace.f, walks) + still),
        output=(graph, graph.insert(*trace.output, walks)),
        sigma=(graph, graph.insert(*trace.sigma, walks)),
        process_noise=(graph, disturbances),
    )


def _rate(trace: Trace, form: Form) -> Expressions:
    """dP/dt = F P + P F' + Q."""
    assert trace.f
    assert trace.process_noise
    algebra = _Algebra(size := len(trace.f[1]))
    graph, rows = algebra.graph, range(size)
    rate, slopes = algebra.linearised(trace.f, algebra.mean)
    half = algebra.times_transposed(slopes, algebra.covariance())
    whole = [[graph.total([half[i][j], half[j][i]]) for j in rows] for i in rows]
    growth = algebra.plus_diagonal(whole, algebra.squares(trace.process_noise))
    first = size + len(triangle(size))
    columns = [[graph.leaf("x", first + i * size + j) for i in rows] for j in rows]
    transition = algebra.times_transposed(slopes, columns) if form.with_transition else []
    return graph, _state(rate, growth, transition)


def _corrected(
    algebra: "_Algebra", trace: Trace, inputs: int, covariance: _Matrix
) -> tuple[list[int], _Matrix, list[int], list[int]]:
    """x and P after the measurements, and each one's mean and deviation times its weight."""
    assert trace.sigma
    graph, make, dot = algebra.graph, algebra.graph.make, algebra.dot
    (outputs, slopes), noise = (
        algebra.linearised(trace.output, algebra.mean),
        algebra.squares(trace.sigma),
    )
    shift, means, deviations = [graph.zero] * algebra.size, [], []
    for index, (output, row) in enumerate(zip(outputs, slopes, strict=True)):
        measured, weight = (graph.leaf("u", inputs + k * len(outputs) + index) for k in (0, 1))
        is_known, square = make("lt", graph.zero, weight), make("prod", weight, weight)
        # Where nothing is measured, the output need not be finite.
        h = [make("select", is_known, a, graph.zero) if graph.depends[a] else a for a in row]
        sensor = make("select", is_known, noise[index], graph.one)
        cross = [dot(each, h) for each in covariance]
        variance = graph.total(
            [make("prod", square, make("max", dot(h, cross), graph.zero)), sensor]
        )
        means.append(graph.total([output, dot(h, shift)]))
        deviations.append(make("sqrt", variance))
        inverse = make("div", graph.one, variance)
        gain = [make("prod", make("prod", each, square), inverse) for each in cross]
        error = make("select", is_known, make("sub", measured, means[-1]), graph.zero)
        shift = [dot([graph.one, k], [moved, error]) for moved, k in zip(shift, gain, strict=True)]
        covariance = _reduced(algebra, covariance, h, cross, gain, make("prod", sensor, inverse))
    x = [graph.total(pair) for pair in zip(algebra.mean, shift, strict=True)]
    return x, covariance, means, deviations


def _reduced(
    algebra: "_Algebra",
    before: _Matrix,
    h: list[int],
    cross: list[int],
    gain: list[int],
    share: int,
) -> _Matrix:
    """P after one measurement, in Joseph's form, where the rounding of P - K h P does no harm.

    `cross` is P h, and `share` is the sensor's part of the innovation's variance.
    """
    make, once = algebra.graph.make, algebra.minus_outer(before, gain, cross)
    seen = [i for i, slope in enumerate(h) if algebra.graph.number(slope) != 0]
    if len(seen) == 1:  # then it comes to this, for the one state that is measured
        for i, entry in enumerate(before[seen[0]]):
            once[i][seen[0]] = once[seen[0]][i] = make("prod", share, entry)
        return _symmetric(once)
    pairs = zip(once, cross, strict=True)
    left = [make("sub", algebra.dot(row, h), make("prod", share, each)) for row, each in pairs]
    return _symmetric(algebra.minus_outer(once, left, gain))


def _symmetric(matrix: _Matrix) -> _Matrix:
    rows = range(len(matrix))
    return [[matrix[min(i, j)][max(i, j)] for j in rows] for i in rows]


def _state(x: list[int], covariance: _Matrix, transition: _Matrix) -> list[int]:
    upper = [covariance[i][j] for i, j in triangle(len(x))]
    return [*x, *upper, *(entry for row in transition for entry in row)]


class _Algebra:
    """Vectors and matrices of one graph's nodes. Zeros cost nothing, as the graph drops them."""

    def __init__(self, size: int) -> None:
        self.graph, self.size = Graph(), size
        self.mean = [self.graph.leaf("x", i) for i in range(size)]

    def covariance(self) -> _Matrix:
        upper = [[self.graph.zero] * self.size for _ in range(self.size)]
        for place, (i, j) in enumerate(triangle(self.size), self.size):
            upper[i][j] = self.graph.leaf("x", place)
        return _symmetric(upper)

    def linearised(self, function: Expressions, at: Sequence[int]) -> tuple[list[int], _Matrix]:
        leaves = {("x", i): node for i, node in enumerate(at)}
        nodes, count = (
            self.graph.insert(*with_slopes(function, self.size), leaves),
            len(function[1]),
        )
        starts = range(count, len(nodes), self.size)
        return nodes[:count], [nodes[first : first + self.size] for first in starts]

    def squares(self, function: Expressions) -> list[int]:
        return [self.graph.make("prod", node, node) for node in self.graph.insert(*function)]

    def dot(self, a: Sequence[int], b: Sequence[int]) -> int:
        return self.graph.total(self.graph.make("prod", *pair) for pair in zip(a, b, strict=True))

    def times_transposed(self, a: _Matrix, b: _Matrix) -> _Matrix:
        return [[self.dot(row, other) for other in b] for row in a]

    def minus_outer(self, matrix: _Matrix, a: Sequence[int], b: Sequence[int]) -> _Matrix:
        graph, rows = self.graph, range(self.size)
        return [
            [
                graph.total([matrix[i][j], graph.make("neg", graph.make("prod", a[i], b[j]))])
                for j in rows
            ]
            for i in rows
        ]

    def plus_diagonal(self, matrix: _Matrix, diagonal: Sequence[int]) -> _Matrix:
        return [
            [*row[:i], self.graph.total([row[i], diagonal[i]]), *row[i + 1 :]]
            for i, row in enumerate(matrix)
        ]
