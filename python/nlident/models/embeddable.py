"""The methods by which a model is taken elsewhere."""

import os
from abc import ABC, abstractmethod
from typing import Any

from nlident import _core
from nlident.data import Data, experiment_of
from nlident.embedding import control
from nlident.embedding.c_source import c_source
from nlident.embedding.fmi.archive import write_fmu
from nlident.embedding.plant import Plant
from nlident.experiments import Experiment


class Steppable(ABC):
    @abstractmethod
    def _plant(self, example: Experiment | None) -> Plant: ...

    def _checked_plant(self, data: object) -> Plant:
        if not (data is None or isinstance(data, Data)):
            raise TypeError(f"data must be one Data, not {type(data).__name__}")
        return self._plant(None if data is None else experiment_of(data))

    def stepper(self, dt: Any = None, *, data: Data | None = None) -> _core.Stepper:
        """An object that runs the model a sample at a time, with `step`, `output` and `reset`.

        Parameters
        ----------
        dt : number or timedelta, optional
            By default that of `data`, or else of the fit.
        data : Data, optional
            An example, which sets the number of inputs, and the steps to those of its simulation.

        Examples
        --------
        >>> import nlident as nl
        >>> lag = nl.DiscreteModel(lambda x, u, p, t: p.a * x + u[0], {"a": 0.5}, x0=[0]).stepper()
        >>> [lag.step(u) for u in (1.0, 0.0, 0.0)]
        [0.0, 1.0, 0.5]
        """
        return self._checked_plant(data).stepper(dt)


class Exportable(Steppable):
    def to_c(self, name: str = "model", *, data: Data | None = None) -> str:
        """The text of a C99 file with the step, the output, their Jacobians and the parameters.

        Its identifiers begin with `name`. `data` is as for `stepper`.
        """
        return c_source(self._checked_plant(data), name)

    def to_fmu(
        self, path: str | os.PathLike[str], dt: Any = None, *, data: Data | None = None
    ) -> None:
        """Writes an FMU of FMI 2.0, for co-simulation, and if it is an ODE for model exchange.

        It holds its C sources, and a binary for this platform. If there is no C compiler to make
        that, a warning says so. `dt` and `data` are as for `stepper`, but an ODE needs neither.
        """
        plant = self._checked_plant(data)
        write_fmu(plant if dt is None else plant._replace(dt=plant.sample_interval(dt)), path)

    def linearize(
        self, x: Any = None, u: Any = None, t: float = 0.0, *, data: Data | None = None
    ) -> Any:
        """SciPy's StateSpace for small deviations from a state and input, by default x0 and 0.

        It is continuous for an ODE, and else discrete.
        """
        return control.linearized(self._checked_plant(data), x, u, t)

    def to_control(self, *, data: Data | None = None) -> Any:
        """A nonlinear system of python-control, whose `params` have the parameters' elements."""
        return control.nonlinear_system(self._checked_plant(data))
