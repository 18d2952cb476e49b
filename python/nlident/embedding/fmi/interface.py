"""What an FMU shows of a model: its variables, and the ways in which it can be run."""

import itertools
from collections.abc import Sequence

from nlident.compiler.graph import leaves_of
from nlident.compiler.ode.program import FlowProgram
from nlident.embedding.plant import Plant
from nlident.errors import printable

_CURVED_IN_TIME = 2  # a guard's motion; such a one has a second indicator, for its rate


class Interface:
    """The variables are numbered in the order of `names`, as in runtime/instance.h."""

    def __init__(self, plant: Plant) -> None:
        assert plant.system is not None
        self.plant, self.ode = plant, plant.system.ode
        self.has_model_exchange = self.ode is not None and not self.ode.delayed
        # Delayed inputs are remembered at a regular interval, so such an ODE has samples too.
        self.is_sampled = len(plant.x0) > 0 and not self.has_model_exchange
        self.interval = plant.dt or float(self.is_sampled)  # 0 if there is none
        self.indicators = 0
        if self.has_model_exchange and isinstance(plant.program, FlowProgram):
            motions = [row[1] for row in plant.program.flow.guard_rows()]
            self.indicators = len(motions) + motions.count(_CURVED_IN_TIME)
        self.names = self._names()

    def number(self, kind: str, index: int) -> int:
        """Counted from 0."""
        earlier = itertools.takewhile(lambda each: each != kind, self.names)
        return sum(len(self.names[each]) for each in earlier) + index

    def read_by_output(self, index: int) -> list[int]:
        """The inputs and continuous states on which an output depends directly."""
        system = self.plant.system
        assert system is not None
        functions = [(system.graph, [system.output[index]])]
        if self.has_model_exchange and self.plant.functions:
            graph, roots = self.plant.functions.output
            functions.append((graph, [roots[index]]))
        read = set()
        for kind, i in leaves_of(functions):
            if kind in ("u", "du"):
                read.add(self.number("input", i))
            elif kind == "delayed" and self.ode:  # its delay may be tuned to 0
                read.add(self.number("input", self.ode.delayed[i // 4]))
            elif kind == "x" and self.has_model_exchange:
                read.add(self.number("state", i))
        return sorted(read)

    def _names(self) -> dict[str, list[str]]:
        plant, taken = self.plant, set[str]()

        def distinct(names: Sequence[str]) -> list[str]:
            found = []
            for name in (printable(each) or "_" for each in names):
                numbered = (f"{name}_{number}" for number in itertools.count(2))
                found.append(next(n for n in itertools.chain([name], numbered) if n not in taken))
                taken.add(found[-1])
            return found

        def own(names: Sequence[str] | None, count: int) -> list[str]:
            return distinct(names) if names and len(names) == count else []

        def usual(letter: str, count: int) -> list[str]:
            return distinct([letter] if count == 1 else [f"{letter}[{i}]" for i in range(count)])

        # The user's names are taken first, so that it is ours that give way.
        parameters = distinct(plant.parameter_names)
        inputs = own(plant.labels.inputs, plant.inputs)
        outputs = own(plant.labels.outputs, plant.outputs)
        states = distinct(plant.state_names)
        return {
            "input": inputs or usual("u", plant.inputs),
            "output": outputs or usual("y", plant.outputs),
            "parameter": parameters,
            "state": states,
            "derivative": distinct([f"der({name})" for name in states] * self.has_model_exchange),
        }
