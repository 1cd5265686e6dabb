"""What every function of one state does first: check the input, and choose units for it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._kernel import differentiable_kernel
from .._law import check_algebraic, trace_law
from .._numerics import dense
from .._results import RESULTS, first_failure
from .._system import System, as_args, as_state, split_variables, without_defaults
from .._types import Args, Flag, Index, Scalar, State, Tree
from .field import Node, invariant
from .pencil import Law, deflate, evolution_matrix, pencil

# A state typed on an edge, such as (0.3, 0.7), misses it by rounding.
ON_BOUNDARY = 1e-12
# The determinant of a singular matrix whose rows and columns are of order one.
_SINGULAR = 1e-14
# A kernel cannot sum a long array. A NaN further on shows as a flux that is not finite.
_CHECKED = 32


def prepare(system: System, value: Any, args: Args, name: str) -> tuple[System, State, Args]:
    """The system, state and `args` as a compiled function takes them."""
    U = as_state(system, value, name)
    args = as_args(system, args)
    system = without_defaults(system)
    trace_law(system, args, U.size)
    return system, check_algebraic(system, (U,), args), args


def as_family(system: System, U: State, family: Any, *, pair: bool = False) -> Index:
    """The index of a family, or of the slower of a pair. Only a known value can be checked."""
    count = len(split_variables(system, U.size)[0])
    index = family if isinstance(family, jax.Array) else np.asarray(family)
    if index.ndim != 0 or not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"`family` must be one integer, 0 for the slowest, not {family!r}.")
    if pair and count == 1:
        raise ValueError("The system has only one speed, so there is no coincidence.")
    if not isinstance(index, jax.core.Tracer) and not 0 <= int(index) < count - pair:
        meaning = "the slower of the two families that meet" if pair else "0 for the slowest"
        raise ValueError(f"`family` must be from 0 to {count - pair - 1} ({meaning}), not {index}.")
    return index.astype(int)  # type: ignore[return-value]


@eqx.filter_jit
def at_state(function: Callable, system: System, U: State, args: Args, *rest: Any) -> Any:
    """`function(law, U, *rest)` as a kernel, where the law has no units yet."""
    return differentiable_kernel(function)(Law(system, args, jnp.ones(U.size)), U, *rest)


def law_at(system: System, args: Args, U: State, width: State | None = None) -> Law:
    """The law in units in which a wave from `U` changes each variable by about one.

    The unit of a variable is the `width` of the user's bounds, or else comes from the domain, or
    else from the flux. It is a power of two, so that a small change of the data leaves it alone.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)
    plain = Law(system, eqx.combine(lax.stop_gradient(arrays), rest), jnp.ones(U.size))
    U = lax.stop_gradient(U)
    reach = _domain_size(plain, U)
    known = jnp.maximum(jnp.abs(U), reach)
    scale = lax.cond(jnp.all(reach > 0), lambda: known, lambda: _balanced(plain, U, known))
    scale = jnp.where(reach > 0, known, scale)
    if width is not None:
        scale = jnp.where(jnp.isfinite(width), width, scale)
    scale = jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1.0)
    return Law(system, args, lax.reduce_precision(lax.stop_gradient(scale), 11, 0))


def _domain_size(law: Law, U: State) -> State:
    """For each variable, the nearest place other than zero where a margin cuts its axis."""
    margins, linear = jax.linearize(law.margins, U)
    slopes = jax.vmap(linear)(jnp.eye(U.size))
    at_origin = jnp.abs(margins - dense.dot(slopes.T, U))
    cuts = at_origin / jnp.abs(slopes)
    # The tangent plane of a curved boundary can be nearly parallel to an axis, and says nothing.
    planar = jnp.abs(jnp.abs(law.margins(jnp.zeros_like(U))) - at_origin) <= 1e-9 * at_origin
    nearest = jnp.min(jnp.where(planar & (cuts > 0), cuts, jnp.inf), axis=1)
    return jnp.where(jnp.isfinite(nearest), nearest, 0.0)


def _balanced(law: Law, U: State, known: State) -> State:
    """The change of each variable that matters to some equation as much as the `known` sizes do.

    This gives the velocity of a fluid at rest the speed of sound as its unit.
    """
    at = pencil(law, U)

    def sizes_for(speed: Scalar) -> State:
        weights = jnp.abs(at.A) + speed * jnp.abs(at.B)
        sizes = dense.dot(weights, known)[:, None] / weights
        least = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf), axis=0)
        return jnp.where(jnp.isfinite(least), least, 1.0)

    # Where all speeds vanish at `U` they set no scale, so those a little way off are used.
    def refine(index: Index, state: tuple[State, Scalar]) -> tuple[State, Scalar]:
        sizes, own = state
        M = deflate(law, pencil(law, U + sizes / 2))[0]
        speed = jnp.sqrt(jnp.abs(jnp.sum(M * M.T)) / M.shape[0])
        own = jnp.where(index == 0, speed, own)
        new = sizes_for(jnp.where(speed / 4 > own, speed / 4, own))
        return jnp.where(index == 0, new, jnp.sqrt(sizes * new)), own

    return lax.fori_loop(0, 5, refine, (jnp.zeros_like(U), jnp.zeros(())))[0]


def margin_sizes(law: Law, X: State) -> jax.Array:
    """How much each margin changes over a unit distance."""
    margins, linear = jax.linearize(law.margins, X)
    slopes = jnp.sum(jnp.abs(jax.vmap(linear)(jnp.eye(X.size))), axis=0)
    sizes = jnp.abs(margins) + jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    return lax.stop_gradient(sizes) + dense.TINY


def diagnose(law: Law, X: State, family: Index | int = 0, at: Node | None = None) -> RESULTS:
    """Whether waves can start at this state. Speeds must be real if their `Node` is given."""
    matrices = pencil(law, X)
    outside = jnp.any(~(law.margins(X) >= -ON_BOUNDARY * margin_sizes(law, X)))
    return first_failure(
        (~_all_finite(X) | has_nan(law.args), RESULTS.nonfinite_input),
        (jnp.asarray((family < 0) | (family >= law.num_speeds)), RESULTS.no_such_family),
        (outside, RESULTS.left_outside_domain),
        (~_all_finite(*matrices), RESULTS.nonfinite_flux),
        (_is_singular(law, evolution_matrix(law, matrices)), RESULTS.singular_accumulation),
        (jnp.asarray(False) if at is None else ~at.real, RESULTS.complex_speeds),
    )


def has_nan(tree: Any) -> Flag:
    """Whether an array of the tree has a NaN among its first entries."""
    arrays = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    sizes = (jnp.sum(jnp.abs(jnp.ravel(array)[:_CHECKED])) for array in arrays)
    return jnp.isnan(sum(sizes, jnp.zeros(())))


def _all_finite(*arrays: jax.Array) -> Flag:
    return jnp.all(jnp.stack([jnp.all(jnp.isfinite(array)) for array in arrays]))


def _is_singular(law: Law, B: jax.Array) -> Flag:
    if law.system.accumulation is None:
        return jnp.asarray(False)
    for axis in (1, 0):
        B = B / (jnp.max(jnp.abs(B), axis=axis, keepdims=True) + dense.TINY)
    return ~(jnp.abs(invariant(B, law.size)) > _SINGULAR)


def hidden_on_failure(value: Tree, result: RESULTS) -> Tree:
    """The value, with NaN in place of every float unless `result` is successful."""
    floats, rest = eqx.partition(value, eqx.is_inexact_array)
    failed = result != RESULTS.successful
    return eqx.combine(jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), floats), rest)
