"""The equations of one wave, linearised. The same ones serve every structure.

A wave has `n` equations and one unknown of its own: a jump's speed, or a fan's length. Three more
rows hold what its place adds: attachment on either side, a coincidence, a connection, or a kink.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._characteristics.double import pair
from .._characteristics.field import invariant
from .._characteristics.pencil import characteristic, deflate, gap, pencil, speeds
from .._characteristics.scaling import clearance
from .._numerics.dense import TINY, dot, largest, norm, pick, put, select, unit
from .._system import split_variables
from .._types import Flag, Index, Scalar, State
from . import fans, junction, kinks, orbits
from .accuracy import Accuracy, Context
from .chain import SMOOTH, Wave
from .course import course_of

EXTRA_ROWS = 3
# A junction this near the boundary is on it, and a fan this short has no direction to prefer.
_SHORT = 1e-5
# How fast two speeds typically part, in typical speeds per unit of distance.
_STEEP = 5.0
# A standing jump on a flat flux is weighed as if it moved at this share of the typical speed.
_STANDING = 1e-2
# A fan that magnifies a change of its source by this much may be turned round.
_MAGNIFYING = 10.0
# Two speeds this near, in typical speeds, meet at the end of a contact.
_RESONANT = 1e-3


class Block(NamedTuple):
    # Columns: the left state, the wave's own unknown, the right state, and the residual.
    rows: Float[Array, "n+3 2*n+2"]
    noise: Scalar
    out_of_steps: Flag
    unstable: Flag  # a fan that should be followed from its other end


def _rows(left: Array, own: Array, right: Array, residual: Array) -> Array:
    return jnp.concatenate([left, own[..., None], right, residual[..., None]], axis=-1)


def _block(rows: Array, noise: Scalar | float = 0.0, out_of_steps: Flag | bool = False) -> Block:
    size = rows.shape[1] // 2 - 1
    padded = jnp.pad(rows, ((0, size + EXTRA_ROWS - rows.shape[0]), (0, 0)))
    return Block(padded, jnp.asarray(noise, float), jnp.asarray(out_of_steps), jnp.asarray(False))


def value_and_jacobian(function: Callable, X: Array) -> tuple[Any, Any]:
    """`function(X)`, and its derivative along a last axis, for a function with a pytree output."""
    columns = jax.vmap(lambda v: jax.jvp(function, (X,), (v,)), out_axes=(None, -1))
    return columns(jnp.eye(X.size))


def value_alone(function: Callable, X: Array) -> tuple[Any, Any]:
    """The same with zeros for the derivative, for when only residuals are wanted."""
    value = function(X)
    return value, jax.tree.map(lambda x: jnp.zeros((*x.shape, X.size)), value)


def _coincidence_rows(context: Context, wave: Wave, expand: Callable) -> Array:
    """The squared gap is stationary in two directions. On a locus the second comes for free."""
    law = context.law
    along = lax.stop_gradient(unit(wave.right - wave.left))
    first, second = np.eye(law.size)[split_variables(law.system, law.size)[0][:2]]
    across = dot(along, first) * second - dot(along, second) * first

    def row(direction: State) -> Array:
        slope, gradient = expand(
            lambda X: 2 * junction.discriminant_slope(law, wave, X, direction), wave.right
        )
        return _rows(jnp.zeros(law.size), jnp.zeros(()), gradient, slope)

    rows = lax.map(row, jnp.stack([along, across])) / (_STEEP * context.speed) ** 2
    # On the boundary it need not be: the speeds may well be complex outside.
    inside = clearance(law, wave.right)[0] > _SHORT
    return jnp.where(inside | np.array([[True], [False]]), rows, 0.0)


def _switch_row(context: Context, wave: Wave) -> Array:
    def switch(X: State) -> Scalar:
        return pick(kinks.values(context.law, X), wave.kink)

    value, gradient = value_and_jacobian(switch, wave.right)
    row = _rows(jnp.zeros_like(gradient), jnp.zeros(()), gradient, value)
    return row / lax.stop_gradient(norm(gradient))


def _fan(context: Context, wave: Wave, accuracy: Accuracy, expand: Callable) -> Block:
    law = context.law
    ends = lax.map(lambda X: speeds(law, X).real, jnp.stack([wave.left, wave.right]))
    course = course_of(law, wave, ends[0], ends[1], accuracy)
    (landing, passage), (spread, _) = expand(
        lambda source: fans.flow(context, course, source, accuracy), course.source
    )
    identity = jnp.eye(law.size)
    left, right = select(course.backward, (-identity, spread), (spread, -identity))
    rows = _rows(left, passage.tangent, right, landing - course.target)
    rows = jnp.where(passage.free, 0.0, rows)
    if law.num_speeds > 1:
        blank = jnp.zeros((2, rows.shape[1]))
        extra = lax.cond(
            wave.resonant, lambda: _coincidence_rows(context, wave, expand), lambda: blank
        )
        rows = jnp.concatenate([rows, extra])
    # Near a separatrix, curves part in one direction and close in on each other in the other.
    stable = (largest(spread) < _MAGNIFYING) & (
        largest(landing - course.target) < wave.strength / 2
    )
    unstable = course.reversible & ~stable & (wave.strength > _SHORT) & (law.num_speeds == 2)
    return _block(rows, passage.noise, passage.out_of_steps)._replace(unstable=unstable)


def balance(context: Context, wave: Wave) -> Array:
    """The Rankine-Hugoniot conditions, each scaled so that its residual is a distance."""
    ends = lax.map(lambda X: pencil(context.law, X), jnp.stack([wave.left, wave.right]))
    left, right = ends.A - wave.speed * ends.B
    jump = ends.G[1] - ends.G[0]
    rows = _rows(-left, -context.speed * jump, right, ends.F[1] - ends.F[0] - wave.speed * jump)
    least = _STANDING * context.contrast * context.speed
    weight = jnp.abs(ends.A) + (jnp.abs(wave.speed) + least) * jnp.abs(ends.B)
    return rows / lax.stop_gradient(jnp.sum(weight, axis=(0, 2))[:, None] + TINY)


def _at_resonance(
    context: Context, wave: Wave, sonic: tuple[Array, Array], spectra: Array, expand: Callable
) -> tuple[Array, Array]:
    """The speeds at a jump's ends and their gradients, if it may be a contact that meets a fan.

    They meet on a coincidence. Past it the contact's own speed has the fan's rank, and would solve
    the equation anywhere. The mean of the two has a simple root.
    """
    gaps = jnp.stack([gap(spectra[0], wave.left_family), gap(spectra[1], wave.right_family)])
    end = jnp.argmin(gaps)
    attached = jnp.stack([wave.attached_left, wave.attached_right])
    X, family = pick(jnp.stack([wave.left, wave.right]), end), wave.left_family
    meets = pick(attached, end) & (jnp.min(gaps) < _RESONANT * context.speed)
    meets &= ~pick(attached, 1 - end) & (family == wave.right_family)
    meets &= jnp.abs(pick(sonic[0], 1 - end) - wave.speed) < _RESONANT**2 * jnp.max(gaps)

    def mean() -> tuple[Array, Array]:
        # A fan on the left is the slower of the two families, and one on the right the faster.
        value, gradient = expand(lambda X: pair(context.law, X, family - end).mean, X)
        return put(sonic[0], end, value), put(sonic[1], end, gradient)

    return lax.cond(meets, mean, lambda: sonic)


def _at_repeated_speed(
    context: Context, wave: Wave, sonic: tuple[Array, Array], spectra: Array, expand: Callable
) -> tuple[Array, Array]:
    """The same for the contact of a repeated speed, which the fan's speed joins as one more root.

    Two coefficients of the characteristic polynomial give that root, whatever its rank.
    """
    law, end = context.law, 1 - wave.attached_left
    count = wave.right_family - wave.left_family + 1
    X, near = pick(jnp.stack([wave.left, wave.right]), end), _RESONANT * context.speed
    shared = jnp.sum(jnp.abs(spectra - wave.speed) < near, axis=1)
    meets = (wave.attached_left != wave.attached_right) & (count > 1)
    meets &= (pick(shared, end) > count) & (pick(shared, 1 - end) >= count)

    def joining(X: State) -> Scalar:
        M = deflate(law, pencil(law, X))[0] - wave.speed * np.eye(law.num_speeds)
        minors = jnp.stack([invariant(M, order) for order in range(law.num_speeds)])
        others = law.num_speeds - count
        return wave.speed + pick(minors, others) / pick(minors, others - 1)

    def root() -> tuple[Array, Array]:
        value, gradient = expand(joining, X)
        return put(sonic[0], end, value), put(sonic[1], end, gradient)

    return lax.cond(meets, root, lambda: sonic)


def _sonic_rows(context: Context, wave: Wave, pinned: Flag, expand: Callable) -> Array:
    """`speed = eigenvalue` at each attached end.

    The balance hardly fixes the speed of a weak jump, so that is pinned to the mean of the two.
    """
    law = context.law

    def speed(end: tuple[State, Index]) -> tuple[Scalar, State, Array]:
        found, gradient = expand(lambda X: characteristic(law, X, end[1]), end[0])
        return found.speed, gradient.speed, found.speeds

    ends = jnp.stack([wave.left, wave.right]), jnp.stack([wave.left_family, wave.right_family])
    values, gradients, spectra = lax.map(speed, ends)
    if law.num_speeds > 1:
        values, gradients = _at_resonance(context, wave, (values, gradients), spectra, expand)
    if law.num_speeds > 2:
        values, gradients = _at_repeated_speed(context, wave, (values, gradients), spectra, expand)
    attached = jnp.diag(jnp.stack([wave.attached_left, wave.attached_right]) * 1.0)
    weights = jnp.where(pinned, np.array([[0.5, 0.5], [0.0, 0.0]]), attached)
    rows = _rows(
        weights[:, :1] * gradients[0],
        -context.speed * jnp.sum(weights, axis=1),
        weights[:, 1:] * gradients[1],
        dot(weights, values - wave.speed),
    )
    return rows / context.speed


def _connection_row(context: Context, wave: Wave, accuracy: Accuracy, expand: Callable) -> Array:
    size = context.law.size

    def mismatch(z: Array) -> Scalar:
        speed = z[size] * context.speed
        return orbits.connection(context.law, z[:size], speed, z[size + 1 :], accuracy)

    unknowns = jnp.concatenate([wave.left, wave.speed[None] / context.speed, wave.right])
    value, gradient = expand(mismatch, unknowns)
    # Between rough states an orbit can go astray. The other equations then improve them first.
    row = jnp.append(gradient, value)[None]
    return jnp.where(jnp.isfinite(largest(row)), row, 0.0)


def _jump(
    context: Context, wave: Wave, accuracy: Accuracy, weak: Scalar | float, expand: Callable
) -> Block:
    rows = balance(context, wave)
    blank = jnp.zeros((2, rows.shape[1]))
    attached = wave.attached_left | wave.attached_right
    transitional = wave.left_family > wave.right_family
    pinned = ~attached & ~transitional & (wave.strength < weak)
    # An attached jump of no strength solves its equations anywhere. Dividing them by the strength
    # keeps Newton's method away from that root, and changes nothing at the true one.
    outward = (wave.right - wave.left) / (wave.strength**2 + 1e-12)
    deflation = _rows(-outward, jnp.zeros(()), outward, jnp.zeros(()))
    rows -= lax.stop_gradient(jnp.where(attached, rows[:, -1:] * deflation, 0.0))
    sonic = lax.cond(
        attached | pinned, lambda: _sonic_rows(context, wave, pinned, expand), lambda: blank
    )
    rows = jnp.concatenate([rows, sonic])
    if context.law.num_speeds == 2:
        connection = lax.cond(
            transitional,
            lambda: _connection_row(context, wave, accuracy, expand),
            lambda: blank[:1],
        )
        rows = jnp.concatenate([rows, connection])
    return _block(rows)


def _vacuum(context: Context) -> Block:
    """The fans on either side stop at the densities that they have. Nothing links the two."""
    thinning = context.law.is_logarithmic * 1.0
    sides = np.eye(2)[:, :, None] * thinning
    return _block(_rows(sides[0], jnp.zeros(2), sides[1], jnp.zeros(2)))


def linearise(
    context: Context, wave: Wave, accuracy: Accuracy, weak: Scalar | float, expand: Callable
) -> Block:
    """The rows of a wave. A free jump of less strength than `weak` has its speed pinned."""
    branches = [
        lambda: _fan(context, wave, accuracy, expand),
        lambda: _jump(context, wave, accuracy, weak, expand),
        lambda: _vacuum(context),
    ]
    block = lax.switch(wave.kind - 1, branches)
    law = context.law
    if not kinks.count(law):
        return block
    row = _switch_row(context, wave)
    spare = law.size + 1 + wave.attached_right
    return block._replace(
        rows=jnp.where(wave.kink == SMOOTH, block.rows, put(block.rows, spare, row))
    )
