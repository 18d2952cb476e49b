"""Figures of a fit. Names are shown as they are, never read as mathematics."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from nlident._figures import ALARM, MEASURED, MODEL, new_figure, say_what_is_left_out
from nlident._types import Floats, Indices
from nlident.analysis.correlation import correlate, noise_and_inputs
from nlident.analysis.profile import Profile
from nlident.errors import printable
from nlident.experiments import Experiment, columns, inputs_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_OUTPUTS, _MOST_EXPERIMENTS, _MOST_TESTS, _MOST_PROFILES = 8, 4, 9, 24
_MOST_MARKERS, _MOST_LABELS, _MOST_NUMBERS = 2_000, 40, 12
_LAGS = 20
_SPARSE, _CURVE_POINTS = 50, 400  # samples
_WORST_SHOWN = 10  # a candidate's error


def _label(setter: Callable[..., object], text: str, **options: object) -> None:
    setter(printable(text), parse_math=False, usetex=False, **options)


def _output_name(data: Experiment, index: int, count: int) -> str:
    return data.output_names[index] if data.output_names else "y" if count == 1 else f"y[{index}]"


def _dots(
    axes: "Axes", x: Floats | Indices, y: Floats, colour: str, label: str | None = None
) -> None:
    count = np.count_nonzero(~np.isnan(y))
    size = 4 if count < 200 else 2 if count < _MOST_MARKERS else 0.7
    axes.plot(
        x, y, ".", markersize=size, color=colour, label=label, rasterized=len(y) > _MOST_MARKERS
    )


def _model_trace(axes: "Axes", x: Floats, y: Floats, measured: Floats) -> None:
    """A line, or crosses where a line would vanish or zigzag. `x` is sorted."""
    known = ~np.isnan(measured)
    advances = np.diff(x[known]) > 0
    differs = ~np.isclose(y[known][:-1], y[known][1:], atol=0)
    if np.count_nonzero(differs & ~advances) > np.count_nonzero(advances):
        x, y, style = x[known], y[known], "x"
    else:
        style = "-" if x[-1] > x[0] else "x"
    axes.plot(x, y, style, color=MODEL, linewidth=1.2, label="model")


def with_times_between(data: Experiment, linear_inputs: bool) -> Experiment:
    """With unmeasured samples added to a sparse record, so that an ODE is drawn as a curve."""
    if not 1 < len(data) < _SPARSE:
        return data
    pieces, known = _CURVE_POINTS // len(data), np.arange(len(data))
    before, piece = np.divmod(np.arange(known[-1] * pieces + 1), pieces)

    def joined(signal: Floats) -> Floats:
        return np.interp(before + piece / pieces, known, signal)

    u, y = data.u, data.y
    if u is not None:
        u = np.apply_along_axis(joined, 0, u) if linear_inputs else u[before]
    if y is not None:
        y = y[before]
        y[piece > 0] = np.nan
    return data.changed(samples=len(before), times=joined(data.t), dt=None, u=u, y=y, weights=None)


def fit(experiments: list[Experiment], outputs: list[Floats], is_static: bool) -> "Figure":
    """A row for each output and a column for each experiment."""
    count = columns(outputs[0]).shape[1]
    rows, across = min(count, _MOST_OUTPUTS), min(len(experiments), _MOST_EXPERIMENTS)
    figure = new_figure(min(4 + 3.5 * across, 14), 1 + 2.2 * rows)
    grid = figure.subplots(rows, across, sharex="col", sharey="row", squeeze=False)
    for index, (data, output, column) in enumerate(zip(experiments, outputs, grid.T, strict=False)):
        x, name, u = data.t, "time" if data.is_timed else "sample", inputs_of(data)
        if is_static and u.shape[1] == 1:
            x, name = u[:, 0], data.input_names[0] if data.input_names else "u"
        order = np.argsort(x, kind="stable")
        modelled, measured = columns(output), columns(output if data.y is None else data.y)
        for j, axes in enumerate(column):
            if data.y is not None:
                _dots(axes, x, measured[:, j], MEASURED, "measured")
            _model_trace(axes, x[order], modelled[order, j], measured[order, j])
            if not index:
                _label(axes.set_ylabel, _output_name(data, j, count))
        positive = x[x > 0]
        if x.min() >= 0 and len(positive) and positive.max() > 100 * np.median(positive):
            column[0].set_xscale("log")
        _label(column[-1].set_xlabel, name)
        column[0].set_title(f"experiment {index}" * (len(experiments) > 1))
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower right", ncols=2, frameon=False
    )
    say_what_is_left_out(figure, outputs=(rows, count), experiments=(across, len(experiments)))
    return figure


def residuals(experiments: list[Experiment], outputs: list[Floats], skipped: int) -> "Figure":
    """The weighted residuals, over the correlation tests. Failed tests come first."""
    errors, inputs = noise_and_inputs(experiments, outputs, skipped)
    joined = np.vstack(errors)
    lags = min(_LAGS, int(np.count_nonzero(~np.isnan(joined), axis=0).min()) // 3)
    tests = sorted(correlate(errors, inputs, lags), key=lambda test: test.passed) if lags else []
    count, shown = joined.shape[1], tests[:_MOST_TESTS]
    rows, across = min(count, _MOST_OUTPUTS), min(max(len(shown), 1), 3)
    below = -(-len(shown) // across)
    figure = new_figure(9, 0.6 + 1.9 * (rows + below))
    grid = figure.add_gridspec(rows + below, across)
    for j in range(rows):
        axes = figure.add_subplot(grid[j, :])
        axes.axhline(0, color=MEASURED, linewidth=0.8)
        _dots(axes, skipped + np.arange(len(joined)), joined[:, j], MODEL)
        _label(axes.set_ylabel, f"residual of {_output_name(experiments[0], j, count)}")
    axes.set_xlabel("sample")
    for index, test in enumerate(shown):
        axes = figure.add_subplot(grid[rows + index // across, index % across])
        axes.axhspan(-test.band, test.band, color=MEASURED, alpha=0.25, linewidth=0)
        for limit in (-test.limit, test.limit):
            axes.axhline(limit, color=MEASURED, linestyle="--", linewidth=0.8)
        axes.vlines(test.lags, 0, test.values, color=MODEL if test.passed else ALARM)
        _label(
            axes.set_title,
            f"{test.name}: {'passed' if test.passed else 'failed'}",
            fontsize="medium",
        )
        axes.locator_params(axis="x", integer=True)
        axes.set_xlabel("lag")
    say_what_is_left_out(figure, outputs=(rows, count), tests=(len(shown), len(tests)))
    return figure


def convergence(costs: Sequence[float]) -> "Figure":
    figure = new_figure(6, 3.5)
    axes = figure.subplots()
    axes.plot(np.arange(1, len(costs) + 1), costs, marker="." * (len(costs) < 100), color=MODEL)
    axes.set(
        xlabel="iteration",
        ylabel="cost",
        yscale="log" if max(costs) > 10 * min(costs) > 0 else "linear",
    )
    axes.locator_params(axis="x", integer=True)
    return figure


def candidates(tried: Sequence[tuple[str, float, bool]]) -> "Figure":
    """Each has a name, an error, and whether it was chosen."""
    figure = new_figure(7, 1 + 0.25 * len(tried))
    axes = figure.subplots()
    for row, (_, error, is_chosen) in enumerate(tried):
        if error < _WORST_SHOWN:
            axes.plot(error, row, "o", color=ALARM if is_chosen else MODEL)
        else:
            axes.text(
                0.99, row, "failed", ha="right", va="center", transform=axes.get_yaxis_transform()
            )
    labels = [printable(name) + " (chosen)" * is_chosen for name, _, is_chosen in tried]
    axes.set_yticks(range(len(tried)), labels, parse_math=False, usetex=False)
    shown = [error for _, error, _ in tried if error < _WORST_SHOWN] or [1.0]
    axes.set_xscale("log" if max(shown) > 100 * min(shown) else "linear")
    axes.set_ylim(len(tried) - 0.5, -0.5)
    axes.set_xlabel("held-out RMSE over the outputs' standard deviation")
    axes.grid(axis="y", linewidth=0.4)
    return figure


def correlation(matrix: Floats, names: list[str]) -> "Figure":
    side = min(3 + 0.4 * len(names), 10)
    figure = new_figure(side + 1, side)
    axes = figure.subplots()
    axes.set_facecolor("#bbbbbb")  # shows through for undetermined unknowns
    figure.colorbar(
        axes.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r"), label="correlation", shrink=0.8
    )
    if len(names) <= _MOST_LABELS:
        labels, plain = list(map(printable, names)), {"parse_math": False, "usetex": False}
        axes.set_xticks(range(len(names)), labels, rotation=45, ha="right", **plain)
        axes.set_yticks(range(len(names)), labels, **plain)
    for (i, j), value in np.ndenumerate(matrix) if len(names) <= _MOST_NUMBERS else ():
        text, colour = (
            f"{value:.2f}" if np.isfinite(value) else "",
            "white" if abs(value) > 0.6 else "black",
        )
        axes.text(j, i, text, ha="center", va="center", color=colour, fontsize="small")
    return figure


def profiles(found: Mapping[str, Profile]) -> "Figure":
    shown = list(found.items())[:_MOST_PROFILES]
    across = min(max(len(shown), 1), 4)
    rows = max(-(-len(shown) // across), 1)
    figure = new_figure(0.5 + 3 * across, 2.6 * rows)
    for index, (name, each) in enumerate(shown):
        axes = figure.add_subplot(rows, across, index + 1)
        axes.plot(each.values, each.deviance, ".-", color=MODEL)
        axes.axhline(each.threshold, color=MEASURED, linestyle="--", linewidth=0.8)
        limits = [limit for limit in (each.lower, each.upper) if np.isfinite(limit)]
        axes.vlines(limits, 0, each.threshold, color=ALARM, linewidth=0.8)
        axes.set(
            ylabel="deviance" * (index % across == 0),
            ylim=(each.deviance.min() - 0.2, 1.6 * each.threshold),
        )
        axes.locator_params(axis="x", nbins=3)
        _label(axes.set_xlabel, name)
    say_what_is_left_out(figure, profiles=(len(shown), len(found)))
    return figure
