"""The Markdown for each generated part of the pages."""

FIRST_COLUMNS = {
    "identify": "Rig",
    "accuracy": "Data and model",
    "costs": "Job",
    "crossover": "Parameters",
    "dask": "Method",
    "global": "Problem",
    "iteration": "Matrix",
    "kinetics": "Problem",
    "limits": "Job",
    "lstsq": "Matrix",
    "nist": "Library",
    "search": "Problem, variables",
    "simulations": "Problem",
    "starts": "Problem",
    "tanks": "Search",
    "traffic": "Method",
}
HEADLINES = {  # the README's words for a survey
    "Duffing fit, 65,062 samples": "Fit a Duffing oscillator to 65,062 samples",
    "Tanks fit, 1,024 samples": "Fit two tanks to 1,024 samples",
    "Curve fit, 250 points": "Fit a curve to 250 points",
    "Duffing gradient": "Gradient of the Duffing model",
    "Neural gradient, 480 parameters": "Gradient of a neural model with 480 parameters",
    "Kalman gradient, 65,000 samples": "Gradient of a Kalman likelihood",
    "Linear Kalman fit, 5,000 samples": "Fit a disturbed linear plant to 5,000 samples",
    "Selecting 25 of 286 NARX terms": "Select 25 of 286 NARX terms",
}


def number(value, digits=3):
    if value is None or isinstance(value, str):
        return value or ""
    return f"{float(f'{value:.{digits}g}'):,g}" if isinstance(value, float) else f"{value:,}"


def duration(seconds):
    return f"{number(seconds)} s" if seconds >= 1 else f"{number(1e3 * seconds)} ms"


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(number, line))} |" for line in lines)


def speed(survey):
    """Ours over the fastest peer's."""
    return survey["times"]["peer"] / survey["times"]["one"]


def peer_name(survey):
    """Without the settings that won."""
    return survey["peer"].partition(" (")[0]


def _verdict(survey):
    ratio = speed(survey)
    return f"{number(ratio, 2)}x" + (
        ", a loss" if ratio < 0.9 else ", a tie" if ratio < 1.1 else ""
    )


def _against_peers(surveys):
    head = ["Job", "nlident", "Fastest peer", "Its time", "Our speed over its", "Answers differ by"]
    rows = [
        [
            each["title"],
            duration(each["times"]["one"]),
            peer_name(each),
            duration(each["times"]["peer"]),
            _verdict(each),
            f"{each['difference']:.0e}" if each["difference"] else "0",
        ]
        for each in surveys
        if each["peer"]
    ]
    return table(head, rows)


def _usual(surveys):
    rows = [
        [each["title"], name, duration(each["times"][name])]
        for each in surveys
        for name in each["usual"]
    ]
    return table(["Job", "What people usually write", "Its time"], rows)


def _growth(surveys):
    head = ["Job", "First call", "Peak MB", "Speed on two threads", "Time at ten times the size"]
    rows = [
        [
            each["title"],
            duration((times := each["times"])["first"]),
            round(each["megabytes"]),
            f"{times['one'] / times['two']:.1f}x",
            f"{times['tenfold'] / times['one']:.1f}x" if "tenfold" in times else "",
        ]
        for each in surveys
    ]
    return table(head, rows)


def _headline(machine, surveys):
    by_title = {each["title"]: each for each in surveys}
    rows = [
        [words, duration(each["times"]["one"]), peer_name(each), _verdict(each)]
        for title, words in HEADLINES.items()
        if (each := by_title.get(title))
    ]
    return (
        f"On one core ({machine['processor']}),\n"
        "against the fastest peer that we tried for each job:\n\n"
        + table(["Job", "Time", "Fastest peer", "Our speed over its"], rows)
    )


def parts(machine, surveys, rows):
    found = {
        "machine": (
            "The processor is {processor}, with {cores} logical cores and vectors of {width} "
            "doubles. The software is {software}."
        ).format(**machine),
        "headline": _headline(machine, surveys),
        "peers": _against_peers(surveys),
        "usual": _usual(surveys),
        "growth": _growth(surveys),
    }
    for name, first in FIRST_COLUMNS.items():
        if own := {label: cells for owner, label, cells in rows if owner == name}:
            columns = list(dict.fromkeys(column for cells in own.values() for column in cells))
            lines = [[label, *map(cells.get, columns)] for label, cells in own.items()]
            found[name] = table([first, *columns], lines)
    return found
