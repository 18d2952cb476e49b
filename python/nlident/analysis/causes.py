"""Which signals help to predict which others, by regression on their recent past."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nlident._types import Flags, Floats
from nlident.analysis.free_runs import excerpt
from nlident.experiments import Experiment, columns, inputs_of

_MOST_REGRESSORS = 120
_FEEDBACK_SHARE, _CLEAR_SHARE, _DIRECT_SHARE = 0.03, 0.15, 0.2  # of what was left to explain
_PREDICTABLE = 0.01  # of a signal's variance


def has_feedback(experiments: list[Experiment], clearly: bool = False) -> bool:
    """Whether past outputs tell of an input what the past inputs do not. Noise on the inputs, or a
    disturbance that both share, can look like weak feedback, which `clearly` passes over.

    Outputs also remember older inputs, which matters only for an input that is all but certain.
    """
    past, present, inputs = _windows(excerpt(experiments, 8_000), 20)
    flat = past.reshape(len(past), past.shape[1] * past.shape[2])
    own = past[:, :inputs].reshape(len(past), inputs * past.shape[2])
    before, after = (_unexplained(present[:, :inputs], each) for each in (own, flat))
    is_uncertain = after > _PREDICTABLE * _unexplained(present[:, :inputs], own[:, :0])
    share = _CLEAR_SHARE if clearly else _FEEDBACK_SHARE
    gains = _gains(before, after, len(past), flat.shape[1] - own.shape[1], share)
    return bool(np.any(gains & is_uncertain))


def acts_at_once(experiments: list[Experiment]) -> Flags:
    """For each input, whether its present value tells of y much that the past does not."""
    past, present, inputs = _windows(excerpt(experiments, 2_000), 4)
    flat, y = past.reshape(len(past), past.shape[1] * past.shape[2]), present[:, inputs:]
    before = _unexplained(y, flat)
    afters = (_unexplained(y, np.column_stack([flat, u])) for u in present.T[:inputs])
    return np.array([_gains(before, a, len(y), 1, _DIRECT_SHARE).any() for a in afters], dtype=bool)


def _windows(experiments: list[Experiment], most_lags: int) -> tuple[Floats, Floats, int]:
    """The past, by row, channel and lag; the present; and how many first channels are inputs."""
    signals = [np.hstack([inputs_of(each), columns(np.asarray(each.y))]) for each in experiments]
    channels, samples = signals[0].shape[1], sum(map(len, signals))
    lags = min(most_lags, min(samples // 10, _MOST_REGRESSORS) // channels)
    long_enough = [each for each in signals if 0 < lags < len(each)]
    windows = np.concatenate(
        [np.empty((0, channels, lags + 1))]
        + [sliding_window_view(each, lags + 1, axis=0) for each in long_enough]
    )
    windows = windows[np.isfinite(windows).all(axis=(1, 2))]
    if len(windows) < 4 * (channels * lags + 2):
        windows = windows[:0]
    else:
        windows = windows - windows.mean(axis=0)
        windows /= abs(windows).max(axis=(0, 2), keepdims=True) + 1e-300
    return windows[:, :, :-1], windows[:, :, -1], inputs_of(experiments[0]).shape[1]


def _unexplained(targets: Floats, regressors: Floats) -> Floats:
    """Sums of squares. The normal equations do, as only large shares are of interest."""
    if regressors.size and targets.size:
        gram, overlap = regressors.T @ regressors, regressors.T @ targets
        targets = targets - regressors @ np.linalg.lstsq(gram, overlap, rcond=1e-12)[0]
    return np.einsum("ij,ij->j", targets, targets)


def _gains(before: Floats, after: Floats, rows: int, added: int, share: float) -> Flags:
    """Whether the added regressors explain this share, and far more than chance would."""
    by_chance = (3 * added + 20) / max(rows, 1)
    is_rounding = before <= 1e-12 * rows
    return (after < before * min(1 - share, math.exp(-by_chance))) & ~is_rounding
