"""LLVM: from assembly to object code for this processor, and from that to an address to call."""

import ctypes
import ctypes.util
import threading
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from .scalars import LIBRARY

_lock = threading.RLock()
# Code must outlive every program that XLA has compiled a call of it into.
_engines: list[Any] = []


@cache
def processor() -> tuple[str, str, str]:
    return (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
    )


@cache
def _initialise() -> None:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    # LLVM ends the process if it cannot find a symbol, so find them here, where that is an error.
    library = ctypes.CDLL(None)
    if not hasattr(library, "erfc"):
        library = ctypes.CDLL(ctypes.util.find_library("m"))
    for name in (*LIBRARY, "fmod", "round", "rint", "floor", "ceil"):
        for symbol in (name, name + "f"):
            llvm.add_symbol(symbol, ctypes.cast(library[symbol], ctypes.c_void_p).value)


def _target(level: int) -> Any:
    _initialise()
    triple, name, features = processor()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=name, features=features, opt=level, jit=True
    )


def object_code(assembly: str, level: int = 1) -> bytes:
    """No pass runs before code generation: the graph has no dead or repeated instructions."""
    with _lock:
        target = _target(level)
        with llvm.create_context() as context, llvm.parse_assembly(assembly, context) as module:
            module.triple, module.data_layout = target.triple, str(target.target_data)
            return target.emit_object(module)


def load(code: bytes, symbol: str) -> int:
    with _lock:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(0))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append((engine, code))
        return engine.get_function_address(symbol)
