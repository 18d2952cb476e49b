"""PEtab problems: the format's test suite, published problems, and files as people save them."""

import math

import numpy as np
import pytest

import nlident as nl
from benchmark_data import locate

yaml = pytest.importorskip("yaml")
pytest.importorskip("libsbml")

SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model id="decay">
<listOfParameters>
<parameter id="k" value="1" constant="true"/><parameter id="a" value="2" constant="false"/>
</listOfParameters>
<listOfRules><rateRule variable="a"><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><cn>-1</cn><ci>k</ci><ci>a</ci></apply>
</math></rateRule></listOfRules>
</model></sbml>"""
FILES = {
    "problem.yaml": """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  measurement_files: [measurements.tsv]
  observable_files: [observables.tsv]
""",
    "model.xml": SBML,
    "parameters.tsv": "parameterId\tparameterScale\tlowerBound\tupperBound\tnominalValue"
    "\testimate\nk\tlog10\t0.01\t10\t0.5\t1\n",
    "conditions.tsv": "conditionId\nc0\n",
    "observables.tsv": "observableId\tobservableFormula\tnoiseFormula\nseen\ta\t0.1\n",
    "measurements.tsv": "observableId\tsimulationConditionId\ttime\tmeasurement\n"
    "seen\tc0\t1\t1.0\nseen\tc0\t2\t0.5\n",
}


def written(folder, change=lambda name, text: text):
    for name, text in FILES.items():
        (folder / name).write_bytes(change(name, text).encode())
    return folder / "problem.yaml"


def nominal_cost(path):
    problem = nl.from_petab(path)
    objective = nl.objective(problem.model, problem.data)
    return objective.value(objective.start)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("scale", ["lin", "log", "log10"])
def test_the_likelihood_is_that_of_the_format_s_own_library(tmp_path, scale):
    petab = pytest.importorskip("petab.v1")

    def change(name, text):
        text = text.replace("noiseFormula", "noiseFormula\tobservableTransformation")
        return text.replace("0.1\n", f"0.1\t{scale}\n") if name == "observables.tsv" else text

    theirs = petab.Problem.from_yaml(path := written(tmp_path, change))
    measured = theirs.measurement_df
    simulated = measured.drop(columns="measurement").assign(simulation=2 * np.exp([-0.5, -1]))
    wanted = petab.calculate_llh(measured, simulated, theirs.observable_df, theirs.parameter_df)
    assert nominal_cost(path) == pytest.approx(-wanted, rel=1e-5)


def test_a_fit_finds_the_rate(tmp_path):
    problem = nl.from_petab(written(tmp_path))
    assert nl.fit(problem.model, problem.data).params["k"] == pytest.approx(math.log(2), rel=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: "\ufeff" + text,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\n\n"),
        str.rstrip,
    ],
)
def test_tables_load_as_people_save_them(tmp_path, change):
    errors = (2 * np.exp([-0.5, -1]) - [1, 0.5]) / 0.1
    wanted = errors @ errors / 2 + math.log(2 * math.pi * 0.01)
    path = written(tmp_path, lambda name, text: change(text) if ".tsv" in name else text)
    assert nominal_cost(path) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version: 1", "format_version: 2", "format"),
        ('rateRule variable="a"', "algebraicRule", "algebraic|SBML"),
        ("seen\ta\t", "seen\tb\t", "b has no value"),
        ("seen\ta\t", "seen\t__import__('os').getcwd()\t", "formula|Formula"),
        ("seen\tc0\t2", "seen\tc9\t2", "c9"),
        ("\t1.0\n", "\tmany\n", "many"),
        ("nominalValue", "Nominal value", "spells nominalValue"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, old, new, message):
    with pytest.raises((nl.ModelError, nl.DataError), match=message):
        nominal_cost(written(tmp_path, lambda _, text: text.replace(old, new)))


@pytest.mark.parametrize("case", range(1, 21))
def test_the_format_s_own_suite(case):
    folder = locate(f"petab-tests/{case:04}")
    solution = yaml.safe_load(next(folder.glob("*solution*")).read_text())
    assert nominal_cost(folder) == pytest.approx(-solution["llh"], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("Boehm_JProteomeRes2014", 138.222),
        ("Crauste_CellSystems2017", 190.964),
        ("Blasi_CellSystems2016", -642.827),
        ("Brannmark_JBC2010", 141.889),
    ],
)
def test_published_problems_have_their_likelihoods(name, cost):
    assert nominal_cost(locate(f"petab/{name}")) == pytest.approx(cost, abs=0.01)
