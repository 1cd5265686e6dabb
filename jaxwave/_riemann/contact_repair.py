"""Repairs for a contact that meets a coincidence. It must end there, attached to a fan."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import characteristic, gap, speeds
from .._numerics.dense import dot, largest, pick, select, unit
from .._types import Index, Scalar, State
from .accuracy import Context
from .chain import FAN, JUMP, NONE, Chain, Link, Wave, link
from .edits import Edit, edit

# In typical speeds: a jump this near its characteristics is a contact, and a gap this small is
# closing.
_SONIC = 1e-4
_CLOSING = 0.2


def _end_speeds(context: Context, wave: Wave) -> Array:
    return lax.map(lambda X: speeds(context.law, X).real, jnp.stack([wave.left, wave.right]))


def uncross(context: Context, chain: Chain, i: Index) -> Edit:
    """A contact that crosses a coincidence gives its shorter part to a fan."""
    wave, before, after = chain.wave(i), chain.link(i - 1), chain.link(i + 1)
    left, right = _end_speeds(context, wave)
    on_left = gap(left, wave.left_family) < gap(right, wave.right_family)
    family = jnp.where(on_left, wave.right_family, wave.left_family)
    families = family, family
    # The fan also takes the place of a jump of its family.
    takes_last = on_left & (before.kind == JUMP) & (before.right_family == family)
    takes_next = ~on_left & (after.kind == JUMP) & (after.left_family == family)
    end = jnp.where(takes_next, after.right, wave.right)
    return edit(
        i - takes_last,
        i + 1 + takes_next,
        link(jnp.where(on_left, FAN, NONE), families, wave.left),
        link(JUMP, families, wave.right, wave.speed),
        link(jnp.where(on_left, NONE, FAN), families, end),
    )


def fold(context: Context, chain: Chain) -> Edit:
    """A contact's curve turns back on a coincidence, so its end can go no further than that.

    Beyond, the contact is the curve's other half. A shock of the other family leads to its far end,
    which is guessed as a mirror image, and a fan leaves the coincidence.
    """

    def gaps(i: Index) -> tuple[Scalar, Scalar]:
        """To the slower family on the left and to the faster on the right, if it is closing."""
        wave = chain.wave(i)
        real, family = _end_speeds(context, wave) - wave.speed, wave.left_family
        contact = (wave.kind == JUMP) & (wave.right_family == family) & (i < chain.count)
        contact &= largest(pick(real.T, family)) < _SONIC * context.speed
        contact &= ~wave.attached_left & ~wave.attached_right
        below, above = -pick(real.T, family - 1), pick(real.T, family + 1)
        left = contact & (family > 0) & (below[0] < below[1] / 2)
        right = contact & (family + 1 < real.shape[1]) & (above[1] < above[0] / 2)
        return jnp.where(left, below[0], jnp.inf), jnp.where(right, above[1], jnp.inf)

    lefts, rights = lax.map(gaps, jnp.arange(chain.capacity))
    least = jnp.minimum(lefts, rights)
    i = jnp.argmin(least)
    wave, on_left = chain.wave(i), jnp.min(lefts) < jnp.min(rights)
    near, far = select(on_left, (wave.left, wave.right), (wave.right, wave.left))
    own, other = wave.left_family, wave.left_family + jnp.where(on_left, -1, 1)
    axis = unit(characteristic(context.law, near, other).right)
    image = far + 2 * dot(axis, near - far) * axis
    possible = jnp.min(least) < _CLOSING * context.speed

    def jump(family: Index, right: State) -> Link:
        return link(JUMP, (family, family), right, wave.speed)

    fan = link(FAN, (other, other), near)
    return select(
        on_left,
        edit(i, i + 1, fan, jump(other, image), jump(own, far), possible=possible),
        edit(i, i + 1, jump(own, image), jump(other, near), fan, possible=possible),
    )
