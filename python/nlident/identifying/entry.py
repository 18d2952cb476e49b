"""Tries the black boxes on held-out free runs, and concludes with the best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from nlident._checks import thread_count
from nlident._faces import inner_of
from nlident.analysis.causes import has_feedback
from nlident.cluster.jobs import Jobs, jobs_on
from nlident.data import Data, as_experiments, doubts_about
from nlident.errors import warn
from nlident.fitting.black_boxes import Watch, problem_of, usable
from nlident.identifying import narx
from nlident.identifying.contenders import Contender, from_narx, from_training
from nlident.result import Result
from nlident.statespace.problem import Options, Problem
from nlident.statespace.search import Search, simplest_of_best

_HIDDEN = 8  # units
_FEWEST_FOR_A_NETWORK = 100  # samples
_COLOURED = 1.02  # the widening of a margin that shows errors not to be white
_EXACT = 1e-7  # an error that no other model need try to beat


def identify(
    data: Data | Sequence[Data],
    validation: Data | Sequence[Data] | None = None,
    seed: Any = 0,
    *,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Result:
    """Find a model from the data alone, among linear, NARX and neural ones.

    They are compared by free runs on held-out data, and of two that tie the simpler is taken. The
    result is the best one's, with all of them in `candidates`. The work is counted and not timed,
    so the same seed gives the same result.

    Parameters
    ----------
    data : Data, or a list of them
    validation : Data, or a list of them, optional
        By default a quarter of `data` is held out, and the winner is then refitted on all of it.
    seed : int, NumPy generator or None
        For the networks' starts.
    threads : int, optional
        By default, all that the process may use. It changes no result.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Shares out the candidates.
    progress : bool, optional
        By default it is shown after two seconds, in a terminal or notebook.

    Examples
    --------
    >>> import numpy as np, nlident as nl
    >>> u = np.random.default_rng(0).uniform(-1, 1, 200)
    >>> y = np.zeros(200)
    >>> for t in range(1, 200):
    ...     y[t] = 0.5 * y[t - 1] + 2 * u[t - 1] ** 2
    >>> nl.identify(nl.Data(y, u)).model.equation
    'y(t) = 2 u(t-1)^2 + 0.5 y(t-1)'
    """
    given = None if validation is None else as_experiments(validation)
    experiments, watch, threads = (
        usable(as_experiments(data)),
        Watch(None, progress),
        thread_count(threads),
    )
    problem = problem_of(experiments, given, Options(), watch)
    delays = narx.dead_times(problem.training)
    problem = problem_of(experiments, given, Options(), watch, narx.warmup_for(delays, problem))
    with watch.over(problem, experiments), jobs_on(problem, threads, executor) as jobs:
        contenders, finalists = _contest(jobs, delays, seed, watch.announce)
        winner = _simplest_of_best(problem, finalists)
        watch.announce("refit")
        result, warnings = winner.conclude(experiments)
    result.warnings.extend(doubts_about(data))
    for warning in warnings:
        warn(warning)
    return replace(result, candidates=[each.as_candidate(each is winner) for each in contenders])


def _contest(
    jobs: Jobs[Problem], delays: list[int], seed: Any, announce: Callable[[str], None]
) -> tuple[list[Contender], list[Contender]]:
    """All that were tried, and the best of each kind, simplest kind first."""
    announce("linear models")
    problem, search = jobs.shared, Search(jobs, None, seed)
    order = search.best_linear(is_final=True).order
    linear = {size: from_training(problem, each) for size, each in sorted(search.linear.items())}
    contenders, finalists = list(linear.values()), [linear[order]]

    def enter(kind: list[Contender]) -> None:
        contenders.extend(kind)
        if able := [each for each in kind if math.isfinite(each.merit)]:
            merits, sizes = [each.merit for each in able], [each.unknowns for each in able]
            finalists.append(able[simplest_of_best(merits, sizes, problem.held_out.margin)])

    def to_beat() -> float:
        return min(each.merit for each in finalists)

    if to_beat() > _EXACT:
        enter([_predictor(jobs)])
        # A fit to free runs follows slow disturbances, so where there are any it loses a tie.
        if _margin(problem, linear[order]) > _COLOURED * problem.held_out.margin:
            finalists.reverse()
        announce("NARX models")
        enter([from_narx(problem, each) for each in narx.tried(jobs, delays, to_beat())])
    if to_beat() > _EXACT and problem.samples >= _FEWEST_FOR_A_NETWORK:
        announce("networks")
        search.best_network(order, _HIDDEN)
        enter([from_training(problem, each) for each in search.networks])
    return contenders, finalists


def _predictor(jobs: Jobs[Problem]) -> Contender:
    problem = jobs.shared
    feedthrough = not has_feedback(problem.training, clearly=True)
    problem = replace(problem, options=Options(predicts=True, feedthrough=feedthrough))
    return from_training(
        problem, Search(jobs.sharing(problem), None, 0).best_linear(is_final=False)
    )


def _simplest_of_best(problem: Problem, finalists: list[Contender]) -> Contender:
    """A wide margin, as the more flexible kind has had more chances to be lucky."""
    best = min(finalists, key=lambda each: each.merit)
    margin = _margin(problem, best)
    return next(each for each in finalists if each.merit <= margin * best.merit)


def _margin(problem: Problem, contender: Contender) -> float:
    return problem.held_out.loose_margin(problem.held_out.run(inner_of(contender.model)))
