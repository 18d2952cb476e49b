"""The outcome of a fit."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nlident._checks import one_of, real_number, whole_number
from nlident._faces import Face, inner_of
from nlident._types import Flags, Floats
from nlident.analysis import plots
from nlident.analysis.bands import Band, Scatter, bands
from nlident.analysis.forecast_bands import forecast_bands
from nlident.analysis.profile import Profile, Refit, profile
from nlident.analysis.uncertainty import Spread
from nlident.data import Data, as_experiments, one_or_each
from nlident.errors import DataError, FitWarning, ModelError, counted
from nlident.experiments import Experiment
from nlident.models.continuous import Continuous
from nlident.models.kalman.filters import disturbed
from nlident.models.kalman.states import states_of
from nlident.models.model import Model
from nlident.parameters import unknown_name
from nlident.result import report

_PLOTS = ("fit", "residuals", "convergence", "correlation", "profiles", "candidates", "states")


@dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    cost: float
    params: dict[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """A model that `identify` tried, as it was before it saw the held-out data.

    `error` is its free run's RMSE on those, as a share of the outputs' standard deviation. If it
    could not be fitted, `model` is None and `note` says why.
    """

    name: str
    error: float
    unknowns: int
    model: Any = field(repr=False)
    chosen: bool
    note: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """What a result's report, intervals and plots are made from."""

    summary: report.Summary
    estimates: Floats  # in the order of `names`
    spread: Spread | None
    logarithmic: Flags | bool = False  # by estimate
    likelihood: str = ""
    experiments: list[Experiment] | None = None
    outputs: list[Floats] | None = None  # on those, if a simulation might not repeat them
    refit: Refit | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "refit": None}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Face[Findings]):
    """What `fit` found. Print it for a report.

    Attributes
    ----------
    params, stderr : dict
        Estimates and standard errors by name, in each parameter's shape. The error is 0 for a
        fixed parameter, and infinite for one that the data say nothing about by itself.
    names : list of str
        The unknowns: the free parameters' elements, then the free initial states.
    covariance, correlation : (unknowns, unknowns) or None
        In the order of `names`. None, with NaN in `stderr`, if they were not computed.
    undetermined : list of str
        The unknowns that the data do not determine.
    cost : float
        Half the sum of squared weighted residuals, with any robust loss, or else the negative
        log-likelihood; with any priors.
    log_likelihood : float
        Of the data, without priors. For least squares, under independent normal noise. NaN for a
        robust loss.
    aic, bic : float
        Information criteria, to compare models on the same data. Lower is better.
    success : bool
        Whether a local optimum was reached. `message` says how, or why not.
    iterations : int
        Trial steps, rejected ones included.
    warnings : list of str
        The text of each warning that the fit issued.
    model
        The model with the estimates as its parameters and initial states.
    method : str
    optima : list
        The distinct optima that a global fit found, best first, each with `cost` and `params`.
    candidates : list
        What `identify` tried, each with `name`, `error`, `unknowns`, `model`, `chosen` and `note`.
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    names: list[str]
    covariance: Floats | None
    undetermined: list[str]
    cost: float
    aic: float
    bic: float
    success: bool
    message: str
    iterations: int
    warnings: list[str]
    model: Any
    method: str
    optima: list[Optimum] = field(default_factory=list)
    candidates: list[Candidate] = field(default_factory=list)
    log_likelihood: float = math.nan
    _inner: Findings

    @property
    def correlation(self) -> Floats | None:
        if self.covariance is None:
            return None
        errors = np.sqrt(np.diag(self.covariance))
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.covariance / errors / errors[:, None]

    def confidence_intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """For each of `names`, from its standard error and Student's t. They ignore bounds.

        That of a parameter with `log=True` is symmetric in its logarithm.
        """
        halves, estimates = self._quantiles(level) * self._errors(), self._inner.estimates
        with np.errstate(all="ignore"):
            lower, upper = (
                np.where(
                    self._inner.logarithmic, estimates * np.exp(way / estimates), estimates + way
                )
                for way in (-halves, halves)
            )
        return dict(zip(self.names, zip(lower.tolist(), upper.tolist(), strict=True), strict=True))

    def profile(
        self, names: str | Iterable[str] | None = None, level: float = 0.95
    ) -> dict[str, Profile]:
        """Profile-likelihood intervals, for some of `names`; by default for the parameters.

        They hold where the model is too curved for standard errors. Each takes some 15 short fits.
        """
        quantiles, errors, refit = self._quantiles(level), self._errors(), self._inner.refit
        if refit is None or self._inner.spread is None:
            raise ModelError(
                "profiles need the fit of a model with given equations, to data in this process; "
                "after loading or pickling a result, fit its model again"
            )
        objective, found = refit.objective, {}
        count = len(objective.unknowns.columns.parameters)
        known = {
            name: i for i, name in enumerate(self.names[: count if objective.setup.links else None])
        }
        for name in (
            self.names[:count] if names is None else [names] if isinstance(names, str) else names
        ):
            chosen = (
                [name] if name in known else [each for each in known if each.startswith(f"{name}[")]
            )
            if not chosen:
                raise ModelError(f"among the free ones, {unknown_name(name, known)}")
            for each in chosen:
                index = known[each]
                found[each] = profile(
                    refit,
                    index,
                    errors[index],
                    self._inner.spread.cost_scales[index],
                    quantiles[index],
                )
        return found

    def band(
        self,
        data: Data | Sequence[Data],
        level: float = 0.95,
        *,
        noise: bool = True,
        steps: int | None = None,
    ) -> Band | list[Band]:
        """A simulation `y` with limits `lower` and `upper`; a list for several experiments.

        A new measurement lies within them with this probability; without `noise`, the true output.
        For a model with process noise, `steps` puts `predict` in the place of the simulation.
        """
        quantile = float(self._quantiles(level).max(initial=0))
        if not isinstance(self.model, Model) or self._inner.spread is None:
            raise ModelError("bands need a model with given equations")
        model, spread = inner_of(self.model), self._inner.spread
        if steps is not None or (model.is_disturbed and model.has_sigma):
            ahead = None if steps is None else whole_number(steps, "steps", 1)
            found = forecast_bands(
                disturbed(model), spread, as_experiments(data), quantile, noise, ahead
            )
            return one_or_each(data, found)
        scatter = Scatter(self._inner.likelihood, level) if noise else None
        found = bands(model, spread, as_experiments(data), quantile, scatter)
        return one_or_each(data, found)

    def plot(
        self, kind: str = "fit", data: Data | Sequence[Data] | None = None, warmup: int = 0
    ) -> Any:
        """Returns a Matplotlib figure.

        Parameters
        ----------
        kind : str
            "fit", "residuals", "convergence", "correlation", "profiles", "candidates" or "states".
        data, warmup
            By default the data of the fit, and otherwise as for `simulate`. "states" shows
            the first experiment's, smoothed.
        """
        if one_of(kind, "kind", _PLOTS) == "convergence":
            return plots.convergence(self._inner.summary.history or [self.cost])
        if kind == "candidates":
            if not self.candidates:
                raise ModelError("only a result of `identify` has candidates")
            return plots.candidates([(c.name, c.error, c.chosen) for c in self.candidates])
        if kind == "profiles":
            return plots.profiles(self.profile())
        if kind == "correlation":
            self._errors()
            return plots.correlation(np.asarray(self.correlation), self.names)
        experiments = self._inner.experiments if data is None else as_experiments(data)
        if experiments is None:
            raise DataError("this result holds no data; pass them as data=")
        model, warmup = inner_of(self.model), whole_number(warmup, "warmup", 0)
        if kind == "states":
            return states_of(disturbed(model), experiments[:1], True, None)[0].plot()
        if data is None and self._inner.outputs is not None:
            outputs, skipped = self._inner.outputs, warmup
        elif kind == "residuals" or getattr(model, "is_disturbed", False):
            outputs, skipped = model.for_validation(experiments, warmup)
        else:
            if isinstance(model, Continuous) and model.stepping.automatic and not warmup:
                linear = model.linear_inputs
                experiments = [plots.with_times_between(each, linear) for each in experiments]
            outputs = model.simulate(experiments, warmup or model.memory)
        if kind == "residuals":
            return plots.residuals(experiments, outputs, skipped)
        return plots.fit(experiments, outputs, is_static=model.is_static)

    def __repr__(self) -> str:
        return report.as_text(self._page())

    def _repr_html_(self) -> str:
        return report.as_html(self._page())

    def _page(self) -> report.Page:
        status = f"{'Fit' if self.success else 'NOT CONVERGED'} by {self.method}"
        criteria = [f"AIC {self.aic:.1f}, BIC {self.bic:.1f}"] * math.isfinite(self.aic)
        heading = [
            f"{status} in {counted(self.iterations, 'iteration')}, {self.message}",
            ", ".join(
                [
                    f"cost {self.cost:.{self._inner.summary.cost_digits}g}",
                    *criteria,
                    *self._inner.summary.facts,
                ]
            ),
        ]
        optima = [each.cost for each in self.optima]
        page = report.page(self._inner.summary, heading, optima, self.warnings)
        if self.candidates:
            rows = [
                (c.name, f"{c.error:.3g}", str(c.unknowns), "chosen" if c.chosen else c.note)
                for c in self.candidates
            ]
            page.tables.append([("candidate", "held-out error", "unknowns", ""), *rows])
        return page

    def _errors(self) -> Floats:
        if self.covariance is None:
            raise ModelError(
                "this fit has no standard errors. A state-space black box has none, and otherwise "
                "its warnings say why"
            )
        return np.sqrt(np.diag(self.covariance))

    def _quantiles(self, level: float) -> Floats:
        from scipy.special import stdtrit  # slow to import

        self._errors()
        assert self._inner.spread is not None
        return np.asarray(
            stdtrit(
                np.minimum(self._inner.spread.freedom, 1e9),
                (1 + real_number(level, "level", 1e-6, 1)) / 2,
            )
        )


Concluded = tuple[Result, list[FitWarning]]  # with the warnings that are still to be issued


def information_criteria(deviance: float, unknowns: int, observations: int) -> tuple[float, float]:
    """AIC and BIC. `deviance` is minus twice the log-likelihood, but for a constant."""
    return deviance + 2 * unknowns, deviance + math.log(observations) * unknowns
