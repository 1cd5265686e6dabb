"""Map a function of one problem over a large batch: in chunks, on all cores or on a cluster."""

import inspect
import logging
import numbers
import os
import sys
import threading
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import numpy as np
from tqdm import tqdm

from ._fingerprint import fingerprint, tracing
from ._results import RESULTS, SolverError, result_names
from ._system import System, functions_of, require_float64

# Enough solves to hide the Python around a call, and few enough to share out a small batch. It does
# not depend on the batch, so that a trial run compiles what the real one needs.
CHUNK_SIZE = 128
# Chunks are collected in order. With this many under way, a slow one leaves no worker idle.
_CHUNKS_PER_WORKER = 8
# An executor does not tell its size.
_ASSUMED_EXECUTOR_WORKERS = 64
_SECONDS_BEFORE_PROGRESS = 1.0
# Off a terminal, every update of the bar may stay in a log.
_SECONDS_BETWEEN_LOGGED_BARS = 2.0

_CODES: dict[str, Any] = {name: getattr(RESULTS, name) for name in inspect.get_annotations(RESULTS)}
MESSAGES: dict[str, str] = {name: RESULTS[code] for name, code in _CODES.items()}  # type: ignore[misc]

_logger = logging.getLogger("jaxwave")


def _is_single(node: Any) -> bool:
    """What is not to be searched for arrays: a list is one batch, and a system is never one."""
    return isinstance(node, list | System)


def _is_batched(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.ndim > 0


@eqx.filter_jit
def _vectorised(
    function: Callable, options: dict, shared: tuple, revision: bytes, batched: tuple
) -> Any:
    """A new `revision` has it traced again."""

    def one(problem: tuple) -> Any:
        return function(*eqx.combine(problem, shared, is_leaf=_is_single), **options)

    return eqx.filter_vmap(one)(batched)


class Program:
    """A function of one problem as a function of a chunk, which each process compiles once."""

    def __init__(self, function: Callable, options: dict, shared: tuple) -> None:
        self._definition = function, options, shared
        parts = jax.tree.leaves(shared, is_leaf=_is_single)
        self._functions = function, [functions_of(x) for x in parts if isinstance(x, System)]
        self._revision = fingerprint(self._functions)
        self._first_call = threading.Lock()
        self._compiled = False

    def __call__(self, chunk: tuple) -> Any:
        if not self._compiled:
            with self._first_call:  # or every thread would compile
                if not self._compiled:
                    with tracing(self._functions):
                        output = self._run(chunk)
                    self._compiled = True
                    return output
        return self._run(chunk)

    def _run(self, chunk: tuple) -> Any:
        with jax.enable_x64(True):  # a remote worker has not run the user's set-up
            output = _vectorised(*self._definition, self._revision, chunk)
        return jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, output)

    @cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps(self._definition)

    def __reduce__(self) -> tuple:
        # A function unpickled anew with each chunk would be a new function, and compile again.
        return _restore, (self._pickled,)


_restoring = threading.Lock()


def _restore(pickled: bytes) -> Program:
    with _restoring:
        return _unpickle(pickled)


@lru_cache(maxsize=8)
def _unpickle(pickled: bytes) -> Program:
    with jax.enable_x64(True):
        return Program(*cloudpickle.loads(pickled))


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    """`rows`, repeated up to the one size that is compiled."""
    return rows if len(rows) == size else rows[np.arange(size) % len(rows)]


def run_chunks(
    program: Callable,
    chunks: Iterable,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Generator[Any, None, None]:
    """The outputs for a stream of chunks, in order. Only a few are in memory at a time."""
    pending: deque[Future] = deque()
    with ExitStack() as stack:
        if executor is None:
            workers = workers or available_cores()
            executor = stack.enter_context(ThreadPoolExecutor(workers))
        stack.callback(lambda: [future.cancel() for future in pending])
        for chunk in chunks:
            pending.append(executor.submit(program, chunk))
            if len(pending) >= _CHUNKS_PER_WORKER * (workers or _ASSUMED_EXECUTOR_WORKERS):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def progress_bar(total: int, *, initial: int = 0, show: bool = True) -> tqdm:
    style = {"desc": "Sweeping", "unit": " problems", "delay": _SECONDS_BEFORE_PROGRESS}
    if not sys.stderr.isatty():
        style["mininterval"] = _SECONDS_BETWEEN_LOGGED_BARS
    return tqdm(total=total, initial=initial, disable=not show, **style)


def summarise(failures: Mapping[str, int], total: int) -> str:
    """How many of `total` problems failed, and why, the commonest reason first."""
    reasons = ", ".join(f"{count} {name}" for name, count in Counter(failures).most_common())
    return f"{sum(failures.values())} of {total} problems failed: {reasons}."


def _count_failures(output: Any) -> Counter[str]:
    """By the first result code in the output or, if there is none, by outputs that are all NaN."""
    leaves = jax.tree.leaves(output, is_leaf=lambda node: isinstance(node, RESULTS))
    for leaf in leaves:
        if isinstance(leaf, RESULTS):
            names = result_names(leaf)
            names = names.reshape(len(names), -1)
            first = names[np.arange(len(names)), np.argmax(names != "successful", axis=1)]
            return Counter(first[first != "successful"].tolist())
    floats = [x.reshape(len(x), -1) for x in leaves if eqx.is_inexact_array(x) and x.size]
    blank = np.all([np.isnan(x).all(axis=1) for x in floats], axis=0) if floats else 0
    return +Counter({"returned only NaN": int(np.sum(blank))})


def _as_numpy(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        raise TypeError(
            "`sweep` cannot run under `jit`, `vmap` or `grad`. Put them inside its function."
        )
    if not isinstance(leaf, list) and not hasattr(leaf, "__array__"):
        return leaf
    try:
        array = np.asarray(leaf)
    except ValueError as error:
        raise ValueError("The rows of a batch must all have the same length.") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"A batch must hold numbers, not {array.dtype}.")
    return array


def _batch_size(batched: tuple) -> int:
    sizes = sorted({len(leaf) for leaf in jax.tree.leaves(batched)})
    if not sizes:
        raise ValueError("There is nothing to sweep: pass arrays with one row for each problem.")
    if len(sizes) > 1:
        raise ValueError(
            f"Each array must have one row for each problem, but their lengths are {sizes}. "
            "To share an array between all problems, let the function close over it."
        )
    if sizes == [0]:
        raise ValueError("The batch is empty.")
    return sizes[0]


def _without_throwing(function: Callable) -> dict:
    """The options with which one failure does not end the sweep."""
    try:
        throw = inspect.signature(function).parameters.get("throw")
    except ValueError:  # some built-in callables have no signature
        return {}
    chosen = "throw" in getattr(function, "keywords", {})
    return {"throw": False} if throw and throw.kind is throw.KEYWORD_ONLY and not chosen else {}


def _collect(outputs: Iterable, total: int, chunk_size: int, bar: tqdm) -> tuple[Any, Counter]:
    """Copy each chunk's output into arrays for the whole batch, and count its failures."""
    failures: Counter[str] = Counter()
    for index, output in enumerate(outputs):
        start = index * chunk_size
        count = min(chunk_size, total - start)
        leaves, structure = jax.tree.flatten(output)
        leaves = [x[:count] if _is_batched(x) else x for x in leaves]
        if index == 0:
            whole = [
                np.empty((total, *x.shape[1:]), x.dtype) if _is_batched(x) else x for x in leaves
            ]
        for store, leaf in zip(whole, leaves, strict=True):
            if _is_batched(leaf):
                store[start : start + count] = leaf
        failures += _count_failures(jax.tree.unflatten(structure, leaves))
        bar.update(count)
    return jax.tree.unflatten(structure, whole), failures


def sweep(
    function: Callable,
    *arguments: Any,
    chunk_size: int = CHUNK_SIZE,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Any:
    """`function` of each problem in a batch, as `vmap` would give it, but in NumPy arrays.

    It compiles once, and beyond the input and output it needs memory for a few chunks only.
    Failures are counted by result code in a warning on the logger `"jaxwave"`.

    ```python
    solutions = jw.sweep(jw.solve, system, lefts, rights, {"alpha": alphas})
    ```

    Arguments:
        function: `solve`, a curve, or any function of one problem that JAX can compile. If it has
            a keyword-only `throw`, it is called with `throw=False`.
        arguments: those of `function`. Each array or list in them has one row for each problem.
            Systems, numbers and everything else are shared by all problems.
        chunk_size: how many problems go into one compiled call.
        workers: the number of threads, by default one for each core. With an `executor`, its
            number of workers, if that is above 64.
        executor: a `concurrent.futures.Executor` to run the chunks, such as Dask's
            `client.get_executor()`. It is left open.
        progress: whether a sweep of more than a second shows a bar.
    """
    require_float64()
    if not callable(function):
        raise TypeError(
            "The first argument must be a function: `sweep(jaxwave.solve, system, ...)`."
        )
    for name, value in {
        "chunk_size": chunk_size,
        "workers": 1 if workers is None else workers,
    }.items():
        if not isinstance(value, numbers.Integral) or value < 1:
            raise ValueError(f"`{name}` must be a whole number from 1 up, not {value!r}.")
    arguments = jax.tree.map(_as_numpy, arguments, is_leaf=_is_single)
    batched, shared = eqx.partition(arguments, _is_batched, is_leaf=_is_single)
    total = _batch_size(batched)
    # As arrays, new values of the shared numbers compile nothing.
    shared = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, shared)

    def chunk(start: int) -> tuple:
        return jax.tree.map(lambda x: _padded(x[start : start + chunk_size], chunk_size), batched)

    program = Program(function, _without_throwing(function), shared)
    outputs = run_chunks(program, map(chunk, range(0, total, chunk_size)), workers, executor)
    try:
        with closing(outputs), progress_bar(total, show=progress) as bar:
            output, failures = _collect(outputs, total, chunk_size, bar)
    except (eqx.EquinoxRuntimeError, jax.errors.JaxRuntimeError) as error:
        raise _explained(error) from error
    if failures:
        _logger.warning(summarise(failures, total))
    return output


def _explained(error: Exception) -> Exception:
    """A solver's failure, out of the pages in which a compiled program reports it."""
    for name, message in MESSAGES.items():
        if message and message in str(error):
            advice = "To go on with the other problems, pass `throw=False` inside the function."
            return SolverError(f"{message} {advice}", _CODES[name])
    return RuntimeError(f"A chunk of the sweep failed: {error}")
