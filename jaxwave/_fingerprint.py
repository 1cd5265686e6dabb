"""A digest of all that a function can see, so that a change to any of it is traced anew.

JAX knows a function by its identity, and would go on using a constant's old value.
"""

import contextlib
import dataclasses
import hashlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

# Code in these folders does not change while a process runs.
_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    *(os.path.dirname(str(x)) + os.sep for x in (__file__, jax.__file__, np.__file__)),
    "<frozen",
)
_PLAIN = (bool, int, float, complex, str, bytes, type(None))

# From a digest after the side effects of tracing, such as a count of calls, to the one before.
_unchanged: dict[bytes, bytes] = {}


@lru_cache(maxsize=1024)
def _names(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that some code mentions."""
    inner = (name for x in code.co_consts if isinstance(x, CodeType) for name in _names(x))
    return tuple(dict.fromkeys((*code.co_names, *inner)))


def _is_installed(file: str) -> bool:
    return file.startswith(_INSTALLED) or "site-packages" in file


def _is_users(module: Any) -> bool:
    file = getattr(module, "__file__", None)
    return not _is_installed(file) if file else getattr(module, "__name__", "") == "__main__"


def _mentioned(scope: Mapping, names: tuple[str, ...], seen: set[int]) -> Iterable:
    for name in names:
        value = scope.get(name)
        if not isinstance(value, ModuleType):
            yield value
        elif id(value) not in seen and _is_users(value):
            yield from _mentioned(vars(value), names, seen | {id(value)})


def _of_function(function: FunctionType) -> Iterable:
    code, scope = function.__code__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is not yet assigned
            scope[name] = cell.cell_contents
    if _is_installed(code.co_filename):
        return scope.values()
    names = _names(code)
    closed_over = _mentioned(scope, (*code.co_freevars, *names), set())
    named = _mentioned(function.__globals__, names, set())
    return hash(code), function.__defaults__, function.__kwdefaults__, *closed_over, *named


def _parts(thing: Any) -> Iterable | None:
    """What an object's behaviour depends on, or None if it can be known only by its identity."""
    if isinstance(thing, FunctionType):
        return _of_function(thing)
    if isinstance(thing, tuple | list | set | frozenset):
        return thing
    if isinstance(thing, Mapping):
        return *thing.keys(), *thing.values()
    if isinstance(thing, MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, property):
        return (thing.fget,)
    kind = thing if isinstance(thing, type) else type(thing)
    own = _is_users(sys.modules.get(kind.__module__))
    if thing is kind:
        members = (x for name, x in vars(kind).items() if name == "__call__" or name[:2] != "__")
        return (*members, *kind.__bases__) if own else None
    if own or isinstance(thing, SimpleNamespace) or dataclasses.is_dataclass(thing):
        slots = (getattr(thing, name, None) for name in getattr(kind, "__slots__", ()))
        return kind, *getattr(thing, "__dict__", {}).values(), *slots
    wrapped = getattr(thing, "__dict__", {}).get("__wrapped__") or getattr(thing, "__func__", None)
    return None if wrapped is None else (wrapped,)


def _digest(things: Any) -> bytes:
    digest, waiting = hashlib.blake2b(digest_size=16), [things]
    seen: dict[int, Any] = {}  # it keeps each object alive, so that no other takes its `id`
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, _PLAIN):
            digest.update(f"{thing!r},".encode())
        elif id(thing) in seen:
            digest.update(b"again")
        else:
            seen[id(thing)] = thing
            if (numbers := _numbers(thing)) is not None:
                digest.update(f"{numbers.shape}{numbers.dtype.char}".encode() + numbers.tobytes())
            elif (parts := _parts(thing)) is not None:
                waiting += parts
                digest.update(f"({len(waiting)}".encode())
            else:
                digest.update(f"@{id(thing)}".encode())
    return digest.digest()


def _numbers(thing: Any) -> np.ndarray | None:
    if not hasattr(type(thing), "__array__") or isinstance(thing, jax.core.Tracer):
        return None
    try:
        return np.asarray(thing)
    except (TypeError, ValueError, RuntimeError):
        return None


def fingerprint(things: Any) -> bytes:
    digest = _digest(things)
    return _unchanged.get(digest, digest)


@contextlib.contextmanager
def tracing(things: Any) -> Iterator[None]:
    """What functions change as they are traced does not make them other functions."""
    before = fingerprint(things)
    yield
    if (after := _digest(things)) != before:
        _unchanged[after] = before
