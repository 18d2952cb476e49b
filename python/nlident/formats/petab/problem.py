"""Puts a PEtab problem's parts together."""

import math
import os
from dataclasses import replace

from nlident._faces import face_on, inner_of
from nlident.data import Data
from nlident.errors import ModelError
from nlident.formats.petab.functions import Functions
from nlident.formats.petab.measurements import LOG_BASES, Measurements
from nlident.formats.petab.sbml import equations_of
from nlident.formats.petab.tables import Row, as_number, read_files
from nlident.models.continuous import Continuous
from nlident.models.definitions import ODEModel
from nlident.models.starts import SteadyState
from nlident.objectives.priors import Prior
from nlident.parameters import Param

_UNIFORM = "parameterScaleUniform", "uniform"
_ON_SCALE = "parameterScaleNormal", "parameterScaleLaplace"
_PRIORS = *_UNIFORM, *_ON_SCALE, "normal", "laplace", "logNormal", "logLaplace"
_ROUNDING = 1e-6  # by which a published nominal value may be outside its bounds


def read(path: str | os.PathLike[str]) -> tuple[ODEModel, list[Data], dict[str, Prior]]:
    files = read_files(path)
    equations = equations_of(files.sbml)
    measured = Measurements(files, equations.species - equations.rates.keys())
    functions, data = Functions(equations, files, measured), measured.data()
    model = ODEModel(
        functions.rates,
        {name: _param(row) for name, row in files.parameters.items()},
        SteadyState(functions.x0) if measured.equilibrates else functions.x0,
        functions.outputs,
        events=functions.events(),
    )
    inner = inner_of(model)
    assert isinstance(inner, Continuous)
    inner = replace(inner, sigma=functions.sigmas, sigma_reads_state=True)
    inner.setup([inner_of(each) for each in data])  # traces it, so that any fault shows now
    priors = {name: prior for name, row in files.parameters.items() if (prior := _prior(row))}
    return face_on(ODEModel, inner.fitted_to(inner_of(data[0]))), data, priors


def _is_estimated(row: Row) -> bool:
    if (flag := row.number("estimate")) not in (0, 1):
        raise row.error("estimate must be 0 or 1")
    return flag == 1


def _log_base(row: Row) -> float:
    return LOG_BASES[row.choice("parameterScale", (*LOG_BASES,))]


def _param(row: Row) -> Param:
    try:
        if not _is_estimated(row):
            return Param(row.number("nominalValue"), fixed=True)
        lower, upper, base = row.number("lowerBound"), row.number("upperBound"), _log_base(row)
        if (kind := row.choice("objectivePriorType", _PRIORS)) in _UNIFORM and (pair := _pair(row)):
            is_scaled = base and kind != "uniform"
            low, high = (math.exp(min(base * each, 700)) if is_scaled else each for each in pair)
            lower, upper = max(lower, low), min(upper, high)
        if not row.text("nominalValue"):
            return Param(None, lower, upper, log=bool(base))
        value = row.number("nominalValue")
        if math.isclose(value, min(max(value, lower), upper), rel_tol=_ROUNDING):
            lower, upper = min(lower, value), max(upper, value)
        return Param(value, lower, upper, log=bool(base))
    except ModelError as error:
        raise row.error(str(error)) from None


def _pair(row: Row) -> tuple[float, float] | None:
    if not (text := row.text("objectivePriorParameters")):
        return None
    first, _, second = (as_number(part) for part in text.partition(";"))
    if first is None or second is None:
        raise row.error(f"objectivePriorParameters must be two numbers, not {text!r:.40}")
    return first, second


def _prior(row: Row) -> Prior | None:
    if not _is_estimated(row) or (kind := row.choice("objectivePriorType", _PRIORS)) in _UNIFORM:
        return None
    if (pair := _pair(row)) is None or pair[1] <= 0:
        raise row.error(f"the prior {kind} needs a location and a positive scale")
    is_laplace, base = kind.lower().endswith("laplace"), _log_base(row)
    if kind in _ON_SCALE and base:
        return Prior(base * pair[0], base * pair[1], is_laplace, of_logarithm=True)
    is_log = kind.startswith("log")
    return Prior(*pair, is_laplace, of_logarithm=is_log, per_unit_value=is_log)
