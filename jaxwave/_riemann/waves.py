"""From a certified chain to what users read: waves with kinds, states and speeds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._characteristics.noise import speed_noise
from .._characteristics.pencil import characteristic, gap
from .._numerics.dense import largest, pick, put
from .._numerics.implicit import moving_with
from .._types import Index, Scalar
from .._wave_table import WaveKind, Waves, padded
from . import junction, vacuum
from .accuracy import Context, accuracy_for
from .chain import FAN, JUMP, VACUUM, Chain
from .outermost import limiting_speeds

# A wave is left out if it is weaker than this, and than a thousandth of the strongest: such a wave
# is the error of its neighbours.
_NO_STRENGTH = 2e-10
# A fan this strong changes its speed by more than a rounding error, unless it is a contact.
_NOTICEABLE = 1e-2


class Layout(NamedTuple):
    """Where each link of a chain lies in x/t, including those of no strength."""

    kind: Int[Array, " waves"]
    edges: Float[Array, "waves 2"]
    creeps: Bool[Array, " waves"]  # whether a contact's speed is more than an error, however slow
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
    kind, edges = put(layout.kind, i, kind), put(layout.edges, i, edges)
    creeps = (wave.kind == JUMP) & (largest(ends.speed - wave.speed) < 0.01 * jnp.abs(wave.speed))
    creeps &= jnp.abs(wave.speed) > 1e-3 * context.standstill
    return Layout(kind, edges, put(layout.creeps, i, creeps), tails, layout.limits)


def _lay_out(context: Context, chain: Chain, data: Array) -> Layout:
    ends = jnp.stack([chain.wave(jnp.asarray(0)).left, chain.wave(chain.count - 1).right])
    size, capacity = context.law.size, chain.capacity
    blank = Layout(
        jnp.zeros(capacity, int),
        jnp.zeros((capacity, 2)),
        jnp.zeros(capacity, bool),
        vacuum.no_tails(size),
        limiting_speeds(context.law, data, ends),
    )
    return lax.fori_loop(0, chain.count, lambda i, layout: _place(context, chain, i, layout), blank)


class Table(NamedTuple):
    """The waves that have strength, and for `evaluate` all links of the chain, to match."""

    waves: Waves
    count: Index  # type: ignore[assignment]
    links: Int[Array, " waves"]  # of each wave
    states: Float[Array, "waves+1 n"]  # between the links, in the user's variables
    edges: Float[Array, "waves 2"]  # of each link
    sees: Float[Array, "waves 2 n"]  # its ends, in the law's coordinates
    families: Int[Array, "waves 2"]  # at those
    tails: vacuum.Tail


def _in_order(edges: Array, kept: Array, count: Index) -> Array:
    """Speeds may be out of order by a rounding error. A link that is left out gives way."""

    def rise(i: Index, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        own = pick(edges, i)
        own = jnp.maximum(jnp.stack([own[0], jnp.max(own)]), carry[1])
        return put(carry[0], i, own), jnp.where(pick(kept, i), own[1], carry[1])

    def fall(j: Index, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        own = jnp.minimum(pick(carry[0], count - 1 - j), carry[1])
        return put(carry[0], count - 1 - j, own), own[0]

    risen = lax.fori_loop(0, count, rise, (edges, jnp.asarray(-jnp.inf)))[0]
    return lax.fori_loop(0, count, fall, (risen, jnp.asarray(jnp.inf)))[0]


def tabulate(context: Context, chain: Chain, data: Array) -> Table:
    """Each fan is run on to the end of its tail. `data` are in the user's variables."""
    law, links, index = context.law, chain.links, jnp.arange(chain.capacity)
    states, rank = law.state(chain.states), jnp.arange(chain.capacity + 1)[:, None]
    right = jnp.where(law.is_algebraic, pick(states, chain.count), data[1])
    layout = _lay_out(context, chain, lax.stop_gradient(jnp.stack([data[0], right])))
    tails, active = layout.tails, index < chain.count
    states = jnp.where(rank == 0, data[0], jnp.where(rank >= chain.count, right, states))

    # The states and edges next to a vacuum are those of the tails' ends, unless they are data.
    empty = active & (links.kind == VACUUM)
    before = jnp.append(empty & (links.left_family != vacuum.GIVEN), False)
    after = jnp.append(False, empty & (links.right_family != vacuum.GIVEN))
    limits = law.state_of(tails.limit)
    states = jnp.where(before[:, None], limits[0], jnp.where(after[:, None], limits[1], states))
    drains = jnp.stack([after[:-1], before[1:]], axis=1)
    edges = jnp.where(drains & (links.kind == FAN)[:, None], tails.edge_speed[::-1], layout.edges)
    edges = jnp.where(empty[:, None], tails.edge_speed, edges)

    strength = jnp.where(active, lax.stop_gradient(chain.strengths), 0.0)
    threshold = jnp.clip(1e-3 * jnp.max(strength), 2e-13, _NO_STRENGTH)
    kept = active & ((strength > threshold) | empty | jnp.any(drains, axis=1))

    def gather(i: Index, carry: tuple[Array, Index]) -> tuple[Array, Index]:
        rows, count = carry
        return put(rows, count, jnp.where(pick(kept, i), i, 0)), count + pick(kept, i)

    rows, count = lax.fori_loop(0, chain.count, gather, (jnp.zeros_like(index), jnp.asarray(0)))
    family = jnp.where(empty, -1, jnp.minimum(links.left_family, links.right_family))
    given = layout.limits.T[jnp.maximum(family, 0)]
    outer = jnp.stack([index == rows[0], index == pick(rows, count - 1)], axis=1)
    outer &= jnp.isfinite(given) & (layout.kind == WaveKind.fan)[:, None] & ~jnp.any(empty)
    fixed = lax.stop_gradient(jnp.where(outer, given, edges))
    # A standing wave must not lean to one side, since schemes sample the solution at x = 0.
    fixed = jnp.where((jnp.abs(fixed) < context.standstill) & ~layout.creeps[:, None], 0.0, fixed)
    edges = moving_with(_in_order(fixed, kept, chain.count), edges)

    ends = jnp.where((index == count - 1)[:, None], right, states[1:][rows])
    starts = jnp.concatenate([states[:1], ends[:-1]])
    waves = Waves(layout.kind[rows], family[rows], starts, ends, *edges[rows].T)
    sees = jnp.stack([chain.states[:-1], chain.states[1:]], axis=1) + lax.stop_gradient(
        links.inward
    )
    families = jnp.stack([links.left_family, links.right_family], axis=1)
    return Table(padded(waves, count), count, rows, states, edges, sees, families, tails)


def no_table(chain: Chain) -> Table:
    integers, (capacity, size) = jnp.zeros(chain.capacity, int), chain.links.right.shape
    states, edges = jnp.zeros((capacity + 1, size)), jnp.zeros((capacity, 2))
    waves = padded(Waves(integers, integers, states[1:], states[1:], *edges.T), integers[0])
    witnesses = jnp.zeros((capacity, 2, size)), jnp.zeros((capacity, 2), int)
    return Table(waves, integers[0], integers, states, edges, *witnesses, vacuum.no_tails(size))
