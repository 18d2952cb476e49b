"""A model whose functions the user has compiled."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np

from nlident import _core
from nlident._checks import c_pointer, whole_number
from nlident._types import Floats
from nlident.errors import DataError, ModelError, counted
from nlident.models.initial_state import InitialState
from nlident.models.runnable import MAX_INPUTS, RunnableModel
from nlident.models.setup import Code

_ARRAY, _NUMBER = ctypes.POINTER(ctypes.c_double), ctypes.c_double


class NativeModel(RunnableModel):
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

    _maps: tuple[tuple[int, int], tuple[int, int]]  # addresses of each value and Jacobian
    _owners: tuple[Any, ...]
    _outputs: int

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
        super().__init__(params, InitialState.empty() if x0 is None else InitialState.given(x0))
        self._set(
            _maps=(
                (_address(step, "step", 1), _address(step_jacobian, "step_jacobian", 3)),
                (_address(output, "output", 1), _address(output_jacobian, "output_jacobian", 3)),
            ),
            _owners=(step, output, step_jacobian, output_jacobian),
            _inputs=whole_number(inputs, "inputs", 0, MAX_INPUTS),
            _outputs=self._initial.size
            if outputs is None
            else whole_number(outputs, "outputs", 1, MAX_INPUTS),
            _is_static=step is None,
        )

    @property
    def x0(self) -> Floats:
        """The initial state, with a row for each experiment if they have one each."""
        return self._initial.shown

    def __getstate__(self) -> None:
        raise TypeError("a NativeModel cannot be pickled: its functions belong to this process")

    def _input_count(self) -> int:
        return self._inputs or 0

    def _code(self, inputs: int) -> tuple[Code, int]:
        if inputs != self._inputs:
            raise DataError(
                f"u has {counted(inputs, 'column')}, but the model takes {self._inputs}"
            )
        struct = _Struct(self, inputs)
        drives = [*(("u", i) for i in range(inputs)), ("t", 0), ("dt", 0)]
        return Code(lambda *_: struct, drives, None), self._outputs


class _Struct:
    lanes = 1

    def __init__(self, model: NativeModel, inputs: int) -> None:
        starts, lower, upper, is_free = model.params._flat
        states = abs(model._initial.param.value).max(axis=0)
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
        self._plain = _core.PlainModel(len(states), inputs, model._outputs, *model._maps, variables)
        self._owners, self.address = model._owners, self._plain.address


def _address(function: Any, name: str, results: int) -> int:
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
