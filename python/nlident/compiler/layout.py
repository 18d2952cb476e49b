"""Makes what differs between experiments part of a model's functions.

A parameter with a value for each experiment becomes a state that never changes, so that its cost is
that of an initial state. All else that is known of an experiment is `given` at each sample.
"""

from collections.abc import Sequence
from typing import NamedTuple

from nlident.compiler.graph import Expressions, Graph
from nlident.compiler.system import Trace

# The first given values. Then come the doses, and a choice and a number for each replacement.
IS_FIRST, IS_SETTLING, FIRST_DOSE = range(3)
NUMBER = -1  # the choice of the given number; any other is the place of a parameter


class Replacement(NamedTuple):
    place: int  # among the parameters, or after them among the constants
    choices: tuple[int, ...]


class Layout(NamedTuple):
    own: tuple[int, ...] = ()  # the places of the parameters with a value for each experiment
    replacements: tuple[Replacement, ...] = ()
    dosed: tuple[int, ...] = ()  # states
    starts: bool = False  # from a function of the parameters
    settles: bool = False

    @property
    def first_choice(self) -> int:
        return FIRST_DOSE + len(self.dosed)


class Laid(NamedTuple):
    """A trace under a layout. Its `arrival` is the state as a sample finds it, if that differs."""

    trace: Trace
    arrival: Expressions | None


def laid_out(trace: Trace, layout: Layout, is_continuous: bool) -> Laid:
    if layout == Layout():
        return Laid(trace, None)
    states = len(trace.f[1]) if trace.f else 0
    own = range(states, states + len(layout.own))

    def converted(function: Expressions, further_states: bool = False) -> Expressions:
        graph = Graph()
        roots = graph.insert(*function, _parameters(graph, layout, states))
        return graph, roots + [graph.leaf("x", i) for i in own if further_states]

    graph, rates = converted(trace.f or (Graph(), []), further_states=not is_continuous)
    events = [
        event._replace(then=converted(event.then, True), trigger=converted(event.trigger))
        for event in trace.events
    ]
    result = trace._replace(
        f=(graph, [*rates, *[graph.zero] * (len(own) * is_continuous)]) if states or own else None,
        output=converted(trace.output),
        events=events,
        delays=trace.delays and converted(trace.delays),
        at_samples=trace.at_samples and converted(trace.at_samples, True),
    )
    if not (layout.starts or layout.dosed):
        return Laid(result, None)
    return Laid(result, converted(_arrival(trace, layout, states), further_states=True))


def _parameters(graph: Graph, layout: Layout, states: int) -> dict[tuple[str, int], int]:
    own = {("p", place): graph.leaf("x", states + i) for i, place in enumerate(layout.own)}
    leaves = dict(own)
    for index, (place, choices) in enumerate(layout.replacements):
        choice, number = (graph.leaf("given", layout.first_choice + 2 * index + k) for k in (0, 1))
        options = [
            number if each == NUMBER else own.get(("p", each), graph.leaf("p", each))
            for each in choices
        ]
        leaves["p", place] = _chosen(graph, choice, choices, options)
    return leaves


def _chosen(graph: Graph, choice: int, choices: Sequence[int], options: Sequence[int]) -> int:
    chosen = options[0]
    for each, option in zip(choices[1:], options[1:], strict=True):
        chosen = graph.make("select", graph.make("eq", choice, graph.const(each)), option, chosen)
    return chosen


def _arrival(trace: Trace, layout: Layout, states: int) -> Expressions:
    graph = Graph()
    x = [graph.leaf("x", i) for i in range(states)]
    if layout.starts:
        assert trace.start is not None
        for i, start in enumerate(graph.insert(*trace.start)):
            added = graph.make("select", graph.leaf("given", IS_FIRST), start, graph.zero)
            x[i] = graph.make("add", x[i], added)
    for column, i in enumerate(layout.dosed, FIRST_DOSE):
        x[i] = graph.make("add", x[i], graph.leaf("given", column))
    return graph, x
