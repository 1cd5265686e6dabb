"""Choose coordinates for one problem from its data, and keep points inside the domain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._numerics import dense, eigen
from .._system import System, split_variables
from .._types import Args, Flag, Index, Scalar, State
from .chart import find_chart
from .pencil import Law, deflate, evolution_matrix, pencil

# States are kept this far inside the domain, so that rounding cannot hand the user's flux the
# root of a negative number, and so that a kink on the boundary is seen from the inside.
CLEARANCE = 2e-14
# A determinant or a spread of speeds that falls by this factor has vanished.
_VANISHED = 1e-7
# A variable that can grow by this factor within the domain is unbounded.
_FAR = 1e12
# The determinant, after equilibration, of a matrix that is singular but for rounding.
_SINGULAR = 1e-15
# Below this ratio to the other state's, an accumulation is a vacuum. The exact solution then has a
# shock whose height is the square root of the ratio, and whose speeds rounding cannot tell apart.
_VACUUM = 1e-24
# Double speeds split by the square root of a rounding error, and triple ones by the cube root.
_COMPLEX = 2e-5
# However much that is, speeds have not merged unless their spread has fallen by this factor.
_MERGED = 1e-2
# A size is at most this many times the distance over which the law changes entirely. But it shrinks
# by no more than the second factor, or the rounding of a state would exceed the tolerances.
_REACH = 10.0
_CLOSEST_ZOOM = 1e-3
# The least speed, as a share of the typical one, by which a coupling is divided.
_RESONANT = 0.03
# The share of a speed that the waves may reach which counts as typical.
_STIRRED = 0.3


class Probe(NamedTuple):
    """How the system looks at one state."""

    F: State
    G: State
    finite: Flag
    volume: Scalar  # log |det B|
    singular: Flag
    fastest: Scalar
    transport: Scalar  # the least |F| / |B| among the equations
    spread: Scalar
    complex: Flag
    coupling: Array  # M, among the variables that are not algebraic


class Fit(NamedTuple):
    law: Law
    speed: Scalar  # a typical one
    contrast: Scalar  # how much slower than that the waves of a gas can be
    ends: Probe  # at the left and the right state
    singular: Flag  # whether B is singular between them too
    vacuum: Bool[Array, " 2"]  # which of the two states is one
    can_drain: Flag  # whether some variable vanishes in a vacuum


def is_complex(speeds: Array, imaginary: Scalar) -> Flag:
    return imaginary > _COMPLEX ** (1.0 if speeds.size > 2 else 1.4) * dense.largest(speeds)


def _probe(law: Law, X: State) -> Probe:
    at = pencil(law, X)
    M = deflate(law, at)[0]
    real, imaginary = eigen.spectrum(M)
    volume = balanced_volume = jnp.zeros(())
    if not law.is_diagonal:
        K = evolution_matrix(law, at)
        rows = jnp.max(jnp.abs(K), axis=1) + dense.TINY
        columns = jnp.max(jnp.abs(K) / rows[:, None], axis=0) + dense.TINY
        R = dense.triangularise(K / rows[:, None] / columns, law.size)
        balanced_volume = jnp.sum(jnp.log(jnp.abs(jnp.sum(R * np.eye(law.size), axis=1))))
        volume = balanced_volume + jnp.sum(jnp.log(rows) + jnp.log(columns))
    finite = jnp.all(jnp.isfinite(at.F + at.G + jnp.sum(at.A + at.B, axis=1)))
    singular = balanced_volume < np.log(_SINGULAR)
    carried = jnp.abs(at.F) / jnp.max(jnp.abs(at.B), axis=1)
    spread, transport = real[-1] - real[0], jnp.min(jnp.where(carried > 0, carried, jnp.inf))
    complex_ = is_complex(real, imaginary)
    return Probe(
        at.F,
        at.G,
        finite,
        volume,
        singular,
        dense.largest(real),
        transport,
        spread,
        complex_,
        M,
    )


def fit(system: System, args: Args, left: State, right: State) -> Fit:
    """Coordinates in which the solution's variables are of order one.

    A variable that cannot pass through zero, because the system degenerates there as it does for a
    density, is replaced by its logarithm. The rest are divided by their size in the data, or by the
    size that a wave in the others would give them.
    """
    size = left.size
    ends, chart = jnp.stack([left, right]), find_chart(system, args, (left + right) / 2)
    ends = ends if chart is None else chart.variables(ends)
    magnitude = jnp.max(jnp.abs(ends), axis=0)
    rough = Law(system, args, jnp.where(magnitude > 0, magnitude, 1.0), None, chart)
    middle = (ends[0] + ends[1]) / 2
    moved = middle * (1 + np.concatenate([_FAR * np.eye(size), -(1 + 1e-6) * np.eye(size)]))
    outside = jnp.any(lax.map(rough.margins, moved / rough.scale) < 0, axis=1)
    # A bounded variable, such as a saturation, has a natural size whatever happens at zero.
    unbounded = ~outside[:size]
    amounts = unbounded & outside[size:]
    # The ends, their middle, and that with all amounts, and then each variable, set to zero.
    others = middle * jnp.concatenate([np.ones((1, size)), 1.0 - amounts[None], 1 - np.eye(size)])
    probes = lax.map(lambda X: _probe(rough, X), jnp.concatenate([ends, others]) / rough.scale)
    at_ends, centre, drained, zeroed = (
        jax.tree.map(lambda x, part=part: x[part], probes) for part in (np.s_[:2], 2, 3, np.s_[4:])
    )

    def degenerate(probe: Probe) -> Flag:
        return ~probe.finite | (probe.volume < centre.volume + np.log(_VANISHED))

    # A density and a pressure may empty a state only together. A tracer has no part in that.
    passive = jnp.abs(zeroed.spread - centre.spread) < _VANISHED * centre.spread
    vanishes = (degenerate(zeroed) | (degenerate(drained) & amounts & ~passive)) & (middle != 0)
    # Rounding splits speeds that merge by much more than it moves them.
    merged = jnp.clip(10 * _COMPLEX * zeroed.fastest / centre.spread, _VANISHED, _MERGED)
    collapses = (zeroed.complex & ~centre.complex) | (zeroed.spread < merged * centre.spread)
    collapses &= unbounded
    negligible = jnp.abs(at_ends.G) <= _VACUUM * jnp.abs(at_ends.G[::-1])
    negligible |= (at_ends.G[::-1] == 0) & (jnp.abs(at_ends.G) <= _VACUUM)
    emptied = jnp.any(vanishes & (jnp.abs(ends) <= _VACUUM * magnitude), axis=1)
    vacuum = jnp.all(negligible, axis=1) & emptied
    ends = jnp.where(vacuum[:, None], ends[::-1], ends)
    logarithmic = (vanishes | collapses) & (jnp.sign(ends[0]) * jnp.sign(ends[1]) > 0)

    usable = probes.finite & ~probes.singular & jnp.isfinite(probes.fastest)
    speed = jnp.max(jnp.where(usable & (np.arange(size + 4) < 3), probes.fastest, 0.0))
    # Where a flux is flat, its speeds are rounding errors, and no measure for anything.
    floor = jnp.where(usable[2] & jnp.isfinite(centre.transport), 1e-3 * centre.transport, 0.0)
    speed = jnp.where(speed < 1e-9 * floor, jnp.maximum(speed, floor), speed)
    # A gas can be very slow. Other speeds that all vanish are resonant, and waves are no larger.
    least = jnp.where(jnp.any(logarithmic), 1e-6, _RESONANT) * speed
    elsewhere = jnp.where(usable[4:] & ~unbounded, zeroed.fastest, 0.0)
    stirred = _stirred_speed(rough, ends, centre, elsewhere) * ~jnp.any(logarithmic)
    speed, least = jnp.maximum(speed, stirred), jnp.maximum(least, stirred)
    linear = _induced_sizes(rough, ends, logarithmic, at_ends, usable[:2] & ~vacuum, least)
    geometric = jnp.sign(ends[0]) * jnp.prod(jnp.sqrt(jnp.abs(ends)), axis=0)
    linear *= jnp.where(jnp.any(logarithmic), 1.0, _zoom(rough, ends, probes, linear))
    scale = jnp.where(logarithmic, geometric, linear)
    singular = centre.singular & jnp.all(at_ends.singular)
    law = Law(system, args, scale, logarithmic, chart)
    can_drain = jnp.any(vanishes & logarithmic)
    speed = jnp.where(speed > 0, speed, 1.0)
    slowest = jnp.min(jnp.where(vacuum, jnp.inf, at_ends.spread))
    contrast = jnp.where(can_drain, jnp.clip(3 * slowest / speed, 1e-5, 1.0), 1.0)
    return Fit(law, speed, contrast, at_ends, singular, vacuum, can_drain)


def _zoom(rough: Law, ends: Array, probes: Probe, sizes: State) -> Scalar:
    """A factor for the sizes, where the zero of the variables is arbitrary and far away.

    The law then changes over a small part of them, and its waves are stronger than they look.
    """
    dynamic = np.eye(rough.size)[split_variables(rough.system, rough.size)[0]]
    units = dense.dot(dynamic, sizes / rough.scale)
    M = probes.coupling[:3] * units / units[:, None]
    change = dense.largest(M[:2] - M[2]) / dense.largest(M)
    factor = _REACH * dense.largest((ends[1] - ends[0]) / sizes) / change
    return jnp.where(factor > 0, jnp.clip(factor, _CLOSEST_ZOOM, 1.0), 1.0)


def _stirred_speed(rough: Law, ends: Array, centre: Probe, elsewhere: Array) -> Scalar:
    """A speed that the waves reach although the data may stand still, as on a sonic state.

    It is the rate at which the jump in the data drives a bounded variable, but no more than the
    speed `elsewhere` in that variable's range.
    """
    dynamic = np.eye(rough.size)[split_variables(rough.system, rough.size)[0]]
    jump = dense.dot(dynamic, (ends[1] - ends[0]) / rough.scale)
    drive = jnp.abs(dense.dot(centre.coupling, jump))
    reached = jnp.minimum(drive, dense.dot(dynamic, elsewhere))
    return _STIRRED * jnp.max(jnp.where(jnp.isfinite(reached), reached, 0.0))


def _induced_sizes(
    rough: Law, ends: Array, logarithmic: Array, probes: Probe, usable: Array, least: Scalar
) -> State:
    """Each variable's size, where a change `dU_j` brings a change `M_ij dU_j / speed` in `U_i`."""
    embed = np.eye(rough.size)[:, split_variables(rough.system, rough.size)[0]]
    speed = jnp.maximum(probes.fastest[:, None, None], least)
    rate = jnp.abs(probes.coupling) / (speed + dense.TINY)
    rate = jnp.where(usable[:, None, None], rate, 0.0)
    own = jnp.abs(ends) / rough.scale
    sizes = own
    for _ in range(2):
        dynamic = dense.dot(sizes[:, None, :], embed.T)
        induced = jnp.max(rate * dynamic[:, None, :], axis=2)
        sizes = jnp.where(logarithmic, own, jnp.maximum(own, dense.dot(induced[:, None, :], embed)))
    size = jnp.max(sizes, axis=0) * rough.scale
    return jnp.where((size > 0) & jnp.isfinite(size), size, rough.scale)


def clearance(law: Law, X: State) -> tuple[Scalar, State]:
    """The distance to the nearest boundary, negative outside, and its inward normal."""
    margins, linear = jax.linearize(law.margins, X)
    gradients = jax.vmap(linear, out_axes=1)(jnp.eye(law.size))
    lengths = dense.norm(gradients)
    distances = jnp.where(jnp.isfinite(lengths), margins / lengths, margins)
    nearest = jnp.argmin(distances)
    return jnp.min(distances), dense.pick(gradients, nearest) / dense.pick(lengths, nearest)


def move_inside(law: Law, X: State) -> State:
    """The state itself if it is in the domain, and otherwise a nearby one that is, or NaN."""
    if law.system.domain is None:
        return X
    # Far from the origin, a shorter push would be lost in rounding.
    margin = jnp.maximum(CLEARANCE, 4 * dense.EPSILON * dense.largest(X * ~law.is_logarithmic))

    def project(carry: tuple[State, Flag, Index]) -> tuple[State, Flag, Index]:
        X, _, count = carry
        distance, normal = clearance(law, X)
        outside = distance < margin / 2
        # In a corner, plain projections would alternate for ever: overshoot once the first is done.
        push = (margin - distance) * jnp.where(count > 0, 1.5, 1.0)
        return jnp.where(outside, X + push * normal, X), outside, count + 1

    start = (X, jnp.asarray(True), jnp.asarray(0))
    X, outside, _ = lax.while_loop(lambda carry: carry[1] & (carry[2] < 24), project, start)
    return jnp.where(outside, jnp.nan, X)
