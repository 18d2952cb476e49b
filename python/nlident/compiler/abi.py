"""The structs of nlident/model.h."""

import ctypes
from ctypes import c_int32, c_void_p

from nlident.compiler.system import System

_Integers = ctypes.POINTER(c_int32)


class Map(ctypes.Structure):
    _fields_ = (
        ("value", c_void_p),
        ("value_lane", c_void_p),
        ("adjoint", c_void_p),
        ("slot_parameter", _Integers),
        ("slots", c_int32),
        ("jacobian", c_void_p),
        ("entry_row", _Integers),
        ("entry_column", _Integers),
        ("entries", c_int32),
        ("tangent", c_void_p),
        ("directions", c_int32),
    )


class Shape(ctypes.Structure):
    _fields_ = tuple(
        (name, c_int32) for name in ("lanes", "states", "drives", "outputs", "parameters")
    )


class Model(ctypes.Structure):
    _fields_ = (
        ("shape", Shape),
        ("prepare", c_void_p),
        ("constants", c_int32),
        ("step", Map),
        ("output", Map),
        ("context", c_void_p),
    )


def integers(values: list[int]) -> "ctypes.Array[c_int32]":
    """An array for a pointer field. The struct keeps it alive."""
    return (c_int32 * len(values))(*values)


def shape_of(system: System, lanes: int) -> Shape:
    return Shape(lanes, len(system.step), len(system.drives), len(system.output), system.parameters)
