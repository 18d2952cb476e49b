"""What the user asks for."""

from typing import NamedTuple

from nlident._checks import whole_number
from nlident._faces import Face, Immutable

MAX_ORDER = 50
MAX_HIDDEN = 200


class Specification(NamedTuple):
    order: int | None = None
    hidden: int = 0
    feedthrough: bool | None = None


class StateSpace(Immutable, Face[Specification]):
    """A discrete state-space model that `fit` finds from the data alone.

    Parameters
    ----------
    order : int, optional
        The number of states. By default it is chosen on held-out data.
    hidden : int
        The tanh units of a network beside the linear part. With 0, the model is linear.
    feedthrough : bool, optional
        Whether an input acts on the output of the same sample. By default it may, except with
        `focus="prediction"` on data that show feedback.

    Examples
    --------
    >>> import numpy as np, nlident as nl
    >>> u = np.random.default_rng(0).normal(size=200)
    >>> y = np.convolve(u, 0.8 ** np.arange(200))[:200]
    >>> nl.fit(nl.StateSpace(), nl.Data(y, u)).params["A"].round(6)
    array([[0.8]])
    """

    order: int | None
    hidden: int
    feedthrough: bool | None

    def __init__(
        self, order: int | None = None, hidden: int = 0, *, feedthrough: bool | None = None
    ) -> None:
        if feedthrough not in (None, True, False):
            raise ValueError(f"feedthrough must be True, False or None, not {feedthrough!r}")
        inner = Specification(
            None if order is None else whole_number(order, "order", 1, MAX_ORDER),
            whole_number(hidden, "hidden", 0, MAX_HIDDEN),
            None if feedthrough is None else bool(feedthrough),
        )
        self._stand_for(inner)
        vars(self).update(inner._asdict())

    def __repr__(self) -> str:
        given = "" if self.feedthrough is None else f", feedthrough={self.feedthrough}"
        return f"StateSpace(order={self.order}, hidden={self.hidden}{given})"
