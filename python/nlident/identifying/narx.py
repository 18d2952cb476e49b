"""The NARX candidates: their lags and degrees, their refinement, and the winner's refit."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nlident._faces import inner_of
from nlident.analysis.free_runs import FreeRuns, excerpt, merit
from nlident.cluster.jobs import Jobs
from nlident.data import data_of
from nlident.errors import DataError, ModelError, silenced
from nlident.experiments import Experiment, inputs_of
from nlident.fitting import fit
from nlident.narmax.identification import identify
from nlident.narmax.regressor import Options
from nlident.narmax.specification import Narmax
from nlident.narmax.terms import INPUT
from nlident.result.result import Result
from nlident.statespace.problem import Problem
from nlident.statespace.search import allowance

# The lags of each signal, and the degree.
_SHAPES = ((2, 2), (2, 3), (3, 5), (4, 2), (5, 3), (10, 1), (10, 2), (10, 3))
_MOST_CANDIDATES = 2_500
_MOST_SELECTION_WORK = 1.5e7  # candidates times measurements, before the allowance
_SHORT_DEAD_TIME, _LONGEST_DEAD_TIME = 2, 100
_MOST_SAMPLES_FOR_DEAD_TIME = 8_000
_REFINED = 2  # candidates
_WITHIN_REACH = 3.0  # times the best error of any model so far
_MOST_REFINING_STEPS = 60
_TOLERANCE = 1e-4


class Narx(NamedTuple):
    name: str
    result: Result | None  # None if the fit was refused, and then `problem` says why
    error: float = math.inf
    training_error: float = math.inf
    is_refined: bool = False
    problem: str = ""

    @property
    def merit(self) -> float:
        return merit(self.error, self.training_error)


def dead_times(experiments: list[Experiment]) -> list[int]:
    """For each input, the first lag at which it or its square helps to predict an output."""
    data = excerpt(experiments, _MOST_SAMPLES_FOR_DEAD_TIME)
    inputs, samples = inputs_of(data[0]).shape[1], sum(map(len, data))
    longest = min(_LONGEST_DEAD_TIME, max(map(len, data)) // 6, samples // (5 * inputs or 1))
    if not (inputs and longest):
        return [0] * inputs
    search = Narmax(
        4, range(longest + 1), degree=1, n_terms=min(12, longest), functions=[np.square], prune=True
    )
    try:
        with silenced():
            estimates = identify(Options(inner_of(search), "cgs", 1), data, None).draft.estimates
    except (DataError, ModelError):
        return [0] * inputs
    lags: list[list[int]] = [[] for _ in range(inputs)]
    for estimate in estimates:
        clear = abs(estimate.coefficients) > 5 * np.sqrt(np.diag(estimate.covariance))
        clear &= estimate.ratios > 1e-12
        for part in itertools.compress(estimate.parts, clear):
            for variable in (each for each in part.term if each.kind == INPUT):
                lags[variable.channel].append(variable.lag)
    return [min(own, default=0) for own in lags]


def warmup_for(delays: list[int], problem: Problem) -> int:
    """The samples that a free run needs with a long dead time, if the data can spare them."""
    longest, lags = max(delays, default=0), max(lags for lags, _ in _SHAPES)
    spare = min(max(map(len, each)) for each in (problem.training, problem.held_out.experiments))
    return min(longest + lags, spare // 2) if longest > 1 else 0


def searches(problem: Problem, delays: list[int]) -> Iterator[tuple[str, Narmax]]:
    """Those that the data, their warm-up and the work allow."""
    outputs, starts = len(problem.scales.y), [max(delay - 1, 0) for delay in delays]
    most = _MOST_SELECTION_WORK * allowance(problem) / (problem.samples * outputs)
    most = min(most, _MOST_CANDIDATES, 3 * problem.samples)
    shapes = [(*shape, starts) for shape in _SHAPES]
    if max(starts, default=0) > _SHORT_DEAD_TIME:  # a slow input can make one up
        shapes.append((4, 2, [0] * len(starts)))
    for index, (lags, degree, firsts) in enumerate(shapes):
        nu = [list(range(first, first + lags + 1)) for first in firsts]
        candidates = math.comb(lags * outputs + (lags + 1) * len(nu) + degree, degree)
        can_warm_up = max(firsts, default=0) + lags <= problem.held_out.warmup
        if can_warm_up and (candidates <= most or not index):
            delayed = f" from {', '.join(map(str, firsts))}" * any(firsts)
            name = f"NARX, {lags} lags{delayed}, degree {degree}"
            yield name, Narmax(lags, nu or 0, degree=degree)


def tried(jobs: Jobs[Problem], delays: list[int], to_beat: float) -> list[Narx]:
    """Each is fitted to one-step errors, and the best few are then refined on free runs."""
    found = jobs.map(_scored, list(searches(jobs.shared, delays)))
    ranked = sorted(range(len(found)), key=lambda index: found[index].merit)
    distinct = {found[index].merit: index for index in reversed(ranked)}
    limit = _WITHIN_REACH * min([to_beat, *distinct])
    chosen = [index for error, index in sorted(distinct.items())[:_REFINED] if error < limit]
    for index, other in zip(chosen, jobs.map(_refined, [(found[i],) for i in chosen]), strict=True):
        found[index] = min(found[index], other, key=lambda each: each.merit)
    return found


def _refined(problem: Problem, plain: Narx) -> Narx:
    assert plain.result is not None
    validation = list(map(data_of, problem.held_out.experiments))
    options = _refining() | {"validation": validation}
    found = _scored(problem, f"{plain.name}, refined", plain.result.model, **options)
    return found._replace(is_refined=True)


def _scored(problem: Problem, name: str, model: object, **options: Any) -> Narx:
    try:
        result = _fitted(model, problem.training, **options)
    except (DataError, ModelError) as refusal:
        return Narx(name, None, problem=str(refusal))
    held_out, equation = problem.held_out, inner_of(result.model)
    own = FreeRuns(problem.training, equation.memory, held_out.units)
    error, training_error = (runs.error(runs.run(equation)) for runs in (held_out, own))
    return Narx(name, result, error, training_error)


def refitted(problem: Problem, winner: Narx, experiments: list[Experiment]) -> Result:
    """The same terms on all the data, unless that runs worse on them."""
    assert winner.result is not None
    runs = FreeRuns(experiments, problem.held_out.warmup, problem.held_out.units)
    allowed = runs.margin * runs.error(runs.run(inner_of(winner.result.model)))
    with contextlib.suppress(DataError, ModelError):
        options = _refining() if winner.is_refined else {}
        result = _fitted(winner.result.model, experiments, **options)
        if runs.error(runs.run(inner_of(result.model))) <= allowed:
            return result
    return winner.result


def _refining() -> dict[str, Any]:
    return {"focus": "simulation", "max_iterations": _MOST_REFINING_STEPS, "tolerance": _TOLERANCE}


def _fitted(model: object, experiments: list[Experiment], **options: Any) -> Result:
    with silenced():
        return fit(model, list(map(data_of, experiments)), threads=1, progress=False, **options)
