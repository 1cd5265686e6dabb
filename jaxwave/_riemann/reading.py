"""Read a sequence of waves off a viscous solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._numerics.dense import norm, pick, put, select
from .._types import Flag, Index, Scalar
from .accuracy import Context
from .chain import FAN, JUMP, NONE, Chain, append, empty, link, placeholder
from .viscous import CELLS, Layers, sharpen

# Runs of cells with a smaller share of the path are the rounded corners of their neighbours. A
# true wave that weak comes back as a placeholder, or as a repair.
_FAINT = 0.008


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
    layers = sharpen(context, ends, sharpness)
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
        new = link(
            here.kind, (families[0], families[1]), pick(layers.X, here.stop), speed, resonant
        )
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
    return chain.with_states(put(chain.states, chain.count, jnp.where(fits, layers.X[-1], jnp.nan)))
