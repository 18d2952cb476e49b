"""Routes NumPy's ufuncs and functions to their traced meaning."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from nlident.compiler.tracing import linear_algebra, structural
from nlident.compiler.tracing.interpolation import interp
from nlident.compiler.tracing.scalar_rules import RULES, select
from nlident.compiler.tracing.symbols import (
    DISPATCH,
    MAX_ELEMENTS,
    Array,
    Scalar,
    UntraceableError,
    adopt,
    concrete,
    elementwise,
    is_boolean,
    is_traced,
    objects,
    require_few,
    symbols_in,
    to_array,
)

_LARGE = 1_000


def _refuse(args: Any, message: str) -> NoReturn:
    for symbol in symbols_in(args):
        symbol.recording.refuse("other", message)
    raise UntraceableError("other", message)


def apply_ufunc(ufunc: np.ufunc, method: str, args: Any, options: dict[str, Any]) -> Any:
    rule = RULES.get(ufunc.__name__)
    if rule and method == "__call__" and not options:
        if all(map(_is_number, args)):
            return rule(*args)
        if (short := _on_short_vectors(rule, args)) is not None:
            return short
    (out,) = options.pop("out", (None,))
    mask = options.pop("where", True)
    if method == "at" or (mask is not True and (out is None or method != "__call__")):
        _refuse(args, f"this form of np.{ufunc.__name__} cannot be traced; use np.where or a loop")
    if is_traced(args):
        result = _traced_ufunc(ufunc, method, args, options)
    else:
        result = adopt(getattr(ufunc, method)(*concrete(args), **options))
    if out is None:
        return result
    if out.dtype != object and is_traced([result, mask]):
        _refuse(result, "this array holds plain numbers; write a = a + b in place of a += b")
    out[...] = result if mask is True else _where(mask, result, out)
    return out


def _is_number(value: Any) -> bool:
    return isinstance(value, Scalar | float | int)


def _on_short_vectors(rule: Callable[..., Any], args: Any) -> Any:
    """The usual case, without the cost of broadcasting. None for any other."""
    shapes = {arg.shape if isinstance(arg, Array) else _is_number(arg) for arg in args} - {True}
    shape = shapes.pop()
    if shapes or not isinstance(shape, tuple) or len(shape) != 1 or not 0 < shape[0] < _LARGE:
        return None
    lists = [arg.tolist() if isinstance(arg, Array) else [arg] * shape[0] for arg in args]
    if not any(type(items[0]) is Scalar for items in lists):
        return None
    return adopt(np.fromiter(map(rule, *lists), dtype=object))


def _traced_ufunc(ufunc: np.ufunc, method: str, args: Any, options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if name == "matmul":
        return linear_algebra.matmul(*args)
    if name not in RULES:
        if "vectorized" in name:
            _refuse(args, "np.vectorize cannot be traced; call the function on arrays or in a loop")
        where = "np." if getattr(np, name, None) is ufunc else "the SciPy or other ufunc "
        _refuse(args, f"{where}{name} cannot be traced; write it with NumPy's elementary functions")
    if np.dtype(options.get("dtype")).kind not in ("fOb" if name.startswith("logical") else "fO"):
        _refuse(args, f"np.{name} is traced for real numbers, without that dtype; use astype")
    if method in ("reduce", "accumulate"):
        _note_if_single(args[0])
    if method == "__call__":
        return _product(*args) if name == "multiply" else elementwise(RULES[name], *args)
    if method == "outer":
        require_few(objects(args[0]).size * objects(args[1]).size)
    options = {key: options[key] for key in ("axis", "keepdims", "initial") if key in options}
    if method == "reduce" and name == "add":
        initial = options.pop("initial", 0.0)
        return linear_algebra.sum_along(*args, **{"axis": 0, **options}) + initial
    if method == "reduce" and options.get("axis", 0) is None and not options.get("keepdims"):
        args, options = [objects(args[0]).ravel()], {**options, "axis": 0}
    if method == "accumulate" and name == "add":  # it counts truth values
        args = [to_array(args[0]) * 1.0]
    traced = np.frompyfunc(RULES[name], ufunc.nin, 1)
    return adopt(getattr(traced, method)(*map(objects, args), **options))


def _product(a: Any, b: Any) -> Any:
    """Passes quickly over the zeros of a large constant factor."""
    constant, other = (a, b) if type(a) is np.ndarray and a.dtype != object else (b, a)
    if (
        type(constant) is not np.ndarray
        or constant.dtype.kind not in "fi"
        or constant.size < _LARGE
    ):
        return elementwise(RULES["multiply"], a, b)
    factors, values = np.broadcast_arrays(constant, objects(other))
    if factors.size > MAX_ELEMENTS:
        require_few(factors.size)
    require_few(int(np.count_nonzero(factors)))
    used, result = factors != 0, np.full(factors.shape, 0.0, dtype=object)
    if values.size and not is_boolean(values.flat[0]):
        result[factors == 1], used = values[factors == 1], used & (factors != 1)
    result[used] = objects(elementwise(RULES["multiply"], factors[used], values[used]))
    return adopt(result)


def _note_if_single(values: Any) -> None:
    if isinstance(values, Scalar) or (isinstance(values, np.ndarray) and values.size == 1):
        for symbol in symbols_in(values):
            symbol.recording.takes_one_as_many = True


def _where(condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        _refuse(condition, "np.where needs all three arguments in a model")
    return elementwise(select, condition, *choices)


def _select(condlist: Any, choicelist: Any, default: Any = 0.0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, ufunc in (
        (a_min, np.maximum),
        (min, np.maximum),
        (a_max, np.minimum),
        (max, np.minimum),
    ):
        if limit is not None:
            a = apply_ufunc(ufunc, "__call__", (a, limit), {})
    return a


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, **options: ufunc.reduce(to_array(a), axis=axis, **options)


def _accumulation(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, dtype=None: ufunc.accumulate(
        to_array(a).ravel() if axis is None else to_array(a), axis=axis or 0, dtype=dtype
    )


def _mean(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    sums = linear_algebra.sum_along(a, axis, keepdims)
    return sums / (objects(a).size // objects(sums).size)


def _variance(a: Any, axis: Any = None, ddof: int = 0) -> Any:
    squares = linear_algebra.sum_along((to_array(a) - _mean(a, axis, keepdims=True)) ** 2, axis)
    return squares / (objects(a).size // objects(squares).size - ddof)


def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is not None and objects(weights).shape != objects(a).shape:
        _refuse([a, weights], "np.average is traced for weights in the shape of the values")
    return (
        _mean(a, axis)
        if weights is None
        else _mean(to_array(a) * weights, axis) / _mean(weights, axis)
    )


def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(to_array(a) * 10.0**decimals) / 10.0**decimals


def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    values = [each(x) if callable(each) else each for each in funclist]
    otherwise = values.pop() if len(values) > len(conditions) else 0.0
    return _select(conditions[::-1], values[::-1], otherwise)


def _filled_like(fill: Any) -> Callable[..., Any]:
    def like(a: Any, dtype: Any = None, shape: Any = None) -> Any:
        size = objects(a).shape if shape is None else shape
        return adopt(np.full(size, fill, dtype=dtype or float))

    return like


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: interp,
    np.sum: _reduction(np.add),
    np.prod: _reduction(np.multiply),
    np.max: _reduction(np.maximum),
    np.amax: _reduction(np.maximum),
    np.min: _reduction(np.minimum),
    np.amin: _reduction(np.minimum),
    np.all: _reduction(np.logical_and),
    np.any: _reduction(np.logical_or),
    np.cumsum: _accumulation(np.add),
    np.cumprod: _accumulation(np.multiply),
    np.mean: _mean,
    np.round: _round,
    np.around: _round,
    np.var: _variance,
    np.std: lambda *args, **options: np.sqrt(_variance(*args, **options)),
    np.average: _average,
    np.real: lambda a: a,
    np.sinc: lambda a: _where(
        to_array(a) == 0, 1.0, np.sin(np.pi * to_array(a)) / (np.pi * to_array(a))
    ),
    np.piecewise: _piecewise,
    np.zeros_like: _filled_like(0.0),
    np.empty_like: _filled_like(0.0),
    np.ones_like: _filled_like(1.0),
    np.full_like: lambda a, fill_value: _filled_like(0.0)(a) + fill_value,
    np.dot: linear_algebra.dot,
    np.linalg.norm: linear_algebra.norm,
    np.linalg.solve: linear_algebra.solve,
    np.linalg.inv: linear_algebra.inv,
    np.linalg.det: linear_algebra.det,
}

_ALONG_AN_AXIS = ("average", "convolve", "diff", "flip", "mean", "roll", "size", "std", "var")


def apply_function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    everything = [args, list(options.values())]
    if function.__name__ in _ALONG_AN_AXIS:
        for arg in args[:2]:
            _note_if_single(arg)
    if function.__name__ in structural.NAMES:
        return structural.apply(function, args, options)
    if not is_traced(everything) and "out" not in options:
        return _on_numbers(function, args, options)
    if function not in FUNCTIONS:
        name = function.__name__
        _refuse(everything, f"np.{name} cannot be traced; write it with elementary functions")
    out = options.pop("out", None)
    result = FUNCTIONS[function](*args, **options)
    return (
        result if out is None else apply_ufunc(np.positive, "__call__", [result], {"out": (out,)})
    )


def _on_numbers(function: Any, args: Any, options: dict[str, Any]) -> Any:
    copies = concrete(args)
    result = function(*copies, **{key: concrete(options[key]) for key in options})
    for given, copy in zip(args, copies, strict=True):
        if isinstance(given, Array) and not np.array_equal(concrete(given), copy, equal_nan=True):
            given[...] = copy  # the function works in place
    return adopt(result)


DISPATCH.update(ufunc=apply_ufunc, function=apply_function)
