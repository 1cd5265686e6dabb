"""Keep the work of a model's first run on disk, so that later runs start quickly.

JAX's own cache spares the compiler, but finds a program only after tracing it again, which takes
most of the remaining time. So the traced program is kept too.
"""

import contextlib
import hashlib
import os
import pickle
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import equinox as eqx
import jax
import platformdirs
from jax import export

from .files import replacing

# Those whose code is traced into a program.
_LIBRARIES = "jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "numpy"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


def keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, unless the user has placed it or it cannot be written."""
    if _folder() is None:
        with contextlib.suppress(OSError):
            folder = platformdirs.user_cache_path("jaxwave", ensure_exists=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _file(key: str) -> Path | None:
    """Its name changes with anything that could change the program."""
    folder = _folder()
    if not folder or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX", "EQX_")))
    versions = [jax.default_backend(), *map(version, _LIBRARIES)]
    digest = hashlib.sha256(repr([key, settings, versions]).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return Path(folder) / f"jaxwave-{digest.hexdigest()}"


class _Slot:
    """The place of an array in an output."""


class _Traced(NamedTuple):
    program: export.Exported  # gives the arrays of the output
    outline: Any  # the output, with a `_Slot` for each of them

    def run(self, *arguments: Any) -> Any:
        arrays = iter(jax.jit(self.program.call)(*arguments))
        return jax.tree.map(lambda x: next(arrays) if isinstance(x, _Slot) else x, self.outline)


def _trace(function: Callable, arguments: tuple) -> _Traced:
    outlines = []

    def arrays_only(*arguments: Any) -> list:
        output = function(*arguments)
        outlines.append(jax.tree.map(lambda x: _Slot() if eqx.is_array(x) else x, output))
        return [leaf for leaf in jax.tree.leaves(output) if eqx.is_array(leaf)]

    return _Traced(export.export(jax.jit(arrays_only))(*arguments), outlines[0])


def _read(file: Path) -> _Traced | None:
    try:
        content = file.read_bytes()
    except OSError:
        return None
    checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if hashlib.sha256(body).digest() != checksum:
        return None
    program, outline = pickle.loads(body)
    return _Traced(export.deserialize(program), outline)


def _write(file: Path, traced: _Traced) -> None:
    body = cloudpickle.dumps((traced.program.serialize(), traced.outline))
    with contextlib.suppress(OSError), replacing(file) as draft:
        draft.write_bytes(hashlib.sha256(body).digest() + body)


def call(function: Callable, *arguments: Any, key: str | None, announce: Callable[[], None]) -> Any:
    """`function(*arguments)`, traced only if no earlier run with this `key` did it.

    `key` must tell apart everything that is not this package's own code or a value in the
    arguments. If it is None, nothing is kept. `announce` is called before any tracing.
    """
    file = _file(key) if key else None
    if file and (kept := _read(file)):
        return kept.run(*arguments)
    announce()
    if file is None:
        return function(*arguments)
    traced = _trace(function, arguments)
    output = traced.run(*arguments)
    _write(file, traced)
    return output
