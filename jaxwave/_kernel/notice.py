"""Tell someone who is waiting that the wait is a compilation."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from .._compile import no_collection

PATIENCE = 2.0  # seconds
_MESSAGE = "jaxwave: compiling for this shape of problem. Later calls will be quick."
# Compilations that follow each other as closely as this are one wait.
_PAUSE = 1.0


class _Wait:
    began = ended = -float("inf")
    told = False
    announcer: Callable[[], None] | None = None


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _tell() -> None:
    if not _Wait.told:
        _Wait.told = True
        print(_MESSAGE, file=sys.stderr, flush=True)


@contextmanager
def announcing(announce: Callable[[], None]) -> Iterator[None]:
    """In place of the usual notice, call this before the first kernel that is not in the cache."""
    _Wait.announcer = cache(announce)
    try:
        yield
    finally:
        _Wait.announcer = None


def missed() -> None:
    if _Wait.announcer is not None:
        _Wait.announcer()


@contextmanager
def compiling() -> Iterator[None]:
    now = time.monotonic()
    if now - _Wait.ended > _PAUSE:
        _Wait.began, _Wait.told = now, False
    timer = threading.Timer(_Wait.began + PATIENCE - now, _tell)
    timer.daemon = True
    if _is_watched() and _Wait.announcer is None:
        timer.start()
    try:
        with no_collection():
            yield
    finally:
        timer.cancel()
        _Wait.ended = time.monotonic()
