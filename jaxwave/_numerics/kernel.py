"""Compile a solver for one problem as a single machine function, and differentiate it.

XLA's CPU runtime dispatches each small operation of a loop on its own, which costs more than the
arithmetic. An experimental attribute turns a whole call into one function instead. This module is
the only one that knows of it; without it, the same code runs on the plain path.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, jaxpr_as_fun, jaxprs_in_params

from .packing import Layout, Packed, pack

try:
    from jax.experimental.scheduling_groups import xla_metadata_call
except ImportError:
    xla_metadata_call = None  # type: ignore[assignment]

# Operations that XLA's single-function emitter handles. Anything else takes the plain path.
_FUSABLE = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim
    cbrt ceil clamp closed_call concatenate cond convert_element_type copy copy_p cos cosh
    custom_jvp_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1
    floor gather ge gt integer_pow iota is_finite jit le le_to log log1p logistic lt lt_to max min
    mul ne neg not or pad pjit pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    rem reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xor""".split()  # noqa: SIM905
)
# A sum of this many terms goes to a library routine, which a kernel cannot call.
_LIBRARY_SUM = 4096
_LARGEST_FUSABLE_ARRAY = 512
# Tangents go in turns, few enough that no sum over them reaches that size.
_TANGENTS_AT_ONCE = 16


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _size(equation: Any) -> int:
    return max((int(np.prod(v.aval.shape)) for v in equation.invars), default=1)


def _room_for_tangents(jaxpr: Jaxpr) -> int:
    sums = [_size(e) for e in _equations(jaxpr) if e.primitive.name.startswith("reduce_")]
    return (_LIBRARY_SUM - 1) // max([1, *sums])


def _fusable(equation: Any) -> bool:
    return equation.primitive.name in _FUSABLE and _size(equation) <= _LARGEST_FUSABLE_ARRAY


def can_fuse(function: Callable, *operands: Any, tangents: int) -> bool:
    """Whether a kernel may call this function of the user's, with that many tangents at once."""
    if xla_metadata_call is None or jax.default_backend() != "cpu":
        return False
    if os.environ.get("JAXWAVE_PLAIN", "0") != "0":
        return False
    jaxpr = jax.make_jaxpr(function)(*operands).jaxpr
    return all(map(_fusable, _equations(jaxpr))) and _room_for_tangents(jaxpr) >= tangents


def _as_one_call(function: Callable) -> Callable:
    def with_checksum(arrays: Any) -> Any:
        # XLA aborts the process on such a call if it finds an operand unused, so use them all.
        entries = [jnp.ravel(x)[0].astype(float) for x in jax.tree.leaves(arrays) if x.size]
        return function(arrays), sum(entries)

    call = xla_metadata_call(with_checksum, xla_cpu_small_call="true", inlineable="false")
    return lambda arrays: call(arrays)[0]


def _one_at_a_time(function: Callable) -> Callable:
    def call(arrays: Any) -> Any:
        # Batching would run the Python function a second time. Replaying its trace is quicker.
        trace, shapes = jax.make_jaxpr(function, return_shape=True)(arrays)
        outputs = sequential_vmap(jaxpr_as_fun(trace))(*jax.tree.leaves(arrays))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


class _Call:
    """A function of pytrees as one of packed arrays. Tracing it records its output's layout."""

    def __init__(self, function: Callable, layout: Layout, fuse: bool) -> None:
        def call(packed: Packed) -> Packed:
            output = function(layout.unpack(packed))
            self.output = Layout(output)
            return pack(output)

        self.run = _as_one_call(call) if fuse else call


def kernel(function: Callable, *, fuse: bool) -> Callable:
    """`function` of pytrees as one compiled call, which `vmap` runs on one problem at a time.

    A batch then costs the sum of its problems, not the worst one times their number. The result
    has no derivative: see `differentiable_kernel`.
    """

    def call(*operands: Any) -> Any:
        inner = _Call(lambda operands: function(*operands), Layout(operands), fuse)
        packed = _one_at_a_time(inner.run)(pack(operands))
        return inner.output.unpack(packed)

    return call


def staged_kernel(
    start: Callable, phases: Sequence[Callable], finish: Callable, *, fuse: bool
) -> Callable:
    """A `kernel` in several calls, since the time to compile one grows much faster than its size.

    `start(*operands)` and each `phase(state)` return the index of the next phase and the state. An
    index past the last one ends the run, with `finish(state)`. Nothing happens between the calls:
    the runtime would share out even the smallest operations there among its threads.
    """

    def call(*operands: Any) -> Any:
        calls = [_Call(lambda operands: start(*operands), Layout(operands), fuse)]

        def run(packed: Packed) -> Packed:
            packed = calls[0].run(packed)
            for step in (*phases, finish):
                calls.append(_Call(lambda pair, f=step: f(pair[1]), calls[0].output, fuse))
            branches = [phase.run for phase in calls[1:-1]]
            packed = jax.lax.while_loop(
                lambda packed: packed.flat[0] < len(phases),
                lambda packed: jax.lax.switch(packed.flat[0].astype("int32"), branches, packed),
                packed,
            )
            return calls[-1].run(packed)

        packed = _one_at_a_time(run)(pack(operands))
        return calls[-1].output.unpack(packed)

    return call


def with_jacobian(function: Callable, jacobian: Callable) -> Callable:
    """Give `function(operands)` the derivative of an explicit Jacobian, so that it transposes.

    `jacobian(output, operands, moving)` returns the derivative of each float array of the output
    along a last axis. That axis runs over the entries of the arrays of `operands` that `moving`
    flags, as `perturb` lays them out.
    """

    def call(operands: Any) -> Any:
        arrays, static = eqx.partition(operands, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def rebuild(leaves: Any) -> Any:
            return eqx.combine(jax.tree.unflatten(structure, leaves), static)

        @jax.custom_jvp
        def of_leaves(*leaves: Any) -> Any:
            return function(rebuild(leaves))

        def rule(leaves: Any, tangents: Any) -> Any:
            moving = tuple(
                eqx.is_inexact_array(leaf) and not isinstance(tangent, SymbolicZero)
                for leaf, tangent in zip(leaves, tangents, strict=True)
            )
            flat = [jnp.ravel(t) for t, moves in zip(tangents, moving, strict=True) if moves]
            direction = jnp.concatenate([jnp.zeros(0), *flat])
            output = of_leaves(*leaves)
            slopes = iter(jax.tree.leaves(jacobian(output, rebuild(leaves), moving)))

            def push(value: Any) -> Any:
                if eqx.is_inexact_array(value):
                    return jnp.sum(next(slopes) * direction, axis=-1)
                return np.zeros(value.shape, jax.dtypes.float0)

            return output, jax.tree.map(push, output)

        of_leaves.defjvp(rule, symbolic_zeros=True)
        return of_leaves(*leaves)

    return call


def perturb(operands: Any, moving: tuple[bool, ...]) -> tuple[Callable, jax.Array]:
    """A function that adds a flat vector to the flagged arrays, and that vector's origin."""
    arrays, static = eqx.partition(operands, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    ends = np.cumsum([0] + [leaf.size * moves for leaf, moves in zip(leaves, moving, strict=True)])

    def displaced(offset: jax.Array) -> Any:
        moved = [
            leaf + offset[ends[i] : ends[i + 1]].reshape(leaf.shape) if moving[i] else leaf
            for i, leaf in enumerate(leaves)
        ]
        return eqx.combine(jax.tree.unflatten(structure, moved), static)

    return displaced, jnp.zeros(ends[-1])


def _tangents_at_once(function: Callable, origin: jax.Array) -> int:
    if origin.size <= 1:
        return 1
    room = _room_for_tangents(jax.make_jaxpr(function)(origin).jaxpr)
    return max(1, min(origin.size, _TANGENTS_AT_ONCE, room))


def forward_jacobian(function: Callable, origin: jax.Array) -> tuple[Any, Any]:
    """The value and `jacfwd` of a function of a flat vector; what is not finite in that is zero.

    Padding and failed problems hold NaN. Were it in a Jacobian, it would reach every gradient.
    """

    def column(index: jax.Array) -> Any:
        tangent = (jnp.arange(origin.size) == index).astype(origin.dtype)
        return jax.jvp(function, (origin,), (tangent,))

    width = _tangents_at_once(function, origin)
    turns = jnp.arange(max(1, -(-origin.size // width)) * width).reshape(-1, width)

    def arrange(columns: jax.Array) -> jax.Array:
        columns = columns.reshape(turns.size, *columns.shape[2:])[: origin.size]
        return jnp.moveaxis(jnp.where(jnp.isfinite(columns), columns, 0.0), 0, -1)

    values, slopes = jax.lax.map(jax.vmap(column, out_axes=(None, 0)), turns)
    return jax.tree.map(lambda x: x[0], values), jax.tree.map(arrange, slopes)


def differentiable_kernel(function: Callable, *, fuse: bool) -> Callable:
    """A `kernel` with derivatives of every order and mode, though its loops have only forward ones.

    Each order is another kernel, which builds the whole Jacobian of the one below.
    """

    def jacobian(_: Any, operands: Any, moving: tuple[bool, ...]) -> Any:
        def slopes(*operands: Any) -> Any:
            displaced, origin = perturb(operands, moving)
            return forward_jacobian(
                lambda offset: eqx.filter(function(*displaced(offset)), eqx.is_inexact_array),
                origin,
            )[1]

        return differentiable_kernel(slopes, fuse=fuse)(*operands)

    compiled = with_jacobian(lambda operands: kernel(function, fuse=fuse)(*operands), jacobian)
    return lambda *operands: compiled(operands)
