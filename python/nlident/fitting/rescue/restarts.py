"""Short descents from other starts, and the finish of the best."""

import contextlib

import numpy as np

from nlident._types import Floats
from nlident.errors import counted
from nlident.evaluation.part import Part, Tuned, own_engine
from nlident.evaluation.setup import Point
from nlident.experiments import inputs_of
from nlident.fitting.methods.method import Method
from nlident.fitting.rescue.starts import other_starts
from nlident.fitting.rescue.symptoms import Symptoms
from nlident.fitting.run import Run
from nlident.models.traced import Traced
from nlident.objectives.objective import Objective
from nlident.solvers.gauss_newton import GaussNewton
from nlident.solvers.problem import NotFiniteError, Outcome
from nlident.solvers.trust_region import Limits, minimise

_MOST_STARTS, _MOST_UNKNOWNS = 60, 30
_SHORT = Limits(30, 1e-4)
_MOST_WORK = 5e9  # operations, which take a few seconds
_AGREEING = 4  # starts that end at one regular optimum, which is then taken for the best
_NO_BETTER_THAN_THE_MEAN = 0.9  # the share of the variance that is left
_NOT_NOISE = 0.5  # the correlation of neighbouring residuals


class Rescue:
    """Wraps a method's `solve`. Only the first solution can owe its place to the start."""

    def __init__(self, method: Method, run: Run) -> None:
        self._method, self._run = method, run
        self._is_first = True
        self._tried = 0
        self._is_confirmed = False

    def solve(self, start: Floats) -> Outcome:
        run, is_first, self._is_first = self._run, self._is_first, False
        outcome, problem = self._method.solve(run, start), run.problem
        is_cut_short = run.monitor.stopped or (
            not outcome.success and run.settings.max_iterations is not None
        )
        if (
            not (is_first and self._is_small_and_plain())
            or is_cut_short
            or problem.setup.budget.most
        ):
            return outcome
        with np.errstate(all="ignore"):
            symptoms = Symptoms(problem, outcome)
            if self._method.has_many_starts:
                # Bounds such as [0, 1] can leave the sizes that matter in a sliver of the box.
                has_failed = self._method.optima and symptoms.are_grave
                return self._restarted(outcome) if has_failed else outcome
            if not symptoms.are_present:
                return outcome
            outcome = self._restarted(outcome)
            self._judge(Symptoms(problem, outcome))
        return outcome

    def _is_small_and_plain(self) -> bool:
        run = self._run
        is_plain = not (run.settings.shooting or run.settings.compensation.rule)
        return is_plain and len(run.problem.start) <= _MOST_UNKNOWNS

    def _restarted(self, first: Outcome) -> Outcome:
        run, problem = self._run, self._run.problem
        part = problem.source
        if not (run.settings.rescue and isinstance(part, Part) and problem.setup.code):
            return first
        if part.backend.engine is not own_engine or not problem.unknowns.columns.parameters:
            return first
        if not (count := _affordable(problem, first.theta)):
            return first
        best = self._best_of_others(part, first, count)
        if first.is_sharp and Symptoms(problem, best).unexplained > _NO_BETTER_THAN_THE_MEAN:
            # The cost is rough, as that of a chaotic model is, and the mean is no way out.
            best, self._is_confirmed = first, False
        if self._tried and best is first:
            run.notes.append(f"{counted(self._tried, 'other start')} led to no better fit.")
        if best is first:
            return first
        origin = "search" if self._method.has_many_starts else "given start"
        run.notes.append(
            f"The {origin} led to a cost of {first.cost:.4g}, so this is the best fit from "
            f"{counted(self._tried, 'other start')}."
        )
        run.start_anew()
        return self._method.go_on_from(run, best.theta)

    def _best_of_others(self, part: Part, first: Outcome, count: int) -> Outcome:
        monitor, problem, best = self._run.monitor, self._run.problem, first
        inputs = inputs_of(part.setup.experiments[0]).shape[1]
        trace = part.model.trace(inputs) if isinstance(part.model, Traced) else None
        agreeing = 1
        for start in other_starts(problem, trace, count):
            self._tried += 1
            with contextlib.suppress(NotFiniteError):
                found = minimise(GaussNewton(problem), start, _SHORT)
                margin = 0.1 * problem.variance(best.cost)
                if found.cost < best.cost - margin:
                    best, agreeing = found, 1
                    symptoms = Symptoms(problem, best)
                    if not (symptoms.are_present or symptoms.has_pattern):
                        break  # what it leaves is noise
                elif found.cost < best.cost + margin:
                    agreeing += 1
                    if agreeing == _AGREEING and not Symptoms(problem, best).is_degenerate:
                        self._is_confirmed = True
                        break
            if monitor(best.theta, best.cost, iterations=0):
                break
        return best

    def _judge(self, symptoms: Symptoms) -> None:
        if self._is_confirmed or not symptoms.unexplained > _NO_BETTER_THAN_THE_MEAN:
            return
        if not symptoms.smoothness > _NOT_NOISE:
            return
        others = f", nor from {counted(self._tried, 'other start')}" * bool(self._tried)
        self._run.bad_start = (
            f"the fit is hardly better than the data's mean, if at all. No good one was found from "
            f"the given start{others}. Choose starts at which simulate() resembles the data, or "
            'give bounds and use method="multistart"'
        )


def _affordable(problem: Objective, theta: Floats) -> int:
    """The number of starts. It goes by size and not by time, so that results can be repeated."""
    setup = problem.setup
    operations = len(setup.system.graph.nodes) if setup.system else 500
    if setup.system and setup.system.ode and setup.system.is_integrated:
        operations += 8 * len(setup.system.ode.rate[0].nodes)  # the stages of a step
    steps = setup.samples * max(problem.tuning.substeps, 1) + 300 * bool(setup.stepping.order)
    if setup.stepping.order and not problem.tuning.substeps:
        steps = max(steps, sum(problem.map(_steps_taken, theta)))
    unknowns = len(problem.start)
    work = steps * (operations * (1 + unknowns / 4) + setup.outputs * unknowns**2)
    return min(int(_MOST_WORK / (work * _SHORT.iterations)), _MOST_STARTS)


def _steps_taken(on: Tuned, point: Point) -> int:
    """A stiff one counts thrice."""
    on.engine.cost(point)
    found = on.engine.integration()
    return int(np.sum(found.steps + 2 * found.stiff_steps)) if found else 0
