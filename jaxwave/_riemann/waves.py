"""From a certified chain to what users read: waves with kinds, states and speeds."""

import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._characteristics.pencil import characteristic, gap
from .._numerics.dense import largest, norm, pick, put, select
from .._types import Index
from . import junction, vacuum
from .accuracy import Context, accuracy_for, speed_noise
from .chain import FAN, VACUUM, Chain
from .course import runs_backward
from .outermost import limiting_speeds

# A wave is left out if it is weaker than this, and than a thousandth of the strongest: such a wave
# is the error of its neighbours.
_NO_STRENGTH = 2e-10
# A fan this strong changes its speed by more than a rounding error, unless it is a contact.
_NOTICEABLE = 1e-2


class WaveKind(enum.IntEnum):
    """The values of `Waves.kind`."""

    none = 0
    fan = 1
    shock = 2
    contact = 3
    transitional_shock = 4
    transitional_fan = 5
    overcompressive_shock = 6
    vacuum = 7


class Waves(eqx.Module):
    """The waves of a solution from left to right, padded with `WaveKind.none`, -1 and NaN.

    Attributes:
        kind: a `WaveKind`.
        family: the rank of the wave's speed among the characteristic speeds, 0 for the slowest. A
            wave that belongs to several has the lowest; a vacuum has -1.
        left, right: the states on either side.
        left_speed, right_speed: the edges in x/t, which are equal for a jump.
    """

    kind: Int[Array, " waves"]
    family: Int[Array, " waves"]
    left: Float[Array, "waves n"]
    right: Float[Array, "waves n"]
    left_speed: Float[Array, " waves"]
    right_speed: Float[Array, " waves"]


class Layout(NamedTuple):
    """Where each link of a chain lies in x/t, including those of no strength."""

    kind: Int[Array, " waves"]
    edges: Float[Array, "waves 2"]
    backward: Bool[Array, " waves"]  # whether a fan is best integrated from its right end
    tails: vacuum.Tail  # of the vacuum, if there is one
    limits: Float[Array, "2 m"]  # the speeds at data on the boundary


def _place(context: Context, chain: Chain, i: Index, layout: Layout) -> Layout:
    law, wave = context.law, chain.wave(i)
    families = jnp.stack([wave.left_family, wave.right_family])
    ends = lax.map(
        lambda end: characteristic(law, *end), (jnp.stack([wave.left, wave.right]), families)
    )
    gaps = jnp.stack([gap(ends.speeds[side], families[side]) for side in (0, 1)])
    fastest = jnp.maximum(largest(ends.speeds), 1e-6 * context.speed)
    edges = jnp.where(wave.kind == FAN, ends.speed, wave.speed)
    edges = jnp.where(
        jnp.stack([wave.attached_left, wave.attached_right]) & (wave.kind == FAN),
        jnp.stack([chain.link(i - 1).speed, chain.link(i + 1).speed]),
        edges,
    )
    previous = chain.wave(i - 1)
    if law.num_speeds > 1:
        meets = gaps < accuracy_for(True).singular * fastest
        right = lax.cond(
            wave.resonant & meets[1],
            lambda: junction.double_speed(law, wave),
            lambda: edges[1],
        )
        left = jnp.where(previous.resonant & meets[0], pick(layout.edges, i - 1)[1], edges[0])
        edges = jnp.stack([left, right])

    noise = speed_noise(ends.speeds[0], families[0]) + speed_noise(ends.speeds[1], families[1])
    slack = fastest * (1e-6 * wave.strength + noise + 1e-14) + context.standstill
    sonic = largest(ends.speed - wave.speed) <= slack
    # Where a phase cannot move, an integral curve can be followed at one speed throughout.
    flat = jnp.abs(edges[1] - edges[0]) < context.standstill
    flat &= (wave.strength > _NOTICEABLE) & ~wave.drains
    doubly_attached = wave.attached_left & wave.attached_right
    kinds = {
        WaveKind.vacuum: wave.kind == VACUUM,
        WaveKind.contact: jnp.where(wave.kind == FAN, flat, sonic & ~doubly_attached),
        WaveKind.transitional_fan: wave.umbilic_left | wave.umbilic_right,
        WaveKind.fan: wave.kind == FAN,
        WaveKind.transitional_shock: families[0] > families[1],
        WaveKind.overcompressive_shock: families[0] < families[1],
    }
    kind = jnp.asarray(int(WaveKind.shock))
    for name, holds in reversed(kinds.items()):
        kind = jnp.where(holds, int(name), kind)

    tails = layout.tails
    if law.num_speeds > 1:
        tails = lax.cond(wave.kind == VACUUM, lambda: vacuum.tails(law, wave), lambda: tails)
        inner = jnp.where(families == vacuum.GIVEN, tails.edge_speed, tails.cut_speed)
        edges = jnp.where(wave.kind == VACUUM, inner, edges)
    backward, reversible = runs_backward(law, wave, gaps, jnp.abs(ends.speed[1] - ends.speed[0]))
    # A sample starts on an end itself, which an umbilic point does not allow.
    backward = jnp.where(reversible, backward, gaps[1] > gaps[0])
    backward = put(layout.backward, i, backward)
    kind, edges = put(layout.kind, i, kind), put(layout.edges, i, edges)
    return Layout(kind, edges, backward, tails, layout.limits)


def lay_out(context: Context, chain: Chain, data: Array) -> Layout:
    ends = jnp.stack([chain.wave(jnp.asarray(0)).left, chain.wave(chain.count - 1).right])
    size, capacity = context.law.size, chain.capacity
    states, ones = jnp.ones((2, size)), jnp.ones(2)
    blank = Layout(
        jnp.zeros(capacity, int),
        jnp.zeros((capacity, 2)),
        jnp.zeros(capacity, bool),
        vacuum.Tail(states, ones, states, 2 * ones, states),
        limiting_speeds(context.law, data, ends),
    )
    return lax.fori_loop(0, chain.count, lambda i, layout: _place(context, chain, i, layout), blank)


def list_waves(
    context: Context, chain: Chain, layout: Layout, states: Array
) -> tuple[Waves, Index]:
    """The waves that have strength, each fan run on to the end of its tail, and their number."""
    links, tails, index = chain.links, layout.tails, jnp.arange(chain.capacity)
    active = index < chain.count
    empty = active & (links.kind == VACUUM)
    # The states and edges next to a vacuum are those of the tails' ends, unless they are data.
    before = jnp.append(empty & (links.left_family != vacuum.GIVEN), False)
    after = jnp.append(False, empty & (links.right_family != vacuum.GIVEN))
    limits = context.law.state_of(tails.limit)
    states = jnp.where(before[:, None], limits[0], jnp.where(after[:, None], limits[1], states))
    left_speed = jnp.where(
        empty, tails.edge_speed[0], jnp.where(after[:-1], tails.edge_speed[1], layout.edges[:, 0])
    )
    right_speed = jnp.where(
        empty, tails.edge_speed[1], jnp.where(before[1:], tails.edge_speed[0], layout.edges[:, 1])
    )

    strength = jnp.where(active, norm(lax.stop_gradient(chain.states[1:] - chain.states[:-1])), 0.0)
    threshold = jnp.clip(1e-3 * jnp.max(strength), 2e-13, _NO_STRENGTH)
    kept = active & ((strength > threshold) | empty | before[1:] | after[:-1])
    count = jnp.sum(kept)
    rank = jnp.sum(kept & (index < index[:, None]), axis=1)
    source = jnp.sum(jnp.where(kept & (rank == index[:, None]), index, 0), axis=1)

    family = jnp.where(empty, -1, jnp.minimum(links.left_family, links.right_family))
    right = jnp.where((index == count - 1)[:, None], states[chain.count], states[1:][source])
    left = jnp.concatenate([states[:1], right[:-1]])
    # The certificate allows speeds to be out of order by a rounding error. Users should see none.
    speeds = jnp.stack([left_speed[source], right_speed[source]], axis=1).ravel()
    limits = layout.limits.T[family[source]]
    outer = jnp.stack([index == 0, index == count - 1], axis=1) & jnp.isfinite(limits)
    outer &= (layout.kind[source] == WaveKind.fan)[:, None] & ~jnp.any(empty)
    fixed = lax.stop_gradient(jnp.where(outer.ravel(), limits.ravel(), speeds))
    # Nor should a standing wave lean to one side, since schemes sample the solution at x = 0.
    standing = jnp.abs(fixed) < context.standstill
    ordered = lax.cummax(jnp.where(standing, 0.0, fixed)) + (speeds - lax.stop_gradient(speeds))
    waves = Waves(layout.kind[source], family[source], left, right, ordered[::2], ordered[1::2])
    padding = Waves(0, -1, jnp.nan, jnp.nan, jnp.nan, jnp.nan)  # type: ignore[arg-type]
    return jax.vmap(select, in_axes=(0, 0, None))(index < count, waves, padding), count
