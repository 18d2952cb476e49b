"""The structs of cpp/src/integrator/flow.h and trajectory.hpp."""

import ctypes
from ctypes import c_double, c_int, c_void_p
from enum import IntEnum

from nlident.compiler.abi import Map, Model
from nlident.compiler.ode import elimination

_Integers = ctypes.POINTER(c_int)

METHODS = ("euler", "rk4", "dormand-prince", "rodas4", "rodas5")
FLOW_NUMBERS = (
    "states",
    "parameters",
    "drives",
    "registers",
    "guard_count",
    "delays",
    "time",
    "interval",
    "row",
    "delayed",
    "jumps_at_samples",
    "linear_inputs",
    "settling",
)


class Status(IntEnum):
    OK = 0
    NOT_FINITE = 1
    TOO_MANY_STEPS = 2
    CHATTER = 3
    BAD_DELAY = 4
    UNSTEADY = 5
    NEEDS_JACOBIAN = 6
    NEEDS_SLIDING = 7


class Pattern(ctypes.Structure):
    _fields_ = (
        *((name, _Integers) for name in elimination.Pattern._fields),
        ("entries", c_int),
        ("size", c_int),
        *((name, c_void_p) for name in ("factor", "solve", "solve_lanes", "solve_transposed")),
    )


class Equations(ctypes.Structure):
    _fields_ = (
        *((name, Map) for name in ("rate", "guards", "jacobian")),
        ("pattern", Pattern),
    )


class Flow(ctypes.Structure):
    _fields_ = (
        *((name, c_int) for name in FLOW_NUMBERS),
        ("guard", _Integers),
        ("free_motion", Equations),
        ("sliding", Equations),
        *((name, Map) for name in ("margins", "jump", "dead_times")),
    )


class Settings(ctypes.Structure):
    _fields_ = (
        *((name, c_int) for name in ("method", "stiff_method", "substeps", "most_steps")),
        ("rtol", c_double),
        ("atol", c_void_p),
        ("history", c_void_p),
    )


class IntegratedModel(ctypes.Structure):
    _fields_ = (
        ("model", Model),
        ("flow", Flow),
        ("settings", Settings),
        ("moves_states", _Integers),
        ("is_unknown", _Integers),
    )
