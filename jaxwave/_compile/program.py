"""Compile a trace to a program, link it to its external functions, and call it from JAX."""

import ctypes
import gc
import hashlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from . import handler, liveness, machine
from .text import assembly
from .translate import translate

Type = tuple[tuple[int, ...], str]  # an array's shape and dtype

_lock = threading.RLock()
_registered: set[str] = set()


class Program(NamedTuple):
    code: bytes
    scratch: int  # in bytes
    results: tuple[Type, ...]
    externals: tuple[tuple[tuple, tuple[Type, ...]], ...]  # the name and the operands of each


def type_of(array: Any) -> Type:
    return tuple(map(int, array.shape)), np.dtype(array.dtype).name


@contextmanager
def no_collection() -> Iterator[None]:
    """Tracing makes millions of objects that live on, and each collection would walk them all."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def compile_trace(trace: Any, shared: int = 0) -> Program:
    """The first `shared` inputs of an external function are the shared operands of its caller."""
    with no_collection():
        translation = translate(trace, shared)
        text, scratch = assembly(translation)
    externals = translation.graph.externals.items()
    return Program(
        machine.object_code(text),
        scratch,
        tuple(map(type_of, trace.out_avals)),
        tuple((name, tuple(map(type_of, operands))) for name, operands in externals),
    )


def inputs_used(trace: Any) -> list[bool]:
    """Which inputs have a part in the results, with every small array taken entry by entry."""
    translation = translate(trace)
    liveness.mark(translation.outputs)
    return [buffer.live for buffer in translation.inputs]


@cache
def _address(code: bytes) -> int:
    return machine.load(code, "entry")


@cache
def _dispatcher() -> int:
    return machine.load(machine.object_code(handler.dispatcher()), "dispatch")


def _register(program: Program, externals: Sequence[Program], layout: list[int]) -> str:
    """The name of a target is a hash of its code, so that it means the same in every process."""
    digest = hashlib.sha256(repr(layout).encode())
    for part in (program, *externals):
        digest.update(hashlib.sha256(part.code).digest())
    name = f"jaxwave_{digest.hexdigest()[:32]}"
    with _lock:
        if name not in _registered:
            plan = [_address(program.code), *layout, *(_address(x.code) for x in externals)]
            code = machine.object_code(handler.handler(_dispatcher(), plan), level=0)
            pointer = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
            capsule = jax.ffi.pycapsule(pointer(machine.load(code, "handler")))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
            _registered.add(name)
    return name


def call(
    program: Program,
    operands: Sequence[Any],
    externals: Sequence[Program] = (),
    shared: Sequence[Any] = (),
) -> list[jax.Array]:
    """Run a program. Under `vmap` it takes the problems in turn. It has no derivative."""
    arrays = [*shared, *operands]
    types = [*map(type_of, arrays), *program.results]
    sizes = [math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in types]
    lent = max((external.scratch for external in externals), default=0)
    layout = [program.scratch, program.scratch + lent, len(shared), *sizes]
    results = [jax.ShapeDtypeStruct(*each) for each in (((), "bool"), *program.results)]
    name = _register(program, externals, layout)
    function: Callable = jax.ffi.ffi_call(name, results, vmap_method="expand_dims")
    return list(function(*arrays)[1:])


def is_available() -> bool:
    return jax.default_backend() == "cpu" and handler.interface_version() is not None
