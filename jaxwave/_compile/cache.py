"""Programs on disk. Whatever goes wrong with a file costs a compilation, and nothing else."""

import contextlib
import hashlib
import json
import os
import sys
import tempfile
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import platformdirs

from . import machine
from .program import Program

# Those whose code ends up in a program.
_LIBRARIES = "jax", "jaxlib", "equinox", "diffrax", "optimistix", "lineax", "numpy", "llvmlite"
# The settings of JAX that change a trace.
_SETTINGS = "jax_enable_x64", "jax_numpy_dtype_promotion", "jax_disable_jit"
_SUFFIX = ".kernel"
MOST_BYTES = 256 * 2**20


def folder() -> Path | None:
    config: Any = jax.config
    if not config.jax_enable_compilation_cache:
        return None
    chosen = os.environ.get("JAXWAVE_CACHE_DIR") or config.jax_compilation_cache_dir
    if chosen and "://" not in str(chosen):
        return Path(chosen).expanduser()
    return platformdirs.user_cache_path("jaxwave")


def _sources() -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    # A package may be installed as bytecode alone.
    for source in sorted(package.rglob("*.py")) or sorted(package.rglob("*.pyc")):
        digest.update(f"{source.relative_to(package)}:".encode() + source.read_bytes())
    return digest.hexdigest()


# Read on import: a file that is edited later is not the code that this process runs.
_SOURCES = _sources()


def _version(library: str) -> str | None:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


@cache
def _installation() -> list:
    return [_SOURCES, sys.version, list(map(_version, _LIBRARIES)), machine.processor()]


def _path(key: str) -> Path | None:
    settings = [str(getattr(jax.config, name)) for name in _SETTINGS]
    settings += sorted(
        f"{name}={value}" for name, value in os.environ.items() if name[:4] == "EQX_"
    )
    name = hashlib.sha256(json.dumps([_installation(), settings, key]).encode()).hexdigest()
    place = folder()
    return None if place is None else place / (name + _SUFFIX)


def _seal(path: Path, contents: bytes) -> bytes:
    """It covers the name too, so a sound file is of no use under another key."""
    return hashlib.sha256(path.name.encode() + contents).digest()


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def load(key: str) -> tuple[Program, Any] | None:
    """The program and the note that were saved under a key."""
    path = _path(key)
    if path is None:
        return None
    try:
        # Machine code is run, so it must be the user's own.
        status = path.stat()
        if status.st_uid not in (os.getuid(), 0) or status.st_size > MOST_BYTES:
            return None
        stored = path.read_bytes()
    except OSError:
        return None
    seal, contents = stored[:32], stored[32:]
    if seal != _seal(path, contents):
        return None
    with contextlib.suppress(OSError):
        path.touch()
    heading, _, code = contents.partition(b"\n")
    fields, note = json.loads(heading)
    return Program(code, *_tuples(fields)), note


def save(key: str, program: Program, note: Any) -> None:
    path = _path(key)
    if path is None:
        return
    contents = json.dumps([program[1:], note]).encode() + b"\n" + program.code
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(path, contents) + contents)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(path.parent)


def _trim(place: Path) -> None:
    """Remove the programs that have gone unused for longest, until the rest fit."""
    files = []
    for path in place.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):
            status = path.stat()
            files.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
