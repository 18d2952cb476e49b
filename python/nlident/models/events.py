"""Jumps of an ODE's state."""

from typing import Any

import numpy as np

from nlident._checks import as_floats, frozen
from nlident._faces import Immutable
from nlident.errors import ModelError
from nlident.models.signatures import checked_function
from nlident.models.traced import Function


class Event(Immutable):
    """A jump of an ODE's state, at given times or when a function crosses zero.

    Parameters
    ----------
    then : function
        `then(x, u, p, t)` is the new state.
    at : times, or a function of `p` that gives them
        A sample at that very time is taken after the event.
    when : function
        In place of `at`: the event fires as `when(x, u, p, t)` crosses zero, or as it becomes true
        if it is a comparison.
    direction : {0, 1, -1}
        With `when`, whether any crossing counts, or only one upward, or only one downward.

    Examples
    --------
    >>> import nlident as nl
    >>> dose = nl.Event(lambda x, u, p, t: x + p.dose, at=[1, 2])
    >>> tank = nl.ODEModel(lambda x, u, p, t: 0 * x, {"dose": 5}, x0=[0], events=[dose])
    >>> tank.simulate(nl.Data(t=[0, 1, 1.5, 3]))
    array([ 0.,  5.,  5., 10.])
    """

    then: Function
    at: Any
    when: Function | None
    direction: int

    def __init__(
        self, then: Function, at: Any = None, when: Function | None = None, direction: int = 0
    ) -> None:
        if (at is None) == (when is None):
            raise ModelError("an Event needs either `at` or `when`, and not both")
        if direction not in (0, 1, -1) or (direction and when is None):
            raise ModelError(f"direction is 0, or with `when` 1 or -1; not {direction!r}")
        if callable(at):
            checked_function(at, "at", "p")
        elif at is not None:
            at = frozen(as_floats(at, "at", ModelError).ravel())
            if not np.isfinite(at).all():
                raise ModelError("the times in `at` must be finite")
        vars(self).update(
            then=checked_function(then, "then", "x", "u", "p", "t"),
            at=at,
            when=when if when is None else checked_function(when, "when", "x", "u", "p", "t"),
            direction=int(direction),
        )

    def __repr__(self) -> str:
        if self.when is None:
            return f"Event({self.then!r}, at={self.at!r})"
        return f"Event({self.then!r}, when={self.when!r}, direction={self.direction})"


def checked_events(events: object) -> tuple[Event, ...]:
    given = [events] if isinstance(events, Event) else [] if events is None else events
    if not isinstance(given, list | tuple) or not all(isinstance(each, Event) for each in given):
        raise TypeError("events must be a list of Event")
    return tuple(given)
