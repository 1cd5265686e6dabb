"""Run a function of pytrees as a kernel: by the package's own compiler, or else as plain JAX."""

import contextlib
import dataclasses
import json
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.extend import source_info_util
from jax.extend.core import jaxpr_as_fun

from .. import _compile
from .._compile import Program, cache
from .._compile.description import Indescribable, describe, rebuild
from .._law import Bound, StandIn, TracedLaw, trace_law
from .._law.jets import compile_jet
from .._numerics.directions import Moving, along, placed
from .notice import compiling, missed

Levels = tuple[Moving, ...]  # for each order of derivative, the arrays that it is taken by

_programs: dict[str, tuple[Program, Any]] = {}


def _is_bound(node: Any) -> bool:
    return isinstance(node, Bound)


def _law_in(tree: Any) -> Bound | None:
    return next(filter(_is_bound, jax.tree.leaves(tree, is_leaf=_is_bound)), None)


def _with_law(tree: Any, system: Any, args: Any) -> Any:
    def replace(node: Any) -> Any:
        return dataclasses.replace(node, system=system, args=args) if _is_bound(node) else node

    return jax.tree.map(replace, tree, is_leaf=_is_bound)


def _is_gap(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _take_arrays(tree: Any) -> tuple[list, Any]:
    """A tree's arrays, and the tree with gaps in their places and in that of its law."""
    leaves, structure = jax.tree.flatten(_with_law(tree, None, None))
    gaps = [jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]
    return list(filter(eqx.is_array, leaves)), jax.tree.unflatten(structure, gaps)


def _fill(template: Any, arrays: Sequence, system: Any, args: Any) -> Any:
    rest = iter(arrays)
    return _with_law(
        jax.tree.map(lambda x: next(rest) if _is_gap(x) else x, template), system, args
    )


def is_nested(operands: Any) -> bool:
    """Whether these are the operands of a call from inside a kernel."""
    law = _law_in(operands)
    return law is not None and isinstance(law.system, StandIn)


class Task:
    """One call of a kernel, as a function of `arrays`: the leaves of its law, and then its own."""

    def __init__(self, function: Callable, operands: tuple) -> None:
        self._function, self._bound = function, _law_in(operands)
        own, self._operands = _take_arrays(operands)
        self._law: TracedLaw | None = None
        leaves = []
        if self._bound is not None:
            self._law = trace_law(self._bound.system, self._bound.args, self._bound.size)
            leaves = self._law.leaves(self._bound.args)
        self.arrays, self._split = leaves + own, len(leaves)
        self._output: Any = None  # known once it has been run

    @property
    def closes_over_tracers(self) -> bool:
        return self._law is not None and bool(self._law.closed_over)

    def outside(self, arrays: Sequence) -> list:
        """Like `run`, but with the user's system, so that kernels in the function stay kernels."""
        system, args = (
            (None, None) if self._bound is None else (self._bound.system, self._bound.args)
        )

        def as_args(leaves: list) -> Any:
            rest = iter(leaves)
            return jax.tree.map(lambda x: next(rest) if eqx.is_array(x) else x, args)

        return self._traceable(system, self._split, as_args)(list(arrays))

    def output(self, results: Sequence) -> Any:
        law = (None, None) if self._bound is None else (self._bound.system, self._bound.args)
        return _fill(self._output, results, *law)

    def run(
        self, arrays: Sequence, levels: Levels = (), entries: Sequence[Array] = (), lanes: int = 1
    ) -> list:
        """The output's arrays, or the derivative of its float ones by an entry of each level.

        With several `lanes`, a first derivative is by that many entries, along a new first axis.
        """
        if os.environ.get("JAXWAVE_PLAIN", "0") == "0" and _compile.is_available():
            try:
                return self._compiled(arrays, levels, entries, lanes)
            except _compile.Unsupported as error:
                _warn(self._law, str(error))
        with compiling():
            return self._plain(arrays, levels, entries, lanes)

    def _traceable(self, system: Any, split: int, as_args: Callable) -> Callable:
        def function(arrays: list) -> list:
            operands = _fill(self._operands, arrays[split:], system, as_args(arrays[:split]))
            results, self._output = _take_arrays(self._function(*operands))
            return results

        return function

    def _plain(
        self, arrays: Sequence, levels: Levels, entries: Sequence[Array], lanes: int
    ) -> list:
        missed()
        system = None if self._law is None else StandIn(self._law.outline, self._law)

        def whole(arrays: list, entries: list) -> list:
            function = self._traceable(system, self._split, list)
            for moving, entry in zip(levels, entries, strict=True):
                function = along(function, placed(arrays, moving, entry))
            return function(arrays)

        def in_lanes(arrays: list, entries: list) -> list:
            return jax.vmap(lambda lane: whole(arrays, [entries[0] + lane]))(np.arange(lanes))

        # Batching would run the Python function a second time. Replaying its trace is quicker.
        trace = jax.make_jaxpr(whole if lanes == 1 else in_lanes)(list(arrays), list(entries))
        return sequential_vmap(jaxpr_as_fun(trace))(*arrays, *entries)

    def _compiled(
        self, arrays: Sequence, levels: Levels, entries: Sequence[Array], lanes: int
    ) -> list:
        law, split = self._law, self._split
        if law is not None and law.lacking:
            raise _compile.Unsupported(law.lacking)
        leaves, of_law = arrays[:split], [moving[:split] for moving in levels]
        # The kernel counts its own entries from zero, however many parameters come before them.
        own_entries = [
            entry - sum(x.size for x, moves in zip(leaves, moving, strict=True) if moves)
            for entry, moving in zip(entries, of_law, strict=True)
        ]
        with compiling():
            program = self._program(tuple((any(x[:split]), x[split:]) for x in levels), lanes)
            externals = [compile_jet(law, *each, of_law) for each in program.externals if law]
        return _compile.call(
            program, [*arrays[split:], *own_entries], externals, [*leaves, *entries]
        )

    def _program(self, levels: tuple[tuple[bool, Moving], ...], lanes: int) -> Program:
        outline = None if self._law is None else self._law.outline
        try:
            key = json.dumps(describe((self._function, outline, self._operands, levels, lanes)))
        except Indescribable:
            return self._compile(levels, lanes)
        found = _programs.get(key) or cache.load(key)
        if found is not None:
            with contextlib.suppress(Indescribable):
                self._output = rebuild(found[1])
                _programs[key] = found
                return found[0]
        program = self._compile(levels, lanes)
        with contextlib.suppress(Indescribable):
            _programs[key] = program, describe(self._output)
            cache.save(key, *_programs[key])
        return program

    def _compile(self, levels: tuple[tuple[bool, Moving], ...], lanes: int) -> Program:
        missed()
        system = None if self._law is None else StandIn(self._law.outline)

        count = len(levels) * lanes

        def whole(own: list, entries: list, lane: Any = 0) -> list:
            offsets = jnp.zeros(1) if system is None else system.offsets(count)
            function = self._traceable(system, 1, lambda first: first[0])
            for j, ((law_moves, moving), entry) in enumerate(zip(levels, entries, strict=True)):
                tangents = placed([offsets, *own], (False, *moving), entry + lane)
                if law_moves:
                    tangents[0] = (jnp.arange(count) == j + lane).astype(float)
                function = along(function, tangents)
            return function([offsets, *own])

        def in_lanes(own: list, entries: list) -> list:
            return jax.vmap(lambda lane: whole(own, entries, lane))(np.arange(lanes))

        own = list(filter(_is_gap, jax.tree.leaves(self._operands)))
        entries = [jax.ShapeDtypeStruct((), np.int64)] * len(levels)
        # One traceback for all equations: recording each one's own takes a sixth of the time.
        with source_info_util.user_context(source_info_util.current().traceback):
            trace = jax.make_jaxpr(whole if lanes == 1 else in_lanes)(own, entries)
        return _compile.compile_trace(trace)


def _warn(law: TracedLaw | None, operation: str) -> None:
    if law is not None:
        if law.warned:
            return
        law.warned = True
    warnings.warn(
        f"jaxwave's own compiler lacks `{operation}`, so this system runs as plain JAX. The "
        "answers are the same, but the first one can take minutes.",
        stacklevel=2,
    )


def kernel(function: Callable) -> Callable:
    """`function` of pytrees as one compiled call, which `vmap` runs on one problem at a time.

    A batch then costs the sum of its problems, not the worst one times their number. The law must
    come as a `Bound` among the operands, and every array as an operand. Only a function that has a
    name in the package is kept on disk. The result is constant under differentiation.
    """

    def call(*operands: Any) -> Any:
        if is_nested(operands):
            return function(*operands)
        task = Task(function, operands)
        frozen = [
            lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x for x in task.arrays
        ]
        return task.output(task.run(frozen))

    return call
