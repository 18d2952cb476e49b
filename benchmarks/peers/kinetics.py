"""PEtab problems in AMICI and libroadrunner, with nothing but their solvers inside the timing."""

import functools
import logging
import os
from pathlib import Path

import numpy as np
import petab.v1 as petab

BUILT = Path(__file__).parents[2] / "build" / "amici"  # kept, since a model takes a minute


def petab_problem(folder):
    problem = petab.Problem.from_yaml(next(folder.glob("*.yaml")))
    if petab.lint.measurement_table_has_timepoint_specific_mappings(
        problem.measurement_df, allow_scalar_numeric_noise_parameters=True
    ):
        petab.flatten_timepoint_specific_output_overrides(problem)
    return problem


class Amici:
    """At the given values of the estimated parameters."""

    def __init__(self, folder, values):
        from amici.importers.petab.v1 import import_petab_problem
        from amici.sim.sundials import SteadyStateComputationMode, SteadyStateSensitivityMode
        from amici.sim.sundials.petab import v1

        os.environ["AMICI_CXXFLAGS"] = "-march=native"
        self._problem, self._values = petab_problem(folder), values
        self._model = import_petab_problem(
            self._problem, BUILT / folder.name, model_name=folder.name, verbose=logging.ERROR
        )
        self._model.set_steady_state_computation_mode(SteadyStateComputationMode.newtonOnly)
        self._model.set_steady_state_sensitivity_mode(SteadyStateSensitivityMode.newtonOnly)
        self._simulate = v1.simulate_petab
        solver = self._model.create_solver()
        solver.set_newton_max_steps(40)
        self._conditions = self._whole(solver)["edatas"]

    def forms(self):
        """By name, functions of the tolerances like `gradient`."""
        from amici.sim import sundials as s

        sparse, dense = (
            {"linear_solver": s.LinearSolver.KLU},
            {"linear_solver": s.LinearSolver.dense},
        )
        staggered = {"internal_sensitivity_method": s.InternalSensitivityMethod.staggered}
        adams = dense | {"linear_multistep_method": s.LinearMultistepMethod.adams}
        fixed_point = {"non_linear_solver_iteration": s.NonlinearSolverIteration.fixedpoint}
        loose = {"relative_tolerance_fsa": 1e-3, "absolute_tolerance_fsa": 1e-3}
        forms = {
            "forward (KLU)": sparse,
            "forward (dense)": dense,
            "forward (KLU, staggered)": sparse | staggered,
            "forward (KLU, loose sensitivities)": sparse | loose,
            "forward (Adams)": adams,
            "forward (Adams, fixed point)": adams | fixed_point,
            "adjoint (KLU)": sparse,
        }
        return {
            name: functools.partial(self.gradient, name.split()[0], options)
            for name, options in forms.items()
        }

    def gradient(self, mode, options, rtol, atol):
        """The cost and its gradient by the parameters, and a function that only runs the solver."""
        from amici.sim import sundials

        solver = self._model.create_solver()
        settings = {
            "sensitivity_order": sundials.SensitivityOrder.first,
            "sensitivity_method": getattr(sundials.SensitivityMethod, mode),
            "return_data_reporting_mode": sundials.RDataReporting.likelihood,
            "relative_tolerance": rtol,
            "absolute_tolerance": atol,
            "relative_tolerance_quadratures": rtol,
            "absolute_tolerance_quadratures": atol,
            "max_steps": 20_000,
            "newton_max_steps": 40,
        }
        for name, value in (settings | options).items():
            getattr(solver, f"set_{name}")(value)
        found = self._whole(solver)
        slopes = [found["sllh"].get(name, 0) if found["sllh"] else np.nan for name in self._values]
        return (
            -np.append(found["llh"], slopes),
            lambda: sundials.run_simulations(self._model, solver, self._conditions),
        )

    def _whole(self, solver):
        return self._simulate(
            self._problem, amici_model=self._model, solver=solver, problem_parameters=self._values
        )


class RoadRunner:
    """A model for each condition, at the nominal values. There must be no pre-equilibration."""

    def __init__(self, folder):
        import libsbml
        import roadrunner

        problem, self._runs, self._settings = petab_problem(folder), [], None
        for condition, rows in problem.measurement_df.groupby("simulationConditionId"):
            document = petab.get_model_for_condition(problem, condition)[0]
            runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
            self._runs.append((runner, np.union1d(0.0, rows.time).tolist()))

    def forms(self):
        return {
            name: functools.partial(self.simulation, name == "BDF") for name in ("BDF", "Adams")
        }

    def simulation(self, stiff, rtol, atol):
        """The states at the sample times, and a function that simulates them again."""

        def run():
            states = []
            for runner, times in self._runs:
                runner.reset()
                states.append(runner.simulate(times=times))
            return states

        def set_and_run():  # the forms share the models
            if self._settings != (stiff, rtol, atol):
                self._settings = stiff, rtol, atol
                for runner, _ in self._runs:
                    runner.integrator.stiff = stiff
                    runner.integrator.relative_tolerance = rtol
                    runner.integrator.absolute_tolerance = atol
            return run()

        try:
            return np.vstack(set_and_run())[:, 1:], set_and_run
        except RuntimeError:
            return np.nan, None
