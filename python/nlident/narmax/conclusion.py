"""Turns an identified model into a Result."""

import math

import numpy as np

from nlident._checks import frozen
from nlident._faces import face_on, inner_of
from nlident._types import Floats
from nlident.analysis.uncertainty import Spread
from nlident.errors import ConvergenceWarning, IdentifiabilityWarning, counted
from nlident.experiments import Experiment
from nlident.narmax.draft import Draft
from nlident.narmax.fitted import FittedNarmax
from nlident.narmax.identification import Identified
from nlident.narmax.refinement import Refined
from nlident.narmax.terms import OUTPUT
from nlident.objectives.criteria.least_squares import deviance_of
from nlident.result import Result
from nlident.result.report import Estimate, OutputFit, Summary
from nlident.result.result import Concluded, Findings, information_criteria


def conclude(
    found: Identified, refined: Refined | None, route: str, experiments: list[Experiment]
) -> Concluded:
    draft, warnings = found.draft, list(found.warnings)
    candidates = counted(found.candidates * len(draft.estimates), "candidate term")
    facts = [f"{len(draft.coefficients)} of {candidates}"]
    counts, notes = np.count_nonzero(draft.record.weights, axis=0), []
    if refined is None:
        coefficients, covariance = draft.coefficients, _covariance(draft)
        cost = sum(estimate.squares for estimate in draft.estimates) / 2
        outputs, iterations = _one_step_fits(draft), found.iterations
        message, history, freedom = (
            "on one-step errors",
            [cost],
            float(counts.sum() - len(coefficients)),
        )
        squares = np.array([estimate.squares for estimate in draft.estimates])
        aic, bic = information_criteria(
            deviance_of(squares, counts), len(coefficients), counts.sum()
        )
        facts.insert(0, counted(int(counts.sum()), "measurement"))
        if np.isnan(covariance).any():
            warnings.append(IdentifiabilityWarning("there are too few samples for standard errors"))
    else:
        last = refined.simulation
        coefficients, covariance, cost = refined.coefficients, refined.covariance, last.cost
        outputs, iterations = inner_of(last).summary.outputs, found.iterations + refined.iterations
        message = f"refined on free-run errors: {last.message}"
        facts, notes, history = (
            inner_of(last).summary.facts + facts,
            [*inner_of(last).summary.notes],
            [*inner_of(last).summary.history],
        )
        aic, bic, spread = last.aic, last.bic, inner_of(last).spread
        freedom = float(spread.freedom.min()) if spread else 1
    model = face_on(FittedNarmax, draft.model(coefficients))
    errors = np.sqrt(np.diag(covariance)).tolist()
    params = model.params
    names = list(params)
    rows = [
        Estimate(name, params[name], error, f"ERR {ratio:.3g}")
        for (name, ratio), error in zip(model.error_reduction.items(), errors, strict=True)
    ]
    if refined is not None:
        warnings = [w for w in warnings if not isinstance(w, ConvergenceWarning)]  # superseded
        warnings += [type(w)(_in_terms(str(w), draft)) for w in refined.warnings]
    result = Result(
        params=params,
        stderr=dict(zip(names, errors, strict=True)),
        names=names,
        covariance=frozen(covariance),
        undetermined=[name for name, error in zip(names, errors, strict=True) if error == math.inf],
        cost=cost,
        aic=aic,
        bic=bic,
        success=not any(isinstance(warning, ConvergenceWarning) for warning in warnings),
        message=message,
        iterations=iterations,
        warnings=[str(warning) for warning in warnings],
        model=model,
        method=route,
        _inner=Findings(
            summary=Summary(rows, outputs, facts, model.equation, notes, history),
            estimates=coefficients,
            spread=Spread(
                covariance,
                np.empty((0, len(names))),
                np.full(len(names), max(freedom, 1.0)),
                *np.empty((3, 0)),
            ),
            experiments=experiments,
        ),
    )
    return result, warnings


def _in_terms(text: str, draft: Draft) -> str:
    """The driver knows the coefficients as c[0], c[1], ..."""
    for index, name in enumerate(draft.structure.process.names()):
        text = text.replace(f"c[{index}]", name)
    return text


def _covariance(draft: Draft) -> Floats:
    """Outputs are fitted apart, so none is given between them."""
    covariance, first = np.zeros((len(draft.coefficients),) * 2), 0
    for estimate in draft.estimates:
        own = slice(first, first := first + len(estimate.parts))
        covariance[own, own] = estimate.covariance
    return covariance


def _one_step_fits(draft: Draft) -> list[OutputFit]:
    record, fits = draft.record, []
    names = record.experiments[0].output_names
    for output, estimate in enumerate(draft.estimates):
        usable = record.weights[:, output] > 0
        is_weighted = any(data.weights is not None for data in record.experiments)
        squares = np.sum(draft.residuals[:, output] ** 2) if is_weighted else estimate.squares
        rmse, spread = math.sqrt(squares / usable.sum()), float(record.y[:, output][usable].std())
        name = names[output] if names else record.vocabulary.signal_name(OUTPUT, output)
        fits.append(OutputFit(name, rmse, 1 - rmse / spread if spread else math.nan))
    return fits
