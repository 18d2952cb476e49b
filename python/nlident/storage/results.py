"""Results in a file, without their data."""

import sys
from typing import Any

import numpy as np

from nlident._checks import frozen
from nlident._faces import inner_of
from nlident._types import Flags, Floats
from nlident.analysis.free_runs import OutputFit
from nlident.analysis.growth import Growth
from nlident.analysis.uncertainty import Spread
from nlident.evaluation.likelihood import LIKELIHOODS
from nlident.models.traced import TracedModel
from nlident.narmax.fitted import FittedNarmax
from nlident.objectives.unknowns import Unknowns
from nlident.result import Candidate, Optimum, Result
from nlident.result.report import Estimate, Scores, Summary
from nlident.result.result import Findings
from nlident.storage import models
from nlident.storage.fields import Field, array, number

_MOST = 2_000_000  # entries of any list
_MOST_TABLES = 100  # of scores, and of candidates


def written(result: Result) -> dict[str, Any]:
    """Whatever is by parameter is a list, in the model's order."""
    summary, spread = inner_of(result).summary, inner_of(result).spread
    return {
        "report": repr(result).splitlines(),
        **{name: getattr(result, name) for name in ("success", "message", "method", "iterations")},
        **{name: number(getattr(result, name)) for name in ("cost", "aic", "bic")},
        "log_likelihood": number(result.log_likelihood),
        "likelihood": inner_of(result).likelihood,
        **{name: getattr(result, name) for name in ("warnings", "names", "undetermined")},
        "estimates": array(inner_of(result).estimates),
        "stderr": list(map(array, result.stderr.values())),
        "covariance": array(result.covariance),
        "spread": spread
        and {
            name: None if values is result.covariance else array(values)
            for name, values in spread._asdict().items()
        },
        "optima": [
            {"cost": number(each.cost), "params": list(map(array, each.params.values()))}
            for each in result.optima
        ],
        "rows": [[e.name, number(e.value), number(e.error), e.note] for e in summary.estimates],
        "outputs": _written_fits(summary.outputs),
        "scores": [
            {"title": each.title, "outputs": _written_fits(each.outputs), "note": each.note}
            for each in summary.scores
        ],
        "candidates": list(map(_written_candidate, result.candidates)),
        "facts": summary.facts,
        "notes": summary.notes,
        "cost_digits": summary.cost_digits,
        "history": array(summary.history),
    }


def _written_fits(fits: list[OutputFit]) -> list[list[object]]:
    return [[each.name, number(each.rmse), number(each.explained)] for each in fits]


def _written_candidate(candidate: Candidate) -> dict[str, Any]:
    return {
        **{name: getattr(candidate, name) for name in ("name", "unknowns", "chosen", "note")},
        "error": number(candidate.error),
        "model": candidate.model and models.written(candidate.model),
    }


def read(field: Field, model: TracedModel | FittedNarmax) -> Result:
    names = field["names"].texts(_MOST)
    params: dict[str, Any]
    logarithmic: Flags | bool = False
    if isinstance(model, FittedNarmax):
        params, equation, outputs = model.params, model.equation, 0
        estimates = np.array(list(params.values()))
    else:
        traced, equation = inner_of(model), ""
        unknowns = Unknowns(traced.params, traced.all_states.param)
        params, estimates = unknowns.by_name(unknowns.values), unknowns.values[unknowns.free]
        logarithmic = unknowns.logarithmic
        outputs = len(traced.trace(traced.input_count()).output[1])
    if not np.array_equal(field["estimates"].array(None), estimates):
        field["estimates"].refuse("the model's own values")
    if len(names) != (count := len(estimates)):
        field["names"].refuse("a name for each unknown of the model")

    likelihood = field["likelihood"].text(LIKELIHOODS) if field.get("likelihood") else ""
    if likelihood == "normal" and not (
        isinstance(model, TracedModel) and inner_of(model).has_sigma
    ):
        field["likelihood"].refuse("one that the model has")

    def by_name(listed: Field) -> dict[str, Any]:
        found = {}
        for (name, like), entry in zip(
            params.items(), listed.entries(len(params), len(params)), strict=True
        ):
            found[name] = entry.array(*np.shape(like)) if np.ndim(like) else entry.number()
        return found

    covariance = (
        frozen(field["covariance"].array(count, count)) if field["covariance"].optional() else None
    )
    if covariance is not None and np.any(np.diag(covariance) < 0):
        field["covariance"].refuse("without a negative variance")
    return Result(
        params=params,
        stderr=by_name(field["stderr"]),
        names=names,
        covariance=covariance,
        undetermined=field["undetermined"].texts(count),
        cost=field["cost"].number(),
        aic=field["aic"].number(),
        bic=field["bic"].number(),
        success=field["success"].flag(),
        message=field["message"].text(),
        iterations=field["iterations"].whole(0, sys.maxsize),
        warnings=field["warnings"].texts(),
        model=model,
        method=field["method"].text(),
        optima=[
            Optimum(cost=each["cost"].number(), params=by_name(each["params"]))
            for each in field["optima"].entries(_MOST)
        ],
        candidates=list(map(_read_candidate, _listed(field, "candidates"))),
        log_likelihood=field["log_likelihood"].number() if field.get("log_likelihood") else np.nan,
        _inner=Findings(
            logarithmic=logarithmic,
            likelihood=likelihood,
            summary=_read_summary(field, equation),
            estimates=estimates,
            spread=None
            if covariance is None
            else _read_spread(field["spread"], covariance, outputs),
        ),
    )


def _read_summary(field: Field, equation: str) -> Summary:
    rows = (row.entries(4, least=4) for row in field["rows"].entries(_MOST))
    return Summary(
        [
            Estimate(name.text(), value.number(), error.number(), note.text())
            for name, value, error, note in rows
        ],
        _read_fits(field["outputs"]),
        field["facts"].texts(),
        equation,
        field["notes"].texts(),
        field["history"].array(None).tolist(),
        [
            Scores(each["title"].text(), _read_fits(each["outputs"]), each["note"].text())
            for each in _listed(field, "scores")
        ],
        field["cost_digits"].whole(1, 6) if field.get("cost_digits") else 6,
    )


def _listed(field: Field, key: str) -> list[Field]:
    found = field.get(key)
    return found.entries(_MOST_TABLES) if found else []


def _read_fits(field: Field) -> list[OutputFit]:
    rows = (row.entries(3, least=3) for row in field.entries(_MOST))
    return [OutputFit(name.text(), rmse.number(), fit.number()) for name, rmse, fit in rows]


def _read_candidate(field: Field) -> Candidate:
    return Candidate(
        name=field["name"].text(),
        error=field["error"].number(),
        unknowns=field["unknowns"].whole(0, sys.maxsize),
        model=models.read(field["model"]) if field["model"].optional() else None,
        chosen=field["chosen"].flag(),
        note=field["note"].text(),
    )


def _read_spread(field: Field, covariance: Floats, outputs: int) -> Spread:
    """A NARMAX model has no outputs here, as it has no bands or profiles."""
    count = len(covariance)
    if not np.all(field["freedom"].array(count) >= 1):
        field["freedom"].refuse("at least 1")
    return Spread(
        field["finite"].array(count, count) if field["finite"].optional() else covariance,
        field["blind"].array(None, count),
        field["freedom"].array(count),
        field["cost_scales"].array(count if outputs else 0),
        field["noise"].array(outputs),
        field["plain_noise"].array(outputs),
        Growth(*field["growth"].array(3, outputs)) if field.get("growth") else None,
    )
