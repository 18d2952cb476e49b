"""What an iteration costs, counted from a problem's sizes so that no choice rests on a clock.

The unit is about a second of one core at 2 GHz. Only the ratios matter to a choice of method.
"""

from typing import NamedTuple

_BOOKKEEPING = 1e-3  # of an iteration, in Python


class Sizes(NamedTuple):
    samples: int
    outputs: int
    states: int
    columns: int  # of one experiment's Jacobian
    unknowns: int  # of all the experiments
    operations: int  # of the model, for one sample

    @property
    def simulation(self) -> float:
        return self.samples * (30 + 0.3 * self.operations) * 1e-9

    @property
    def factor(self) -> float:
        """The recursion of the sensitivities, and the reduction of their rows to a triangle."""
        recursion = self.columns * (25 + 0.25 * self.states**2)
        reduction = 0.1 * self.outputs * self.columns**2
        return self.simulation + self.samples * (recursion + reduction) * 1e-9

    @property
    def gauss_newton_step(self) -> float:
        singular_values = 1e-9 * self.unknowns**3
        return _BOOKKEEPING + self.simulation + self.factor + singular_values

    @property
    def quasi_newton_step(self) -> float:
        return _BOOKKEEPING + 3 * self.simulation + 1e-6 * self.unknowns
