"""The states behind the measurements, filtered or smoothed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlident._checks import thread_count
from nlident._figures import MODEL, new_figure, say_what_is_left_out
from nlident._types import Floats
from nlident.evaluation.part import Backend
from nlident.experiments import Experiment, inputs_of
from nlident.models.equations import Dynamic
from nlident.models.kalman.filters import filter_of
from nlident.models.kalman.passes import Belief, belief_from, filter_states
from nlident.models.simulation import own_initial_states

_MOST_PLOTTED = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class States:
    """The estimates `x` and their standard deviations `std`, with a row for each time in `t`."""

    t: Floats
    x: Floats
    std: Floats

    def plot(self) -> Any:
        """Returns a Matplotlib figure of each state, within two standard deviations."""
        count = min(self.x.shape[1], _MOST_PLOTTED)
        figure = new_figure(7.5, 0.8 + 1.8 * count)
        column = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
        for index, (axes, x, std) in enumerate(zip(column, self.x.T, self.std.T, strict=False)):
            axes.fill_between(
                self.t, x - 2 * std, x + 2 * std, color=MODEL, alpha=0.25, linewidth=0
            )
            axes.plot(self.t, x, color=MODEL, linewidth=1.2)
            axes.set_ylabel(f"x[{index}]")
        column[-1].set_xlabel("time")
        say_what_is_left_out(figure, states=(count, self.x.shape[1]))
        return figure


def states_of(
    model: Dynamic, experiments: list[Experiment], smooth: bool, threads: int | None
) -> list[States]:
    whole, size = filter_of(model, smooth), model.initial.size
    backend = Backend("value", thread_count(threads))
    matched, found = whole.setup(experiments).experiments, []
    paths = filter_states(whole, matched, own_initial_states(whole, len(matched)), backend)
    for data, path in zip(matched, paths, strict=True):
        belief = belief_from(whole, data, path)
        with np.errstate(all="ignore"):
            pulls, information = _evidence(belief, inputs_of(data)[:, -data.fed_back : -1])
            if smooth:
                last = path[:, whole.initial.size - size * size : whole.initial.size]
                transitions = np.roll(last, -1, axis=0).reshape(-1, size, size)
                carried = transitions @ (np.eye(size) - belief.covariance @ information)
                pulls, information = _gathered(carried, pulls, information)
            x = belief.x + (belief.covariance @ pulls)[:, :, 0]
            covariance = belief.covariance - belief.covariance @ information @ belief.covariance
        variances = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0)
        found.append(States(t=data.t, x=x, std=np.sqrt(variances)))
    return found


def _evidence(belief: Belief, measurements: Floats) -> tuple[Floats, Floats]:
    """H' S^-1 e and H' S^-1 H at each sample, for the innovations e and their covariance S."""
    y, weights = np.split(measurements, 2, axis=1)
    is_known = (weights > 0) & np.isfinite(belief.x).all(axis=1, keepdims=True)
    slopes = np.where(is_known[:, :, None], weights[:, :, None] * belief.slopes, 0.0)
    errors = np.where(is_known, weights * (y - belief.outputs), 0.0)[:, :, None]
    sensors = np.where(is_known, belief.sigma**2, 1.0)[:, :, None] * np.eye(y.shape[1])
    spread = slopes @ np.nan_to_num(belief.covariance) @ slopes.swapaxes(1, 2) + sensors
    solved = slopes.swapaxes(1, 2) @ np.linalg.solve(spread, np.concatenate([errors, slopes], 2))
    return solved[:, :, :1], solved[:, :, 1:]


def _gathered(carried: Floats, pulls: Floats, information: Floats) -> tuple[Floats, Floats]:
    """Solves r(k) = pulls(k) + L(k)' r(k+1), and N(k) = information(k) + L(k)' N(k+1) L(k).

    Pairs of samples are merged into one, so the work is in whole arrays, and linear in their size.
    """
    if (pairs := len(pulls) // 2) == 0:
        return pulls, information
    first, second = slice(0, 2 * pairs, 2), slice(1, None, 2)
    merged = [each[::2].copy() for each in (carried, pulls, information)]
    back = carried[first].swapaxes(1, 2)
    merged[0][:pairs] = carried[second] @ carried[first]
    merged[1][:pairs] += back @ pulls[second]
    merged[2][:pairs] += back @ information[second] @ carried[first]
    pulls, information = pulls.copy(), information.copy()
    pulls[::2], information[::2] = _gathered(*merged)
    between = slice(1, len(pulls) - 1, 2)
    back = carried[between].swapaxes(1, 2)
    pulls[between] += back @ pulls[2::2]
    information[between] += back @ information[2::2] @ carried[between]
    return pulls, information
