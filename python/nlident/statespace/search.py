"""Chooses an order, and races networks against each other, within a counted amount of work."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nlident.analysis.free_runs import excerpt
from nlident.cluster.jobs import Jobs
from nlident.statespace.matrices import Matrices, with_network
from nlident.statespace.problem import Problem
from nlident.statespace.starts import Starts
from nlident.statespace.training import Training, begun, trained, work_of_step

_ORDERS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 25, 30)
_MOST_REFINED, _PATIENCE = 6, 4  # orders
_LEAST_PRICE = 0.015  # the share of its error that a state must save a start
_WITHIN_REACH = 3.0  # times the best start's error
_MOST_LINEAR_UNKNOWNS = 160
_MEASUREMENTS_PER_UNKNOWN = 4
_LARGEST_NETWORK_ORDER = 10  # unless the linear model needs more

# Work is in the units of `solvers.work`, and grows with the data; see `allowance`.
_LINEAR_WORK, _ROUND_WORK = 0.6, 3.5
_FEWEST_STEPS, _MOST_STEPS, _ENOUGH_STEPS = 10, 400, 60
_FEWEST_SAMPLES = 6_000  # of an excerpt
_ROUNDS, _ENTRANTS, _MOST_STARTS = 3, 9, 6


def allowance(problem: Problem) -> float:
    """1 for a short record, rising to 12 for a long one."""
    return 1 + 11 * min(problem.samples / 75_000, 1) ** 2


def advanced(problem: Problem, training: Training, work: float, is_last: bool) -> Training:
    """On an excerpt if all the data would leave too few steps."""
    if is_last and problem.options.most_steps is not None:
        return trained(problem, training, problem.options.most_steps)
    share = work / (_ENOUGH_STEPS * work_of_step(problem, training.centre))
    part = problem.on(excerpt(problem.training, max(int(share * problem.samples), _FEWEST_SAMPLES)))
    steps = int(work / work_of_step(part, training.centre))
    return trained(part, training, min(max(steps, _FEWEST_STEPS), _MOST_STEPS))


def continued(problem: Problem, start: Matrices) -> Training:
    return advanced(problem, begun(problem, start), _ROUND_WORK * allowance(problem), True)


def simplest_of_best(errors: Sequence[float], sizes: Sequence[int], margin: float) -> int:
    """The place of the smallest among those that tie for the least error."""
    tied = [index for index, error in enumerate(errors) if error <= margin * min(errors)]
    return min(tied, key=lambda index: (sizes[index], errors[index]))


class Search:
    def __init__(self, jobs: Jobs[Problem], order: int | None, seed: Any) -> None:
        self._jobs, self._problem, self._order = jobs, jobs.shared, order
        self._seed = int(np.random.default_rng(seed).integers(2**62))
        problem, options = self._problem, self._problem.options
        self._starts = Starts(
            problem.training, problem.scales, options.predicts, options.feedthrough, order
        )
        self._allowance = allowance(problem)
        self.linear: dict[int, Training] = {}  # by order
        self.networks: list[Training] = []

    def best_linear(self, is_final: bool) -> Training:
        self._refine([self._order] if self._order else self._promising_orders())
        best = self._chosen(list(self.linear.values()))
        while not self._order and best.order > 1 and best.order - 1 not in self.linear:
            self._refine([best.order - 1])
            best = self._chosen(list(self.linear.values()))
        if is_final:
            work = _ROUND_WORK * math.sqrt(self._allowance)
            if self._order:  # however high it is, the user wants it to converge
                part = self._problem.on(excerpt(self._problem.training, _FEWEST_SAMPLES))
                work = max(work, _ENOUGH_STEPS * work_of_step(part, best.centre))
            best = advanced(self._problem, best, work, True)
            self.linear[best.order] = best
        return best

    def best_network(self, linear_order: int, hidden: int) -> Training:
        """All train for a while, then the better third, and then the best of those."""
        orders = [self._order] if self._order else self._network_orders(linear_order)
        self._refine(order for order in orders if order not in self.linear)
        # Much depends on the random start, so each order has several.
        field = orders * min(max(round(_ENTRANTS / len(orders)), 1), _MOST_STARTS)
        self.networks = [self._entrant(order, hidden, i) for i, order in enumerate(field)]
        racing = list(range(len(self.networks)))
        for rounds_left in reversed(range(_ROUNDS)):
            work = _ROUND_WORK * self._allowance / len(racing)
            jobs = [(self.networks[index], work, not rounds_left) for index in racing]
            for index, training in zip(racing, self._jobs.map(advanced, jobs), strict=True):
                self.networks[index] = training
            racing.sort(key=lambda index: self.networks[index].merit)
            racing = racing[: max(len(racing) // 3, 2) if rounds_left > 1 else 1]
        return self._chosen(self.networks)

    def _entrant(self, order: int, hidden: int, number: int) -> Training:
        problem, linear = self._problem, self.linear[order].best.matrices
        part = problem.on(excerpt(problem.training, _FEWEST_SAMPLES))
        linear = part.whitened(linear, part.first_states(linear))[0]
        return begun(part, with_network(linear, hidden, problem.scales, self._seed + number))

    def _network_orders(self, linear_order: int) -> list[int]:
        """Distortion can hide a mode from a linear model, or be mimicked by modes that are not."""
        middle = min(linear_order, _LARGEST_NETWORK_ORDER)
        near = [max((middle + 1) // 2, 2) if middle > 2 else middle + 1, middle, middle + 2]
        if self.linear[linear_order].merit < self._merit_up_to(middle + 2) / 1.5:
            near = [linear_order]
        return sorted({min(order, self._starts.largest_order) for order in near})

    def _merit_up_to(self, order: int) -> float:
        merits = (each.merit for size, each in self.linear.items() if size <= order)
        return min(merits, default=math.inf)

    def _promising_orders(self) -> list[int]:
        """Those whose start is better than any smaller one's, and not far from the best."""
        scales, records = self._problem.scales, dict[int, float]()
        channels = len(scales.u) + len(scales.y) + 1  # the unknowns that each state adds
        measurements = self._problem.samples * len(scales.y)
        unknowns = min(measurements // _MEASUREMENTS_PER_UNKNOWN, _MOST_LINEAR_UNKNOWNS)
        most = max(unknowns // channels, min(4, measurements // 20), 1)
        most = min(most, self._starts.largest_order)
        price = max(_LEAST_PRICE, 2 * channels / measurements)
        for order in (each for each in _ORDERS if each <= most):
            error = max(self._starts.of_order(order).error, 1e-7) * math.exp(price * order)
            if not records or error < min(records.values()):
                records[order] = error
            # A dead time shows nothing until the order reaches it. A free run's error is then
            # near 1, but a predictor's may be of any size.
            is_stuck = _ORDERS.index(order) - _ORDERS.index(max(records)) >= _PATIENCE
            if is_stuck and error < 0.7 and not self._problem.options.predicts:
                break
        best = min(records.values())
        orders = [order for order, error in records.items() if error <= _WITHIN_REACH * best]
        while len(orders) > _MOST_REFINED:  # the one that adds least to the one before it goes
            gains = [records[low] / records[high] for low, high in itertools.pairwise(orders)]
            orders.pop(1 + gains.index(min(gains)))
        return orders

    def _refine(self, orders: Iterable[int]) -> None:
        work = _LINEAR_WORK * math.sqrt(self._allowance)
        starts = [begun(self._problem, self._starts.of_order(order).matrices) for order in orders]
        for training in self._jobs.map(advanced, [(each, work, False) for each in starts]):
            self.linear[training.order] = training

    def _chosen(self, trainings: list[Training]) -> Training:
        merits, sizes = [t.merit for t in trainings], [t.unknowns for t in trainings]
        return trainings[simplest_of_best(merits, sizes, self._problem.held_out.margin)]
