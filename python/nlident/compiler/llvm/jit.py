"""Compiles IR for this processor."""

import functools
import weakref
from typing import Any

# Past this many lines, LLVM's optimising code generator takes over five seconds. Its quick one
# takes a sixth of the time.
_LONGEST_OPTIMISED = 100_000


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
        weakref.finalize(self, _release, self._engine, context).atexit = False
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


def _release(engine: Any, context: Any) -> None:
    engine.close()  # before the context that it lives in
    context.close()
