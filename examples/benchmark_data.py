"""Readers for the public benchmark data, which are not part of this project.

Set NLIDENT_DATA to a folder that holds the files under their original names. The tanks, Silverbox
and EMPS data are distributed by nonlinearbenchmark.org. The NIST StRD nonlinear regression files
go in a subfolder `nist`. A subfolder `rigs` has the Wiener-Hammerstein data, which are from
nonlinearbenchmark.org too, four sets from DaISy, SysIdentPy's generator, and LOCIE's test house
from pySIP. Folders from the PEtab benchmark collection go in `petab`, and the format-1 SBML cases
of the PEtab test suite in `petab-tests`.
"""

import os
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import nlident as nl


class MissingDataError(FileNotFoundError):
    pass


def locate(name):
    path = Path(os.environ.get("NLIDENT_DATA", "data")) / name
    if not path.exists():
        source = "NIST's StRD pages" if name.startswith("nist") else "nonlinearbenchmark.org"
        if name.startswith("rigs") and "Wiener" not in name:
            source = "SysIdentPy's examples" if "gen_" in name else "DaISy"
        if "armadillo" in name:
            source = "pySIP's data"
        if name.startswith("petab"):
            source = "the PEtab " + ("test suite" if "tests" in name else "benchmark collection")
        raise MissingDataError(f"{name} is needed: get it from {source} and set NLIDENT_DATA")
    return path


def tanks():
    """Training and test data, by M. Schoukens, P. Mattsson, T. Wigren and J.-P. Noël. Volts."""
    table = np.loadtxt(locate("dataBenchmark.csv"), delimiter=",", skiprows=1, usecols=range(4))
    u_train, u_test, y_train, y_test = table.T
    return nl.Data(y_train, u_train, dt=4.0), nl.Data(y_test, u_test, dt=4.0)


def silverbox():
    """Training data and three tests by name, by T. Wigren and J. Schoukens. Volts."""
    u, y = np.loadtxt(locate("SNLS80mV.csv"), delimiter=",", skiprows=1, usecols=(0, 1)).T

    def rows(first, last):
        return nl.Data(y[first:last], u[first:last], dt=1 / 610.35)

    tests = {
        "multisine": rows(105712, 127400),
        "arrow": rows(100, 40575),
        "arrow, no extrapolation": rows(100, 32100),
    }
    return rows(40650, 105712), tests


def emps():
    """Training and test data, by A. Janot, M. Gautier and M. Brunot. Newtons and metres."""

    def read(name):
        file = loadmat(locate(name))
        return nl.Data(file["qm"].ravel(), file["vir"].ravel() * file["gtau"].item(), dt=0.001)

    return read("DATA_EMPS.mat"), read("DATA_EMPS_PULSES.mat")


def wiener_hammerstein():
    """Training and test data, by J. Schoukens, J. Suykens and L. Ljung. Volts."""
    file = loadmat(locate("rigs/WienerHammerBenchMark.mat"))
    y, u = (file[name].ravel()[5200:184000] for name in ("yBenchMark", "uBenchMark"))
    return _split(y, u, 100_000, dt=1 / 51_200)


def daisy(name):
    """Training and test data from DaISy, which is edited by B. De Moor at KU Leuven."""
    file, inputs, outputs, training = {
        "hair dryer": ("dryer.dat", [0], [1], 500),
        "winding": ("winding.mat", range(5), [5, 6], 1_700),
        "glass furnace": ("glassfurnace.dat", range(1, 4), range(4, 10), 850),
        "stirred tank": ("cstr.dat", [1], [2, 3], 5_000),
    }[name]
    path = locate(f"rigs/{file}")
    table = loadmat(path)[path.stem] if path.suffix == ".mat" else np.loadtxt(path)
    return _split(table[:, outputs], table[:, inputs], training)


def generator():
    """Training and test data, by W. R. Lacerda Junior: every 500th row of SysIdentPy's."""
    return _split(*(np.loadtxt(locate(f"rigs/gen_{name}.csv")) for name in "yu"), 500)


def _split(y, u, training, dt=None):
    return nl.Data(y[:training], u[:training], dt=dt), nl.Data(y[training:], u[training:], dt=dt)


def relative_score(model, test, warmup):
    """The RMSE of a free run over the output's standard deviation, averaged over the outputs."""
    errors = (model.simulate(test, warmup=warmup) - test.y)[warmup:]
    return float(np.mean(np.sqrt(np.mean(errors**2, axis=0)) / test.y[warmup:].std(axis=0)))


def score(model, test, warmup):
    """The RMSE of a free run, after the samples that set its initial state."""
    errors = model.simulate(test, warmup=warmup) - test.y
    return float(np.sqrt(np.mean(errors[warmup:] ** 2)))
