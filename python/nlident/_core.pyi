from collections.abc import Callable, Sequence
from typing import Any

from nlident._types import Flags, Floats, Objects

_Point = tuple[Floats, Floats, int]

def cosimulate(
    version: int,
    instance: int,
    step: int,
    times: Floats,
    intervals: Floats,
    substeps: int,
    inputs: Sequence[tuple[int, Sequence[int], Any]],
    outputs: Sequence[tuple[int, Sequence[int], Any]],
) -> tuple[int, int]: ...
def vector_width() -> int: ...

_Loss = tuple[int, Sequence[float], int, int]

class Problem:
    def __init__(
        self,
        model: int,
        experiments: Sequence[tuple[Floats, Floats | None, Floats | None]],
        loss: _Loss,
        threads: int,
        /,
    ) -> None: ...
    def cost(self, model: int, point: _Point, /) -> float: ...
    def residuals(self, model: int, point: _Point, /) -> tuple[float, Floats]: ...
    def simulate(self, model: int, point: _Point, states: bool, /) -> tuple[Floats, Floats]: ...
    def gradient(
        self, model: int, point: _Point, cotangent: Floats | None, /
    ) -> tuple[float, Floats]: ...
    def factor(
        self,
        model: int,
        point: _Point,
        states: Sequence[int],
        parameters: Sequence[int],
        cotangent: Floats | None,
        /,
    ) -> tuple[float, Floats, Floats]: ...
    def coloured_factor(
        self,
        model: int,
        point: _Point,
        states: Sequence[int],
        parameters: Sequence[int],
        noise: tuple[Floats, Floats, int, Floats | None],
        /,
    ) -> tuple[float, Floats, Floats]: ...
    def jacobian(
        self, model: int, point: _Point, states: Sequence[int], parameters: Sequence[int], /
    ) -> tuple[float, Floats]: ...

INTEGRATOR_TEXT: str
INTEGRATED_STEP: int
INTEGRATED_MODEL_BYTES: int

class MissingFunctionsError(Exception): ...

def reports(problem: Problem, /) -> tuple[Floats, Floats]: ...
def step_errors(problem: Problem, model: int, point: _Point, /) -> tuple[float, float]: ...
def check_steps(
    cost: BatchFunction, allowed: tuple[float, float], exact: BatchFunction, /
) -> None: ...
def products(
    problem: Problem,
    model: int,
    point: _Point,
    states: Sequence[int],
    parameters: Sequence[int],
    sizes: Sequence[int],
    directions: Floats,
    with_grams: bool,
    /,
) -> tuple[float, Floats, Floats]: ...
def solve_blocks(
    model: int,
    point: _Point,
    blocks: Sequence[tuple[Problem | None, int, Sequence[int]]],
    lower: Floats,
    upper: Floats,
    gradient: Floats,
    grams: Floats | None,
    iterations: int,
    tolerance: float,
    threads: int,
    /,
) -> tuple[Floats, Floats]: ...
def residual_sums(
    model: Floats,
    measured: Floats,
    given: Floats,
    weights: Floats,
    pulls: Floats | None,
    stiffness: Floats | None,
    lengths: Sequence[int],
    sizes: Sequence[float],
) -> tuple[Floats, Floats]: ...
def difference(first: Floats, second: Floats, measured: Floats, weights: Floats) -> Floats: ...
def levinson(lagged: Floats) -> tuple[Floats, list[float]]: ...
def column_norms(factor: Floats) -> tuple[Floats, bool]: ...
def linearised(factor: Floats, scale: Floats) -> tuple[Floats, Floats]: ...
def rescaled(
    theta: Floats,
    norms: Floats,
    per_width: Floats,
    is_logarithm: Flags,
    sizes: Floats,
    residual_norm: float,
    cautious: bool,
) -> tuple[Floats, Floats, bool]: ...
def step_within(curvatures: Floats, slopes: Floats, radius: float) -> Floats: ...
def singular_triplets(matrix: Floats, /) -> tuple[Floats, Floats, Floats]: ...
def solve_chain(
    own: Floats, shared: Floats, damping: Floats, /
) -> tuple[Floats, float, Floats]: ...

class PlainModel:
    address: int
    def __init__(
        self,
        states: int,
        inputs: int,
        outputs: int,
        step: tuple[int, int],
        output: tuple[int, int],
        variables: Floats,
        /,
    ) -> None: ...

class Stepper:
    def __init__(
        self,
        struct: object,
        parameters: Floats,
        start: Floats,
        inputs: int,
        sources: Sequence[int],
        times: tuple[float, float],
        substeps: int,
        linear_inputs: bool,
        delayed: Sequence[int],
        /,
    ) -> None: ...
    @property
    def x(self) -> Floats: ...
    @property
    def t(self) -> float: ...
    def reset(self, x: object = None, t: float | None = None) -> None: ...
    def step(self, u: object = None, u_next: object = None, out: Floats | None = None) -> Any: ...
    def output(self, u: object = None) -> Any: ...

def forecast(
    model: int, parameters: Floats, states: Floats, drive: Floats, steps: int, threads: int, /
) -> Floats: ...

class MblsOptions:
    def __init__(self, damp: float, tolerance: float, max_iterations: int, /) -> None: ...

_Solution = tuple[Floats, int, int, float, float, float]

def mbls_dense(
    a: Floats, b: Floats, start: Floats, options: MblsOptions, threads: int, /
) -> _Solution: ...
def mbls_sparse(
    values: Floats,
    columns: Objects,
    row_starts: Objects,
    b: Floats,
    start: Floats,
    options: MblsOptions,
    threads: int,
    /,
) -> _Solution: ...
def mbls_products(
    multiply: Callable[[Floats], Floats],
    transposed: Callable[[Floats], Floats],
    b: Floats,
    start: Floats,
    options: MblsOptions,
    threads: int,
    /,
) -> _Solution: ...
def triangular_factor(a: Floats, b: Floats, method: int, threads: int, /) -> Floats: ...

DEPENDENT_TERM: float

class Regression:
    def __init__(
        self, variables: Sequence[Floats], target: Floats, weight: Floats, factors: Objects, /
    ) -> None: ...
    def columns(self) -> Floats: ...
    def reduced(self, threads: int, /) -> Floats: ...

class Selector:
    def __init__(self, regression: Regression, threads: int, /) -> None: ...
    def admit(self, term: int, /) -> bool: ...
    def select(self, count: int, floor: float, price: float, patience: int, /) -> None: ...
    def state(self) -> tuple[list[int], Floats, Floats, float, Floats, Floats, Floats]: ...

MAX_TABLE_COLUMNS: int

class BatchFunction:
    def evaluate(self, points: Floats, /) -> Floats: ...

def model_cost(
    model: int,
    experiments: Sequence[tuple[Floats, Floats | None, Floats | None]],
    values: Floats,
    varied: Sequence[int],
    substeps: int,
    loss: _Loss,
    threads: int,
    /,
) -> BatchFunction: ...
def model_value(model: int, threads: int, /) -> BatchFunction: ...
def c_function(address: int, form: str, dimensions: int, threads: int, /) -> BatchFunction: ...

class SearchSpace:
    def __init__(
        self,
        lower: Floats,
        upper: Floats,
        logarithmic: Sequence[bool],
        start: Floats,
        seed: int,
        max_evaluations: int,
        /,
    ) -> None: ...

class Search:
    evaluations: int
    iterations: int
    settled_runs: int
    def ask(self) -> Floats: ...
    def tell(self, values: Floats, /) -> None: ...
    def run(self, function: BatchFunction, batches: int, /) -> bool: ...
    def finds(self) -> list[tuple[Floats, float]]: ...

def foraging(
    space: SearchSpace,
    population: int,
    swims: int,
    adaptive: bool,
    tolerance: float,
    run_evaluations: int,
    restarts: int,
    rounds: int,
    step: float,
    own_weight: float,
    swarm_weight: float,
    /,
) -> Search: ...
def orthogonal_search(
    space: SearchSpace,
    widths: Floats,
    curvature: bool,
    fold_over: int,
    tolerance: float,
    restarts: int,
    /,
) -> Search: ...
def orthogonal_table(columns: int, /) -> Floats: ...
def table_effects(columns: int, y: Floats, /) -> Floats: ...
