"""Compiles a flow for each purpose, and fills the integrator's struct."""

import ctypes
import functools
import threading
from typing import NamedTuple

import numpy as np

from nlident import _core
from nlident._types import Flags, Floats
from nlident.compiler import abi as model_abi
from nlident.compiler.assembly import Functions, MapSource
from nlident.compiler.choices import Purpose, has_small_jacobian, is_worth_packing, require_size
from nlident.compiler.llvm.sparse_lu import SparseLu
from nlident.compiler.ode import abi
from nlident.compiler.ode.contents import Extras, contents_of
from nlident.compiler.ode.flow import Flow, moving_parameters
from nlident.compiler.system import System
from nlident.errors import ModelError

_DERIVATIVES = {"value": (), "sensitivity": ("tangent",), "gradient": ("tangent", "adjoint")}
_SOLVERS = {
    "value": ("factor", "solve"),
    "sensitivity": ("factor", "solve", "solve_lanes"),
    "gradient": ("factor", "solve", "solve_lanes", "solve_transposed"),
}


class Settings(NamedTuple):
    """As nl_settings."""

    method: str
    stiff_method: str
    substeps: int
    most_steps: int
    rtol: float
    atol: Floats | None = None
    history: Floats | None = None


class _Variant(NamedTuple):
    purpose: Purpose
    extras: Extras
    careful: bool


class FlowProgram:
    """Compiles the parts for stiffness and sliding only once a run has asked for them."""

    def __init__(self, system: System, width: int) -> None:
        assert system.ode is not None
        require_size([*system.ode.functions, (system.graph, system.output)])
        self.system, self.flow = system, Flow(system.ode)
        self.extras = Extras()
        self.lacks_jacobian = ""  # the reason, if there can be none
        self._width = width
        self._compiled: dict[_Variant, _CompiledFlow] = {}
        self._solvers: dict[str, SparseLu] = {}  # by motion
        self._lock = threading.Lock()  # compiling adds to the flow's graph

    def provide(self, status: int) -> None:
        if status == abi.Status.NEEDS_SLIDING:
            with self._lock:
                self.extras = self.extras._replace(sliding=bool(self.flow.sliding))
        elif not (self.extras.jacobian or self.lacks_jacobian):
            try:
                with self._lock:
                    self.flow.linearisation(self.flow.rate)
                self.extras = self.extras._replace(jacobian=True)
            except ModelError as error:
                self.lacks_jacobian = str(error)

    def provide_all(self, settings: Settings) -> None:
        """For a caller that cannot try again."""
        self.provide(abi.Status.NEEDS_SLIDING)
        if settings.stiff_method.startswith("rodas"):
            self.provide(abi.Status.NEEDS_JACOBIAN)

    def possible(self, settings: Settings) -> Settings:
        if settings.method.startswith("rodas"):
            self.provide(abi.Status.NEEDS_JACOBIAN)
            if self.lacks_jacobian:
                raise ModelError(
                    f"the ODE is too large for Rosenbrock steps: {self.lacks_jacobian}"
                )
        return settings._replace(stiff_method=settings.method) if self.lacks_jacobian else settings

    def struct(
        self, purpose: Purpose, careful: bool, settings: Settings, is_unknown: Flags | None = None
    ) -> "FlowStruct":
        """`is_unknown` is as in an IntegratedModel."""
        settings = self.possible(settings)
        variant = _Variant(purpose, self.extras, careful)
        if purpose == "value":  # every variant has the same value functions
            alike = (each for each in list(self._compiled) if each.extras == variant.extras)
            variant = next(alike, variant)
        if variant not in self._compiled:
            with self._lock:
                self._compiled[variant] = _CompiledFlow(
                    self.system, self.flow, variant, self._width, self._solvers
                )
        return FlowStruct(self._compiled[variant], settings, is_unknown)


class _CompiledFlow:
    def __init__(
        self,
        system: System,
        flow: Flow,
        variant: _Variant,
        width: int,
        solvers: dict[str, SparseLu],
    ) -> None:
        assert ctypes.sizeof(abi.IntegratedModel) == _core.INTEGRATED_MODEL_BYTES
        contents = contents_of(system, flow, variant.extras)
        self.struct = struct = abi.IntegratedModel()
        for name, number in contents.numbers.items():
            setattr(struct.flow, name, number)
        struct.flow.guard = model_abi.integers([each for row in contents.guards for each in row])
        struct.moves_states = model_abi.integers(moving_parameters(flow.ode, system.parameters))
        for name, pattern in contents.patterns.items():
            equations, sizes = getattr(struct.flow, name), (len(pattern.place), len(pattern.column))
            equations.pattern = abi.Pattern(*map(model_abi.integers, pattern), *sizes)
            own = solvers.setdefault(name, SparseLu(pattern, width))
            for field in _SOLVERS[variant.purpose]:
                setattr(equations.pattern, field, own.address(field))
        self._solvers = solvers

        functions = Functions(system.parameters, 1, width)
        is_packed = is_worth_packing(flow.graph, flow.rate, width)
        for path, roots, has_value, has_derivatives in contents.maps:
            kinds = ("value",) * has_value + _DERIVATIVES[variant.purpose] * has_derivatives
            # Care costs little in what is not evaluated at every step, and spares compiling again.
            careful = variant.careful or path[-1] not in ("rate", "jacobian")
            packed = is_packed and path[-1] == "rate"
            source = MapSource(flow.graph, roots, flow.states, packed, careful)
            functions.add_map(functools.reduce(getattr, path, struct.flow), source, kinds)
        kinds = ("value", "adjoint") if variant.purpose != "value" else ("value",)
        if variant.purpose == "sensitivity" and has_small_jacobian(system.graph, system.output):
            kinds = ("value", "jacobian")
        output = MapSource(
            system.graph, system.output, len(system.step), packed=False, careful=True
        )
        functions.add_map(struct.model.output, output, kinds)
        struct.model.shape = model_abi.shape_of(system, 1)
        struct.model.step.value = _core.INTEGRATED_STEP
        self._code = functions.compiled(struct.model, contents.drives)


class FlowStruct:
    """`address` is that of an IntegratedModel, which is valid for as long as this object lives."""

    lanes = 1

    def __init__(
        self, compiled: _CompiledFlow, settings: Settings, is_unknown: Flags | None
    ) -> None:
        arrays = [a if a is None else np.array(a, np.float64, order="C") for a in settings[-2:]]
        self._owned = compiled, arrays
        self._struct = abi.IntegratedModel.from_buffer_copy(compiled.struct)
        self._struct.settings = abi.Settings(
            abi.METHODS.index(settings.method),
            abi.METHODS.index(settings.stiff_method),
            settings.substeps,
            settings.most_steps,
            settings.rtol,
            *(None if array is None else array.ctypes.data for array in arrays),
        )
        if is_unknown is not None:
            self._struct.is_unknown = model_abi.integers(is_unknown.tolist())
        self.address = ctypes.addressof(self._struct)
