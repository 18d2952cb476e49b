"""Fitting somebody's FMU: a compiled one, and one that PythonFMU has made."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import fmus
import nlident as nl

fmpy = pytest.importorskip("fmpy")

DT, SAMPLES = 0.05, 1000
RANDOM = np.random.default_rng(0)
T, U = DT * np.arange(SAMPLES), np.repeat(RANDOM.integers(1, 9, SAMPLES // 50), 50) / 4
NOISE = RANDOM.normal(0, 0.01, (SAMPLES, 2))

# The FMU, the starts, the input, the output, and its measurements.
JOBS = {
    "compiled": (
        fmus.lags,
        {"rates": np.array([1.0, 3.0]), "gain": 1.0},
        "u",
        "x",
        np.column_stack([fmus.lag(T, U, rate, 1.5) for rate in (0.4, 2.0)]) + NOISE,
    ),
    "PythonFMU": (
        fmus.tank,
        {"tau": 1.0, "gain": 1.0},
        "flow",
        "level",
        fmus.lag(T, U, 1 / 0.6, 1.7) + NOISE[:, 0],
    ),
}


@pytest.mark.parametrize("kind", JOBS)
def test_a_fit_through_an_fmu(race, row, target, tmp_path, kind):
    make, starts, driven, measured, y = JOBS[kind]
    path = make(tmp_path)
    model = nl.FMUModel(path, starts, inputs=[driven], outputs=[measured])
    data = nl.Data(y, U, dt=DT)

    def ours():
        return np.hstack(list(nl.fit(model, data).params.values()))

    # The peer too unpacks and loads the FMU only once. Its input has a row before and after each
    # change, which is how FMPy is told to hold it.
    folder = fmpy.extract(path, tmp_path / "unpacked")
    description = fmpy.read_model_description(folder)
    instance = fmpy.instantiate_fmu(folder, description)
    changes = np.flatnonzero(np.diff(U)) + 1
    times = np.r_[0, np.repeat(T[changes], 2), T[-1]]
    signal = np.rec.fromarrays([times, np.repeat(U[np.r_[0, changes]], 2)], names=["time", driven])
    edges = np.cumsum([np.size(value) for value in starts.values()])[:-1]

    def residuals(theta):
        values = (part if len(part) > 1 else part[0] for part in np.split(theta, edges))
        instance.reset()
        run = fmpy.simulate_fmu(
            folder,
            validate=False,
            stop_time=T[-1],
            output_interval=DT,
            start_values=dict(zip(starts, values, strict=True)),
            input=signal,
            output=[measured],
            model_description=description,
            fmu_instance=instance,
        )
        return np.ravel(run[measured] - y)

    def theirs():
        return least_squares(residuals, np.hstack(list(starts.values())), x_scale="jac").x

    np.testing.assert_allclose(ours(), theirs(), rtol=1e-4)
    seconds = race(ours=ours, theirs=theirs)
    ratio = seconds["theirs"] / seconds["ours"]
    text = f"{1e3 * seconds['ours']:.3g} ms; {ratio:.3g}x `least_squares` over `simulate_fmu`"
    row("costs", f"Fit of a {kind} FMU to 1,000 samples", {"Measured": text})
    target(f"FMU fit, {kind}, speed over least_squares with simulate_fmu", ratio, at_least=3)
