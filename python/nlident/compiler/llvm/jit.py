"""Compiles IR for this processor."""

import collections
import functools
import weakref
from typing import Any

from nlident._forking import COMPILING

# Past this many lines, LLVM's optimising code generator takes over five seconds. Its quick one
# takes a sixth of the time.
_LONGEST_OPTIMISED = 100_000

_unused: collections.deque[tuple[Any, Any]] = collections.deque()  # engines, with their contexts


@functools.cache
def _host() -> tuple[Any, str, str]:
    import llvmlite.binding as llvm  # slow to import, and not needed until now

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some platforms cannot tell; the processor's name then implies them
        features = ""
    return llvm, llvm.get_host_cpu_name(), features


class MachineCode:
    """Owns compiled functions. Their addresses are valid for as long as it lives."""

    def __init__(self, text: str) -> None:
        with COMPILING:
            _release_unused()
            self._compile(text)

    def _compile(self, text: str) -> None:
        llvm, cpu, features = _host()
        target = llvm.Target.from_triple(llvm.get_process_triple())
        level = 2 if text.count("\n") <= _LONGEST_OPTIMISED else 0
        machine = target.create_target_machine(cpu=cpu, features=features, opt=level, jit=True)
        # LLVM frees constants and types only with their context, so each module has its own.
        context = llvm.create_context()
        module = llvm.parse_assembly(text, context=context)
        module.triple = llvm.get_process_triple()
        module.verify()
        self._engine = llvm.create_mcjit_compiler(module, machine)
        # The collector may run in any thread at any moment, so it must not wait for the lock.
        weakref.finalize(self, _unused.append, (self._engine, context)).atexit = False
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        with COMPILING:
            return int(self._engine.get_function_address(name))


def _release_unused() -> None:
    while _unused:
        engine, context = _unused.popleft()
        engine.close()  # before the context that it lives in
        context.close()
