"""A bar for each job: our speed over the fastest peer's."""

from matplotlib.figure import Figure

from publishing.tables import number, peer_name, speed


def draw(surveys, path):
    raced = sorted((each for each in surveys if each["peer"]), key=speed)
    if not raced:
        return
    figure = Figure(figsize=(9, 1 + 0.32 * len(raced)), layout="constrained")
    axes, ratios = figure.subplots(), list(map(speed, raced))
    colours = ["#0072b2" if ratio >= 1 else "#d55e00" for ratio in ratios]
    axes.barh([each["title"] for each in raced], [r - 1 for r in ratios], left=1, color=colours)
    for index, (ratio, each) in enumerate(zip(ratios, raced, strict=True)):
        label = f"{number(ratio, 2)}x {peer_name(each).replace('`', '')}"
        axes.text(1.1 * max(ratio, 1), index, label, va="center", fontsize="small")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(
        xscale="log",
        xlim=(min(*ratios, 1) / 1.5, 30 * max(*ratios, 1)),
        xlabel="our speed over the fastest peer's, on one thread",
    )
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
