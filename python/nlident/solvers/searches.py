"""The searches without derivatives, for a caller who evaluates the points."""

import inspect
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlident import _core
from nlident._checks import as_floats, position, real_number, whole_number
from nlident._faces import Face
from nlident._types import Floats
from nlident.solvers.search_space import MAX_DIMENSIONS, Space, search_space

MAX_POPULATION = 10_000


class Compiled(NamedTuple):
    """A function that a search can run on without returning to Python."""

    function: _core.BatchFunction
    owner: object  # of its machine code


Batch = Compiled | Callable[[Floats], Any]


@dataclass(frozen=True)
class Search:
    kernel: _core.Search
    space: Space
    max_evals: int

    @property
    def done(self) -> bool:
        return not len(self.kernel.ask())

    def tell(self, values: Any) -> None:
        given, count = as_floats(values, "values", ValueError).ravel(), len(self.kernel.ask())
        if len(given) != count:
            raise ValueError(f"{count} points were asked for, but there are {len(given)} values")
        self.kernel.tell(given)

    def status(self) -> tuple[bool, str]:
        kernel = self.kernel
        if not kernel.finds():
            return False, f"no value was finite at any of {kernel.evaluations:,} points"
        if kernel.settled_runs:
            return True, f"{kernel.settled_runs} of {len(kernel.finds())} runs converged"
        if kernel.evaluations >= self.max_evals:
            return False, f"reached max_evals={self.max_evals:,} before converging"
        return (
            False,
            "ended on a plateau, where f fails, or at infinity" if self.done else "stopped early",
        )

    def run(self, function: Batch, observer: Callable[[], bool] | None, batches: int = 1) -> None:
        """The observer is called after so many batches, and returns True to stop."""
        while not self.done:
            if isinstance(function, Compiled):
                self.kernel.run(function.function, batches if observer else sys.maxsize)
            else:
                self.tell(function(self.kernel.ask()))
            if observer and observer():
                return


class _Search(Face[Search]):
    _was_asked = False

    @property
    def done(self) -> bool:
        return self._inner.done

    def ask(self) -> Floats:
        """The next points, one in each row; none when `done`. They are the same until `tell`."""
        self._was_asked = True
        return self._inner.kernel.ask()

    def tell(self, values: Any) -> None:
        """The function's value at each point asked for. NaN or infinity marks a failure."""
        if self.done or not self._was_asked:
            raise ValueError("tell answers ask, and no point is waiting for a value")
        self._inner.tell(values)
        self._was_asked = False

    def result(self) -> Any:
        """The best so far, as SciPy's OptimizeResult. `optima` has each run's point and value."""
        from scipy.optimize import OptimizeResult  # slow to import

        kernel, finds = self._inner.kernel, self._inner.kernel.finds()
        x, value = finds[0] if finds else (np.full(len(self._inner.space.lower), np.nan), np.inf)
        success, message = self._inner.status()
        return OptimizeResult(
            x=x,
            fun=value,
            success=success,
            status=int(not success),
            message=message,
            nfev=kernel.evaluations,
            nit=kernel.iterations,
            optima=finds,
        )


def _count(value: int | None, name: str, least: int = 0) -> int:
    return sys.maxsize if value is None else min(whole_number(value, name, least), sys.maxsize)


class OrthogonalSearch(_Search):
    """A local search whose gradients come from regression on an orthogonal table.

    Parameters
    ----------
    x0, bounds, seed, log_scale
        As for `minimize`.
    max_evals : int, optional
        By default 1,000 for each variable.
    widths : number or array, optional
        The first half-widths, in the logarithm of a variable on a log scale. By default a tenth of
        the bounds' width, or else of x0.
    curvature : bool
        Whether to learn it from successive gradients. Without, it is the paper's steepest descent.
    fold_over : bool, optional
        Whether the table's mirror image is evaluated too, which cancels interactions. By default
        it is once noise is seen or a step fails.
    tolerance : float
        A run ends when the widths have shrunk by this factor.
    restarts : int, optional
        Further runs from random points. By default none with x0, and else as many as fit.

    Examples
    --------
    >>> search = OrthogonalSearch([0.0, 0.0])
    >>> while not search.done:
    ...     search.tell([(a - 1) ** 2 + (a + b) ** 2 for a, b in search.ask()])
    >>> search.result().x.round(6)
    array([ 1., -1.])
    """

    def __init__(
        self,
        x0: Any = None,
        bounds: Any = None,
        *,
        seed: Any = 0,
        max_evals: int | None = None,
        log_scale: Any = "auto",
        widths: Any = None,
        curvature: bool = True,
        fold_over: bool | None = None,
        tolerance: float = 1e-8,
        restarts: int | None = None,
    ) -> None:
        space = search_space(x0, bounds, log_scale)
        if space.start is None:
            _require_bounds(space, "without x0, a search")
        max_evals = 1000 * len(space.lower) if max_evals is None else max_evals
        kernel = _core.orthogonal_search(
            space.for_kernel(seed, max_evals),
            np.empty(0) if widths is None else _widths(widths, len(space.lower)),
            bool(curvature),
            2 if fold_over is None else bool(fold_over),
            real_number(tolerance, "tolerance", 1e-15, 1),
            _count(0 if restarts is None and x0 is not None else restarts, "restarts"),
        )
        self._stand_for(Search(kernel, space, max_evals))


class Foraging(_Search):
    """A global search by a swarm whose members tumble, swim and track one another.

    Parameters
    ----------
    bounds, x0, seed, log_scale
        As for `minimize`. Bounds must be finite, and x0 is one member's first place.
    max_evals : int, optional
        By default 5,000 for each variable, or for the paper's form as many as its rounds take.
    adaptive : bool
        False is the paper's form, with its fixed `step`, `own_weight`, `swarm_weight` and `rounds`.
    population : int, optional
        By default 20 for the paper's form, and else from 24 to 96 by the number of variables.
    swims : int, optional
        The most further steps in a direction that helps: 4 for the paper's form, and else 1.
    tolerance : float
        A swarm is replaced by a new one when most of its values are relatively this close.
    restarts, run_evals : int, optional
        The most times that happens, and the evaluations after which it happens anyway.
    """

    def __init__(
        self,
        bounds: Any,
        x0: Any = None,
        *,
        seed: Any = 0,
        max_evals: int | None = None,
        log_scale: Any = "auto",
        adaptive: bool = True,
        population: int | None = None,
        swims: int | None = None,
        tolerance: float = 1e-8,
        restarts: int | None = None,
        run_evals: int | None = None,
        rounds: int = 500,
        step: float = 0.01,
        own_weight: float = 0.2,
        swarm_weight: float = 0.2,
    ) -> None:
        space = search_space(x0, bounds, log_scale)
        _require_bounds(space, "foraging")
        size = len(space.lower)
        if population is None:
            population = min(24 + 8 * (size // 8), 96) if adaptive else 20
        if max_evals is None:
            max_evals = 5000 * size if adaptive else 100 * MAX_POPULATION
        kernel = _core.foraging(
            space.for_kernel(seed, max_evals),
            whole_number(population, "population", 4, MAX_POPULATION),
            _count((1 if adaptive else 4) if swims is None else swims, "swims"),
            bool(adaptive),
            real_number(tolerance, "tolerance", 0, 1),
            _count(run_evals, "run_evals", 1),
            _count(restarts, "restarts"),
            _count(rounds, "rounds", 1),
            real_number(step, "step", 0),
            real_number(own_weight, "own_weight", 0),
            real_number(swarm_weight, "swarm_weight", 0),
        )
        self._stand_for(Search(kernel, space, max_evals))


def options_of(search: type) -> set[str]:
    return set(inspect.signature(search).parameters) - {"x0", "bounds"}


def check_options(given: Iterable[str], known: set[str]) -> None:
    if unknown := sorted(set(given) - known):
        raise ValueError(
            f"this search has no option {unknown[0]!r}, only {', '.join(sorted(known))}"
        )


def _require_bounds(space: Space, who: str) -> None:
    if not space.is_bounded.all():
        raise ValueError(
            f"{who} needs finite bounds, and {position('bounds', ~space.is_bounded)} is not"
        )


def _widths(values: Any, size: int) -> Floats:
    widths = as_floats(values, "widths", ValueError)
    if widths.shape not in ((), (size,)) or not np.all((widths > 0) & (widths < np.inf)):
        raise ValueError(f"widths must be positive: one for all {size} variables, or one for each")
    return np.full(size, widths)


def orthogonal_table(columns: int, fold_over: bool = False) -> Floats:
    """A table T of +1 and -1 with balanced columns and T'T = rows * I.

    It has a few more rows than columns; with `fold_over`, those and their negatives.

    Examples
    --------
    >>> orthogonal_table(3).astype(int).tolist()
    [[1, 1, 1], [-1, 1, -1], [1, -1, -1], [-1, -1, 1]]
    """
    table = _core.orthogonal_table(whole_number(columns, "columns", 1, MAX_DIMENSIONS))
    return np.vstack([table, -table]) if fold_over else table


def orthogonal_gradient(
    f: Callable[[Floats], float], x: Any, widths: Any, fold_over: bool = False
) -> Floats:
    """The slopes of a regression of f on the points x + widths * row, for each row of the table.

    Without `fold_over` it takes half the evaluations, but interactions can pass for slopes.
    """
    centre = np.asarray(search_space(x, None, False).start)
    half = _widths(widths, len(centre))
    table = orthogonal_table(len(centre), fold_over)
    values = as_floats([f(centre + half * row) for row in table], "f's values", ValueError).ravel()
    if fold_over:
        values = np.subtract(*np.split(values, 2)) / 2
    return _core.table_effects(len(centre), values) / half
