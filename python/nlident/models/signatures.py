"""Checks the arguments that a model's function takes, and translates those of other libraries."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from nlident.errors import ModelError

Function = Callable[..., Any]

_TIME = ("t", "time", "_t", "tt")
_INPUTS = ("u", "inputs")
_ALL_PARAMETERS = ("p", "params", "parameters", "pars", "paras")


def checked_function(
    function: Function, name: str, *arguments: str, params: Collection[str] = ()
) -> Function:
    form = f"{name}({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function {form}, not {type(function).__name__}")
    if (signature := _signature(function)) is None:
        return function
    try:
        names = tuple(signature.bind(*arguments).arguments)
    except TypeError:
        names = ()
    if not names or (names != arguments and set(names) == set(arguments)):
        cure = translation(function, arguments, params)
        raise ModelError(f"{name} is called as {form}, but it takes {signature}{cure}")
    return function


def looks_foreign(function: Function, params: Collection[str]) -> bool:
    """Whether it has the time early among its arguments, or parameters by their own names."""
    signature = _signature(function)
    names = list(signature.parameters) if signature else []
    is_starred = "*" in str(signature) and len(names) > 1
    return bool(set(names[:2]) & set(_TIME) or set(names[1:]) & set(params) or is_starred)


def translation(function: Function, arguments: tuple[str, ...], params: Collection[str]) -> str:
    """How to call a function that was written for odeint, solve_ivp, curve_fit or the like."""
    signature = _signature(function)
    if signature is None or not signature.parameters or arguments[0] not in ("x", "u"):
        return ""
    first = ["x" if "x" in arguments else "u[0]"]  # for the first that is nothing else
    given, by_keyword = [], False
    for name, each in signature.parameters.items():
        is_optional = each.default is not each.empty or each.kind is each.VAR_KEYWORD
        if each.kind is each.VAR_POSITIONAL:
            value = "*p"
        elif name in params:
            value = f"p.{name}"
        elif name in _TIME and "t" in arguments:
            value = "t"
        elif name in _INPUTS and (not first or "x" in arguments):
            value = "u"
        elif name in _ALL_PARAMETERS:
            value = "p"
        elif is_optional:
            by_keyword = True
            continue
        else:
            value = first.pop() if first else f"p.{name}"
        given.append(f"{name}={value}" if by_keyword or each.kind is each.KEYWORD_ONLY else value)
    unknown = [value for value in given if value[:2] == "p." and value[2:] not in params]
    if len(unknown) == 1 and params and not any(value[2:] in params for value in given):
        given[given.index(unknown[0])] = "list(p)"  # one vector of them all
    own = str(getattr(function, "__name__", ""))
    call = f"{own if own.isidentifier() else 'function'}({', '.join(given)})"
    return f". Pass it as\n    lambda {', '.join(arguments)}: {call}"


def _signature(function: Function) -> inspect.Signature | None:
    try:
        return inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # some callables have none
        return None
