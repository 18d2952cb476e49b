"""What all figures share. Matplotlib is loaded when the first is made."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURED, MODEL, ALARM = "#8c8c8c", "#0072b2", "#d55e00"


def new_figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need Matplotlib: install it, or nlident's extra `plot`") from None
    return pyplot.figure(figsize=(width, height), layout="constrained")


def say_what_is_left_out(figure: "Figure", **counts: tuple[int, int]) -> None:
    parts = [
        f"{shown} of {whole} {noun}" for noun, (shown, whole) in counts.items() if shown < whole
    ]
    if parts:
        figure.suptitle(f"Showing {' and '.join(parts)}", fontsize="small")
