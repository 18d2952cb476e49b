"""A model whose functions the user has compiled."""

import ctypes
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlident import _core
from nlident._checks import c_pointer, whole_number
from nlident._types import Floats
from nlident.errors import DataError, ModelError, counted
from nlident.evaluation.initial_state import InitialState
from nlident.evaluation.setup import Code
from nlident.experiments import Experiment, require_only_samples
from nlident.models.runnable import MAX_INPUTS, Runnable, RunnableModel
from nlident.parameters import Parameters

_ARRAY, _NUMBER = ctypes.POINTER(ctypes.c_double), ctypes.c_double


@dataclass(frozen=True, eq=False, kw_only=True)
class Native(Runnable):
    step: tuple[int, int]  # the addresses of the value and the Jacobian
    output: tuple[int, int]
    owners: tuple[object, ...]  # of that code
    outputs: int

    def __getstate__(self) -> None:
        raise TypeError("a NativeModel cannot be pickled: its functions belong to this process")

    def input_count(self) -> int:
        return self.inputs or 0

    def _check(self, data: Experiment) -> None:
        require_only_samples(data, "a NativeModel")
        if self.params.own or data.constants.keys() & self.params.keys():
            raise ModelError("a NativeModel takes no each, and no constants; give them as inputs")

    def code(self, inputs: int, experiments: list[Experiment] | None = None) -> tuple[Code, int]:
        if inputs != self.inputs:
            raise DataError(f"u has {counted(inputs, 'column')}, but the model takes {self.inputs}")
        struct = _Struct(self, inputs)
        drives = [*(("u", i) for i in range(inputs)), ("t", 0), ("dt", 0)]
        return Code(lambda *_: struct, drives, None), self.outputs


class NativeModel(RunnableModel[Native]):
    """A model of C functions, which the kernels call with no Python in between.

    Each is a Numba cfunc or a function of a `ctypes.CDLL`. It must be pure and thread-safe, and
    keep within its arrays; nothing can check that.

    Parameters
    ----------
    step : `void step(double *x, double *u, double *p, double t, double dt, double *next)`
        Writes the state at the next sample, `dt` later. `p` has the parameters' elements in order.
        None for a static model.
    params, x0
        As for `DiscreteModel`.
    output : a function of the same form, optional
        Writes the outputs. By default they are the state.
    inputs, outputs : int
        How many values `u` has, and how many `output` writes.
    step_jacobian, output_jacobian : optional
        These take `double *by_x, double *by_u, double *by_p` in place of the last argument, and
        write the derivatives, row-major. By default central differences are used.
    """

    def __init__(
        self,
        step: Any,
        params: Mapping[str, Any],
        x0: Any = None,
        output: Any = None,
        *,
        inputs: int,
        outputs: int | None = None,
        step_jacobian: Any = None,
        output_jacobian: Any = None,
    ) -> None:
        if (step is None) != (x0 is None) or (step is None and output is None):
            raise ModelError("give step and x0, or for a static model only output")
        if (output is None) != (outputs is None) or (
            output is None and output_jacobian is not None
        ):
            raise ModelError("outputs is how many values `output` writes; give both or neither")
        initial = InitialState.empty() if x0 is None else InitialState.given(x0)
        self._stand_for(
            Native(
                params=Parameters(params),
                initial=initial,
                step=(_address(step, "step", 1), _address(step_jacobian, "step_jacobian", 3)),
                output=(
                    _address(output, "output", 1),
                    _address(output_jacobian, "output_jacobian", 3),
                ),
                owners=(step, output, step_jacobian, output_jacobian),
                inputs=whole_number(inputs, "inputs", 0, MAX_INPUTS),
                outputs=initial.size
                if outputs is None
                else whole_number(outputs, "outputs", 1, MAX_INPUTS),
            )
        )

    @property
    def x0(self) -> Floats:
        """The initial state, with a row for each experiment if they have one each."""
        return self._inner.initial.shown


class _Struct:
    lanes = 1

    def __init__(self, model: Native, inputs: int) -> None:
        starts, lower, upper, is_free = model.params.flat[:4]
        states = abs(model.initial.param.value).max(axis=0)
        # A state that begins at 0 gets a step that suits anything from a millionth to thousands.
        typical = np.append(
            np.where(states, 1e-2 * states, 1e-3),
            1e-2 * np.where(starts, abs(starts), np.minimum(upper - lower, 1)),
        )
        unbounded = np.full(len(states), np.inf)
        bounds = (
            np.append(-unbounded, np.where(is_free, lower, 0)),
            np.append(unbounded, np.where(is_free, upper, 0)),
        )
        variables = np.column_stack([typical, *bounds])
        self._plain = _core.PlainModel(
            len(states), inputs, model.outputs, model.step, model.output, variables
        )
        self._owners, self.address = model.owners, self._plain.address


def _address(function: object, name: str, results: int) -> int:
    if function is None:
        return 0
    pointer = c_pointer(function)
    if pointer is None:
        raise TypeError(
            f"{name} must be a Numba cfunc or a ctypes function, not {type(function).__name__}; "
            "a NumPy function belongs in a DiscreteModel"
        )
    wanted = (_ARRAY,) * 3 + (_NUMBER,) * 2 + (_ARRAY,) * results
    given = tuple(
        _ARRAY if kind is ctypes.c_void_p else kind for kind in pointer.argtypes or wanted
    )
    address = ctypes.cast(pointer, ctypes.c_void_p).value
    if given != wanted or not address:
        arrays = "double *result" if results == 1 else "double *by_x, double *by_u, double *by_p"
        raise TypeError(
            f"{name} must take (double *x, double *u, double *p, double t, double dt, {arrays})"
        )
    return address
