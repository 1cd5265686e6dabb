"""Read a sequence of waves off a viscous solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._characteristics.pencil import speeds
from .._numerics.dense import dot, norm, pick, put, select, sign
from .._types import Flag, Index, Scalar
from . import kinks
from .accuracy import Context
from .chain import FAN, JUMP, NONE, SMOOTH, Chain, Wave, append, empty, link, placeholder
from .viscous import CELLS, Layers, sharpen

# Runs of cells with a smaller share of the path are the rounded corners of their neighbours. A
# true wave that weak comes back as a placeholder, or as a repair.
_FAINT = 0.008
# A node this near a kink is on it, and a wave no more slanted than this runs along it.
_AT_KINK = 2e-3
_ALONG = 0.03


class _Run(NamedTuple):
    """Neighbouring cells that belong to one wave, by the numbers of their end nodes."""

    kind: Index
    family: Index  # of a fan
    start: Index
    stop: Index
    amplitude: Scalar
    moment: Scalar  # of xi, weighted by amplitude


def _cell(layers: Layers, j: Index) -> _Run:
    """In a fan some speed keeps up with xi. In a jump the state changes fast and none does."""
    xi, X, speeds = (lax.dynamic_slice_in_dim(x, j, 2) for x in layers[:3])
    width, amplitude = xi[1] - xi[0], norm(X[1] - X[0])
    lags = jnp.abs(jnp.mean(speeds, axis=0) - jnp.mean(xi))
    family = jnp.argmin(lags)
    slope = pick(speeds[1] - speeds[0], family) / width
    near = jnp.min(lags) < 3 * jnp.sqrt(layers.eps)
    steep = amplitude / width > 3 * layers.length / (layers.xi[-1] - layers.xi[0])
    fan = near & (slope > 0.5) & (slope < 1.7)
    jump = (jnp.abs(slope + 0.25) > 0.75) | (steep & ~(near & (slope > 0.1)))
    kind = jnp.where(fan, FAN, jnp.where(jump, JUMP, NONE))
    return _Run(kind, jnp.where(fan, family, 0), j, j + 1, amplitude, amplitude * jnp.mean(xi))


def _runs(layers: Layers, capacity: int) -> tuple[_Run, Index]:
    def scan(j: Index, carry: tuple[_Run, Index, _Run]) -> tuple[_Run, Index, _Run]:
        runs, count, run = carry
        cell = _cell(layers, j)
        same = (cell.kind == run.kind) & (cell.family == run.family) & (j < CELLS)
        longer = run._replace(
            stop=j + 1, amplitude=run.amplitude + cell.amplitude, moment=run.moment + cell.moment
        )
        keep = ~same & (run.kind != NONE) & (run.amplitude > _FAINT * layers.length)
        runs = jax.tree.map(lambda x, y: put(x, count, y), runs, run)
        return runs, jnp.minimum(count + keep, capacity - 1), select(same, longer, cell)

    zero = jnp.asarray(0)
    nothing = _Run(zero, zero, zero, zero, jnp.zeros(()), jnp.zeros(()))
    blank = jax.tree.map(lambda x: jnp.zeros(capacity, x.dtype), nothing)
    return lax.fori_loop(0, CELLS + 1, scan, (blank, zero, nothing))[:2]


def _balanced(context: Context, chain: Chain) -> Chain:
    """To hold a junction on a kink is one more equation, and the chain must make up for it.

    A jump that ends there needs no connection of saddles. Between two families that both cross the
    kink, a weak jump of the first goes on beyond it.
    """
    law = context.law

    def add(step: Index, built: Chain) -> Chain:
        i, filling = step // 2, step % 2 == 1
        here, wave, after = chain.link(i), chain.wave(i), chain.wave(i + 1)
        switches, normals = chain.kinks_of(i), kinks.surfaces(law, wave.right).normal
        held = switches != SMOOTH

        def slant(wave: Wave, end: int) -> Scalar:
            return dot(wave.right - wave.left, pick(normals, switches[end])) / wave.strength

        leaves = held[0] & ~(jnp.abs(slant(wave, 0)) < _ALONG)
        family = jnp.where(leaves, wave.right_family, wave.left_family)
        lax_shock = here._replace(left_family=family, right_family=family)
        here = select((wave.left_family > wave.right_family) & jnp.any(held), lax_shock, here)

        family, arriving = here.right_family, slant(wave, 1)
        lacks = held[1] & (family < after.left_family) & (after.left_family <= after.right_family)
        lacks &= jnp.minimum(jnp.abs(arriving), jnp.abs(slant(after, 1))) > _ALONG
        X = wave.right + 2 * _AT_KINK * sign(arriving) * pick(normals, switches[1])
        speed = pick(speeds(law, X).real, family)
        beyond = link(jnp.where(lacks, JUMP, NONE), (family, family), X, speed)
        return append(built, select(filling, beyond, here))

    return lax.fori_loop(0, 2 * chain.count, add, chain._replace(count=jnp.asarray(0)))


def _seen_along_kinks(context: Context, layers: Layers) -> tuple[Layers, Array]:
    """The layers with one-sided speeds at the nodes that are on a kink, and the kink of each."""
    if not kinks.count(context.law):
        return layers, jnp.full(layers.xi.shape, SMOOTH)
    nodes = layers.X, layers.speeds
    nearby = lax.map(lambda node: kinks.nearest(context, node[0], node[1], _AT_KINK), nodes)
    return layers._replace(speeds=nearby.speeds), nearby.kink


def propose(
    context: Context,
    ends: Array,
    singular_ends: Array,
    sharpness: Scalar,
    doubt: Scalar,
    capacity: int,
) -> Chain:
    """A jump whose speed is within `doubt` corner widths of an eigenvalue is read as sonic.

    Below a `doubt` of 1, a slow fan and a fast one that touch are taken to keep distinct speeds.
    """
    layers, on_kink = _seen_along_kinks(context, sharpen(context, ends, sharpness))
    runs, count = _runs(layers, 2 * capacity)
    corner, last_family = jnp.sqrt(layers.eps), context.law.num_speeds - 1

    # Out of a state where all speeds are equal, a rounded corner looks like another family's fan.
    blurred = (runs.kind[0] == FAN) & (
        pick(layers.xi, runs.stop[0]) - layers.speeds[0, 0] < 6 * corner
    )
    first = (singular_ends[0] & blurred & (count > 1)).astype(int)
    count -= first

    def run(i: Index) -> _Run:
        found = jax.tree.map(lambda x: pick(x, i + first), runs)
        return found._replace(kind=jnp.where((i >= 0) & (i < count), found.kind, NONE))

    def touch(first: _Run, second: _Run) -> Flag:
        return pick(layers.xi, second.start) - pick(layers.xi, first.stop) < 0.7 * corner

    def read(i: Index) -> tuple:
        before, here, after = run(i - 1), run(i), run(i + 1)
        speed = here.moment / here.amplitude
        left = jnp.sum(pick(layers.speeds, here.start) < speed - doubt * corner)
        right = jnp.sum(pick(layers.speeds, here.stop) < speed + doubt * corner) - 1
        left = jnp.where((before.kind == FAN) & touch(before, here), before.family, left)
        right = jnp.where((after.kind == FAN) & touch(here, after), after.family, right)
        families = jnp.where(
            here.kind == FAN, here.family, jnp.clip(jnp.stack([left, right]), 0, last_family)
        )
        resonant = (
            (after.kind == FAN)
            & (here.kind == FAN)
            & ((after.family < here.family) | ((after.family > here.family) & (doubt >= 1)))
            & touch(here, after)
        )
        kink = jnp.where(after.kind != NONE, pick(on_kink, here.stop), SMOOTH)
        right, resonant = pick(layers.X, here.stop), resonant & (kink == SMOOTH)
        new = link(here.kind, (families[0], families[1]), right, speed, resonant, kink)
        return new, pick(layers.speeds, jnp.where(i < count, here.start, CELLS))

    def extend(carry: tuple[Chain, Index]) -> tuple[Chain, Index]:
        """Add the next run, or first a jump of no strength for a family that it skips."""
        chain, i = carry
        new, speeds = read(i)
        expected = jnp.where(chain.count > 0, chain.link(chain.count - 1).right_family + 1, 0)
        skipped = expected < jnp.where(i < count, new.left_family, last_family + 1)
        # No wave is needed, or even defined, on an end state at which all speeds are equal.
        skipped &= ~((i == 0) & singular_ends[0]) & ~(
            (i == count) & singular_ends[1] & (chain.link(chain.count - 1).kind == FAN)
        )
        skipped &= chain.count <= capacity
        state = jnp.where(chain.count > 0, chain.right, chain.left)
        return append(
            chain, select(skipped, placeholder(speeds, expected, state), new)
        ), i + ~skipped

    chain, _ = lax.while_loop(
        lambda c: c[1] <= count, extend, (empty(ends[0], capacity), jnp.asarray(0))
    )
    fits = (chain.count > 0) & (chain.count <= capacity)
    chain = chain.with_states(
        put(chain.states, chain.count, jnp.where(fits, layers.X[-1], jnp.nan))
    )
    return _balanced(context, chain) if kinks.count(context.law) else chain
