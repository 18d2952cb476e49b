"""A model's traced functions in a file."""

from typing import Any, NamedTuple

from nlident.compiler.graph import Expressions
from nlident.compiler.ode import TracedEvent
from nlident.compiler.system import Trace
from nlident.models.continuous import MAX_EVENTS
from nlident.storage import graphs
from nlident.storage.fields import Field


class Sizes(NamedTuple):
    states: int
    inputs: int
    parameters: int
    is_continuous: bool


def written(trace: Trace) -> dict[str, Any]:
    events = [
        {
            "then": graphs.written(event.then),
            "at" if event.is_timed else "when": graphs.written(event.trigger),
            "direction": event.direction,
        }
        for event in trace.events
    ]
    return {
        "f": trace.f and graphs.written(trace.f),
        "output": graphs.written(trace.output),
        "sigma": trace.sigma and graphs.written(trace.sigma),
        "process_noise": trace.process_noise and graphs.written(trace.process_noise),
        "start": trace.start and graphs.written(trace.start),
        "events": events,
        "delays": trace.delays and graphs.written(trace.delays),
    }


def read(field: Field, sizes: Sizes) -> Trace:
    f = _new_state(field["f"], sizes) if sizes.states else None
    output = _of_state(field["output"], sizes)
    sigma = _of_state(field["sigma"], sizes) if field.get("sigma") else None
    if sigma and len(sigma[1]) != len(output[1]):
        field["sigma"].refuse("a function with a value for each output")
    start = graphs.read(field["start"], {"p": sizes.parameters}) if field.get("start") else None
    if start and len(start[1]) != sizes.states:
        field["start"].refuse("a function with a value for each state")
    trace = Trace(f, output, sigma, start=start)
    if disturbances := field.get("process_noise"):
        trace = trace._replace(process_noise=graphs.read(disturbances, {"p": sizes.parameters}))
        if not (trace.process_noise and 0 < len(trace.process_noise[1]) == sizes.states):
            disturbances.refuse("a function with a value for each state")
    if not sizes.is_continuous:
        return trace
    if delays := field.get("delays"):
        trace = trace._replace(delays=graphs.read(delays, {"p": sizes.parameters}))
        if trace.delays and len(trace.delays[1]) != sizes.inputs:
            delays.refuse("a function with a value for each input")
    listed = field.get("events")
    events = tuple(_event(each, sizes) for each in listed.entries(MAX_EVENTS)) if listed else ()
    if listed and sum(len(event.trigger[1]) for event in events) > MAX_EVENTS:
        listed.refuse(f"at most {MAX_EVENTS:,} times and crossings")
    return trace._replace(events=events)


def _event(field: Field, sizes: Sizes) -> TracedEvent:
    then = _new_state(field["then"], sizes)
    if times := field.get("at"):
        return TracedEvent(then, graphs.read(times, {"p": sizes.parameters}), True)
    return TracedEvent(
        then, _of_state(field["when"], sizes), False, field["direction"].whole(-1, 1)
    )


def _of_state(field: Field, sizes: Sizes) -> Expressions:
    dynamic = {"x": sizes.states, "t": 1} if sizes.states else {}
    return graphs.read(field, {"p": sizes.parameters, "u": sizes.inputs, **dynamic})


def _new_state(field: Field, sizes: Sizes) -> Expressions:
    function = _of_state(field, sizes)
    if len(function[1]) != sizes.states:
        field.refuse("a function with a value for each state")
    return function
