"""Turns an identified model into a Result."""

import math

import numpy as np

from nlident._checks import frozen
from nlident._faces import face_on, inner_of
from nlident._types import Floats
from nlident.analysis.causes import acts_at_once, has_feedback
from nlident.analysis.free_runs import FreeRuns, OutputFit, worse_than_mean
from nlident.analysis.uncertainty import Spread
from nlident.errors import (
    ConvergenceWarning,
    DivergenceWarning,
    FitWarning,
    IdentifiabilityWarning,
    counted,
)
from nlident.experiments import Experiment
from nlident.narmax.draft import Draft
from nlident.narmax.equation import Equation
from nlident.narmax.fitted import FittedNarmax
from nlident.narmax.free_running import own_runs
from nlident.narmax.identification import Identified
from nlident.narmax.refinement import Refined
from nlident.narmax.regressor import Options
from nlident.narmax.terms import INPUT, OUTPUT
from nlident.objectives.criteria.least_squares import deviance_of
from nlident.result import Result
from nlident.result.report import Estimate, Scores, Summary, scores_of
from nlident.result.result import Concluded, Findings, information_criteria

_EXACT, _DIVERGED = 1e-7, 100  # errors, as shares of the outputs' spread


def conclude(
    found: Identified, refined: Refined | None, options: Options, experiments: list[Experiment]
) -> Concluded:
    draft, warnings = found.draft, list(found.warnings)
    candidates = counted(found.candidates * len(draft.estimates), "candidate term")
    facts = [f"{len(draft.coefficients)} of {candidates}"]
    counts, notes = np.count_nonzero(draft.record.weights, axis=0), list(found.notes)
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
        outputs, iterations = [], found.iterations + refined.iterations
        message = f"refined on free-run errors: {last.message}"
        facts, notes, history = (
            inner_of(last).summary.facts + facts,
            [*notes, *inner_of(last).summary.notes],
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
    scores, doubts = _free_runs(draft, inner_of(model), options.validation)
    # A divergence that the search has explained is not told of twice.
    is_told = any(isinstance(warning, DivergenceWarning) for warning in warnings)
    warnings += [each for each in doubts if not (is_told and isinstance(each, DivergenceWarning))]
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
        method=options.route,
        _inner=Findings(
            summary=Summary(rows, outputs, facts, model.equation, notes, history, scores),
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


def _free_runs(
    draft: Draft, model: Equation, validation: FreeRuns | None
) -> tuple[list[Scores], list[FitWarning]]:
    runs = own_runs(draft)
    outputs = runs.run(model, draft.threads)
    own = scores_of("free run", runs, outputs)
    cure = 'Unless only predictions are wanted, try focus="simulation", other lags or identify'
    warnings = worse_than_mean(own.outputs, runs.experiments, "its own training input", cure)
    warnings += _missing_lag_zero(draft, runs, outputs)
    if validation is None:
        return [own], warnings
    held_out = scores_of("validation", validation, validation.run(model, draft.threads))
    return [own, held_out], warnings + validation.warnings(held_out.outputs)


def _missing_lag_zero(draft: Draft, runs: FreeRuns, outputs: list[Floats]) -> list[FitWarning]:
    """Under feedback, too, the errors go with the present input, but as its cause."""
    vocabulary, record = draft.record.vocabulary, draft.record
    absent = [i for i in range(vocabulary.inputs) if i not in record.present_inputs]
    if not absent or not _EXACT < runs.error(outputs) < _DIVERGED:
        return []
    pairs = zip(runs.experiments, outputs, strict=True)
    errors = [data.with_y(np.asarray(data.y) - simulated) for data, simulated in pairs]
    is_direct = acts_at_once(errors)
    names = [f"{vocabulary.signal_name(INPUT, i)}(t)" for i in absent if is_direct[i]]
    if not names or has_feedback(runs.experiments):
        return []
    message = (
        f"the errors follow {' and '.join(names)}, which the model may not use; add lag 0 to nu, "
        "as in nu=[0, 1, 2]"
    )
    return [FitWarning(message)]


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
